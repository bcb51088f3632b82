//! Splits a database's URL into libpq's parameters.
//!
//! No error repeats a part of the text, since any part may be a misplaced password.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use percent_encoding::percent_decode_str;

pub(super) const EXAMPLE: &str =
    "write it like postgres://USER:PASSWORD@HOST/DATABASE, and percent-encode the password";

/// These change nothing for Avow, and leaving them out weakens nothing.
const WITHOUT_EFFECT: &[&str] = &[
    "application_name",
    "client_encoding",
    "fallback_application_name",
    "gssdelegation",
    "gsslib",
    "krbsrvname",
    "load_balance_hosts",
    "max_protocol_version",
    "sslcompression",
];

/// What Avow cannot do: the parameters, their values that ask for nothing, and the remedy.
const UNSUPPORTED: &[(&[&str], &[&str], &str)] = &[
    (&["gssencmode"], &["disable", "prefer"], "Avow has no GSSAPI, so use TLS, with sslmode=verify-full"),
    (&["min_protocol_version"], &["3.0"], "Avow speaks version 3.0, so leave it out"),
    (
        &["oauth_client_id", "oauth_client_secret", "oauth_issuer", "oauth_scope"],
        &[],
        "use a password or a client certificate",
    ),
    (&["passfile", "scram_client_key", "scram_server_key"], &[], "put the password in the URL, or in PGPASSWORD"),
    (&["replication"], &["0", "false", "no", "off"], "Avow needs an ordinary connection, so leave it out"),
    (&["require_auth"], &[], "to insist on SCRAM, use TLS with channel_binding=require"),
    (&["requirepeer"], &[], "leave it out, and keep the socket in a folder that only the server can write"),
    (&["service"], &[], "write the service's settings in the URL"),
    (&["sslcertmode"], &["allow"], "leave it out: a certificate is sent only if sslcert names one"),
    (
        &["sslcrl", "sslcrldir"],
        &[],
        "leave it out, and let sslrootcert name an authority that signs for no other server",
    ),
    (&["sslkeylogfile"], &[], "Avow logs no keys, so leave it out"),
    (&["sslpassword"], &[], "decrypt the key with `openssl pkey`, and keep it in a file of mode 0600"),
    (
        &["target_session_attrs"],
        &["any", "prefer-standby", "primary", "read-write"],
        "a standby may still trust what has been revoked, so ask for the primary",
    ),
];

/// Those that have not been taken yet.
pub(super) struct Parameters(BTreeMap<String, Vec<u8>>);

impl Parameters {
    /// As in libpq, a later value replaces an earlier one, and the query replaces what stands before it.
    pub(super) fn split(url: &str) -> Result<Self> {
        let rest = url.strip_prefix("postgres://").or(url.strip_prefix("postgresql://")).context(EXAMPLE)?;
        let (start, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, database) = start.split_once('/').unwrap_or((start, ""));
        let (credentials, servers) = authority.split_once('@').unwrap_or(("", authority));
        // Any further @ may end a password that was not encoded, whose parts would then be shown as a host's name.
        ensure!(!servers.contains('@') && !database.contains('@'), "{EXAMPLE}");
        let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
        let (hosts, ports): (Vec<_>, Vec<_>) = servers.split(',').map(split_server).collect::<Result<_>>()?;

        let mut parameters = Self(BTreeMap::new());
        parameters.set("user", user);
        parameters.set("password", password);
        parameters.set("host", &hosts.join(","));
        parameters.set("port", &ports.join(","));
        parameters.set("dbname", database);
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').context(EXAMPLE)?;
            let name = percent_decode_str(name).decode_utf8_lossy();
            ensure!(
                !value.contains('@') || (start.contains('/') && ["user", "password"].contains(&&*name)),
                "{EXAMPLE}"
            );
            match (&*name, value) {
                ("ssl", "true") | ("requiressl", "1") => parameters.set("sslmode", "require"),
                ("requiressl", "0") => {}
                ("keepalives_retries", _) => parameters.set("keepalives_count", value),
                (name, _) => parameters.set(name, value),
            }
        }
        Ok(parameters)
    }

    fn set(&mut self, name: &str, encoded: &str) {
        self.0.insert(name.into(), percent_decode_str(encoded).collect());
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.0.get(name).is_some_and(|value| !value.is_empty())
    }

    /// An empty value counts as none.
    pub(super) fn bytes(&mut self, name: &str) -> Option<Vec<u8>> {
        self.0.remove(name).filter(|value| !value.is_empty())
    }

    pub(super) fn text(&mut self, name: &str) -> Result<Option<String>> {
        let text = |bytes| String::from_utf8(bytes).ok().filter(|text| !text.contains(char::is_control));
        let explained = |bytes| text(bytes).with_context(|| format!("its {name} is not text; check its percent signs"));
        self.bytes(name).map(explained).transpose()
    }

    /// Its items may be empty.
    pub(super) fn list(&mut self, name: &str) -> Result<Vec<String>> {
        Ok(self.text(name)?.map_or_else(Vec::new, |text| text.split(',').map(String::from).collect()))
    }

    /// A negative number counts as 0.
    pub(super) fn number(&mut self, name: &str) -> Result<Option<u32>> {
        let Some(text) = self.text(name)? else { return Ok(None) };
        let number: i32 = text.trim().parse().ok().with_context(|| format!("{name} must be a whole number"))?;
        Ok(Some(number.max(0).unsigned_abs()))
    }

    pub(super) fn choice<T: Copy>(&mut self, name: &str, choices: &[(&str, T)]) -> Result<Option<T>> {
        let Some(text) = self.text(name)? else { return Ok(None) };
        match choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(&text)) {
            Some((_, value)) => Ok(Some(*value)),
            None => {
                let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
                bail!("{name} must be one of {}", words.join(", "))
            }
        }
    }

    /// Fails if any that is left asks for something.
    pub(super) fn finish(mut self) -> Result<()> {
        for (names, harmless, remedy) in UNSUPPORTED {
            for name in *names {
                if self.bytes(name).is_some_and(|value| !harmless.iter().any(|word| word.as_bytes() == value)) {
                    bail!("its {name} cannot be honoured; {remedy}");
                }
            }
        }
        let is_known = |name: &String| WITHOUT_EFFECT.contains(&name.as_str());
        ensure!(
            self.0.keys().all(is_known),
            "it has a parameter that libpq does not know; check each name, and {EXAMPLE}"
        );
        Ok(())
    }
}

/// Returns the host and the port. Either may be empty.
fn split_server(server: &str) -> Result<(&str, &str)> {
    let Some(bracketed) = server.strip_prefix('[') else { return Ok(server.split_once(':').unwrap_or((server, ""))) };
    let parts = bracketed.split_once("]:").or(bracketed.strip_suffix(']').map(|host| (host, "")));
    parts.filter(|(host, _)| !host.is_empty()).context("write an IPv6 address like [2001:db8::1]:5432")
}
