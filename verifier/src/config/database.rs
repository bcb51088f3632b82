//! Where a database is, and how the connection to it is protected.

use std::fmt;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, Result, anyhow, bail, ensure};
use percent_encoding::percent_decode_str;
use tokio_postgres::Config;
use tokio_postgres::config::{Host, SslMode};

const EXAMPLE: &str = "write it like postgres://USER:PASSWORD@HOST/DATABASE, and percent-encode the password";

/// A URL as libpq reads it. It is shown without its password.
#[derive(Clone)]
pub(crate) struct DatabaseUrl {
    pub(crate) config: Config,
    pub(crate) root_certificates: Option<PathBuf>,
    /// Our certificate and its key.
    pub(crate) identity: Option<(PathBuf, PathBuf)>,
}

fn is_local(config: &Config) -> bool {
    let is_loopback = |address: &IpAddr| address.to_canonical().is_loopback();
    let is_here = |host: &Host| match host {
        Host::Tcp(name) => name == "localhost" || name.parse().as_ref().is_ok_and(is_loopback),
        Host::Unix(_) => true,
    };
    config.get_hosts().iter().all(is_here) && config.get_hostaddrs().iter().all(is_loopback)
}

impl FromStr for DatabaseUrl {
    type Err = anyhow::Error;

    /// No error repeats a part of the text, since any part may be a misplaced password.
    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim();
        ensure!(text.starts_with("postgres://") || text.starts_with("postgresql://"), "{EXAMPLE}");
        let (start, query) = text.split_once('?').unwrap_or((text, ""));
        let is_escaped = |(user, rest): (&str, &str)| user.matches('/').count() == 2 && !rest.contains('@');
        ensure!(start.split_once('@').is_none_or(is_escaped) && !query.contains('@'), "{EXAMPLE}");
        let (mut own, mut others) = ([const { None::<String> }; 4], Vec::new());
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').context(EXAMPLE)?;
            match ["sslmode", "sslrootcert", "sslcert", "sslkey"].iter().position(|known| *known == name) {
                Some(index) => own[index] = Some(percent_decode_str(value).decode_utf8().context(EXAMPLE)?.into()),
                None => others.push(pair),
            }
        }
        let mut config: Config = format!("{start}?{}", others.join("&"))
            .parse()
            .map_err(|_| anyhow!("it has a bad port, or a parameter that is unknown or wrong; {EXAMPLE}"))?;
        ensure!(!config.get_hosts().is_empty(), "it names no host; for a socket, add ?host=/run/postgresql");
        let [mode, root_certificates, certificate, key] = own;
        ensure!(certificate.is_some() == key.is_some(), "sslcert and sslkey go together");
        let has_files = root_certificates.is_some() || certificate.is_some();
        // Whoever can pose as the database decides what is trusted. So TLS is never optional, and always checked.
        let uses_tls = match mode.as_deref() {
            None | Some("allow" | "prefer") => has_files || !is_local(&config),
            Some("require" | "verify-ca" | "verify-full") => true,
            Some("disable") if has_files => {
                bail!("sslmode=disable contradicts its certificates; leave one of them out")
            }
            Some("disable") => false,
            Some(_) => bail!("sslmode must be verify-full or disable"),
        };
        config.ssl_mode(if uses_tls { SslMode::Require } else { SslMode::Disable });
        Ok(Self {
            config,
            root_certificates: root_certificates.filter(|path| path != "system").map(PathBuf::from),
            identity: certificate.map(PathBuf::from).zip(key.map(PathBuf::from)),
        })
    }
}

impl fmt::Display for DatabaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let port = |index: usize| self.config.get_ports().get(index).unwrap_or(&5432);
        let place = |(index, host): (usize, &Host)| match host {
            Host::Tcp(name) if name.contains(':') => format!("[{name}]:{}", port(index)),
            Host::Tcp(name) => format!("{name}:{}", port(index)),
            Host::Unix(folder) => folder.to_string_lossy().replace('/', "%2F"),
        };
        let places: Vec<_> = self.config.get_hosts().iter().enumerate().map(place).collect();
        write!(f, "postgres://{}/{}", places.join(","), self.config.get_dbname().unwrap_or_default())
    }
}

impl fmt::Debug for DatabaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl DatabaseUrl {
    /// Lets the paths of its files start at `dir`.
    pub(crate) fn within(self, dir: &Path) -> Self {
        let identity = self.identity.map(|(certificate, key)| (dir.join(certificate), dir.join(key)));
        Self { root_certificates: self.root_certificates.map(|path| dir.join(path)), identity, ..self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tls_is_used_unless_the_database_is_on_this_machine_or_it_is_turned_off() {
        let uses_tls = |rest: &str| {
            format!("postgres://{rest}").parse::<DatabaseUrl>().unwrap().config.get_ssl_mode() == SslMode::Require
        };
        let secure = ["db/a", "db/a?sslmode=prefer", "localhost,db/a", "localhost/a?sslrootcert=ca.pem"];
        assert!(secure.into_iter().chain(["localhost?hostaddr=192.0.2.1", "[::1]?sslmode=require"]).all(uses_tls));
        assert!(
            !["localhost/a", "[::1]:1/a", "/a?host=/run/postgresql", "db?sslmode=disable"].into_iter().any(uses_tls)
        );
    }

    #[test]
    fn a_password_is_never_shown_wherever_it_has_been_put() {
        let shown =
            |text: &str| text.parse::<DatabaseUrl>().map_or_else(|error| format!("{error:#}"), |url| url.to_string());
        assert_eq!(shown("postgresql://u:s3cret@a,[::1]:7/avow"), "postgres://a:5432,[::1]:7/avow");
        let texts =
            ["u:s3cret", "u:1/s3cret@db", "u:x@s3cret@db", "u:1?s3cret=@db", "db?s3cret=1", "db?password=s3cret"];
        for text in texts.map(|text| format!("postgres://{text}")).into_iter().chain(["password=s3cret".into()]) {
            assert!(!shown(&text).contains("s3cret"), "{text}");
        }
    }
}
