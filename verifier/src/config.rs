//! `verifier.toml`.

use std::collections::BTreeMap;
use std::num::{NonZeroU32, NonZeroUsize};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use avow_host::config::{ByName, optional_text, parsed_list};
use avow_host::text::check_name;
use avow_host::{duration, files};
use avow_proto::ear::Dialect;
use avow_transport::Uri;
use serde::Deserialize;
use serde::de::IgnoredAny;
use toml::Spanned;

use crate::alerts::Alert;
use crate::http::{Alphabet, HttpAddress};
use crate::store::{DatabaseUrl, Retention};

const FILE: &str = "verifier.toml";

/// The template explains each key.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Config {
    #[serde(rename = "format")]
    _format: Option<u32>,
    #[serde(deserialize_with = "duration::optional")]
    pub(crate) every: Option<Duration>,
    #[serde(deserialize_with = "duration::optional")]
    pub(crate) timeout: Option<Duration>,
    #[serde(deserialize_with = "parsed_list")]
    pub(crate) coap: Vec<Uri>,
    #[serde(deserialize_with = "duration::optional")]
    nonce_lifetime: Option<Duration>,
    pub(crate) dtls_sessions: Option<NonZeroUsize>,
    result_profile: Option<ByName<Dialect>>,
    history_events: Option<NonZeroU32>,
    #[serde(deserialize_with = "duration::optional")]
    history_age: Option<Duration>,
    #[serde(deserialize_with = "optional_text::deserialize")]
    pub(crate) http: Option<HttpAddress>,
    pub(crate) tls_cert: Option<PathBuf>,
    pub(crate) tls_key: Option<PathBuf>,
    pub(crate) behind_proxy: bool,
    pub(crate) veraison: bool,
    veraison_rate: Option<NonZeroU32>,
    pub(crate) veraison_nonce: Alphabet,
    pub(crate) corim_signers: Vec<PathBuf>,
    #[serde(deserialize_with = "optional_text::deserialize")]
    pub(crate) database: Option<DatabaseUrl>,
    pub(crate) name: Option<String>,
    pub(crate) sites: Vec<String>,
    #[serde(deserialize_with = "duration::optional")]
    pub(crate) lease: Option<Duration>,
    #[serde(rename = "alert")]
    pub(crate) alerts: Vec<Alert>,
}

impl Config {
    pub(crate) const TEMPLATE: &str = include_str!("verifier.toml");

    pub(crate) fn is_in(dir: &Path) -> bool {
        dir.join(FILE).exists()
    }

    pub(crate) fn load(dir: &Path) -> Result<Self> {
        if Self::is_in(dir) { avow_host::config::load(&dir.join(FILE)) } else { Ok(Self::default()) }
    }

    fn text(dir: &Path) -> Result<String> {
        if Self::is_in(dir) { files::read_toml(&dir.join(FILE)) } else { Ok(Self::TEMPLATE.into()) }
    }

    /// The text without the settings that need a database, for a store that stands alone.
    pub(crate) fn text_for_backup(dir: &Path) -> Result<String> {
        let text = Self::text(dir)?;
        let entries: BTreeMap<Spanned<String>, Spanned<IgnoredAny>> = toml::from_str(&text)?;
        let is_shared = |key: &Spanned<String>| ["database", "sites", "lease"].contains(&key.as_ref().as_str());
        let cuts =
            entries.iter().filter(|(key, _)| is_shared(key)).map(|(key, value)| key.span().start..value.span().end);
        let cuts: Vec<_> = cuts.collect();
        Ok(text.char_indices().filter(|(at, _)| !cuts.iter().any(|cut| cut.contains(at))).map(|(_, c)| c).collect())
    }

    /// Writes the file, unless it is there.
    pub(crate) fn create(dir: &Path, text: &str) -> Result<()> {
        files::create(&dir.join(FILE), text.as_bytes(), files::PRIVATE).map(drop)
    }

    pub(crate) fn interval(&self) -> Duration {
        self.every.unwrap_or(Duration::from_secs(60))
    }

    /// How long the daemon waits for an answer. CoAP itself gives up after 93 s.
    pub(crate) fn round_timeout(&self) -> Duration {
        self.timeout.unwrap_or(self.interval().clamp(Duration::from_secs(5), Duration::from_secs(93)))
    }

    pub(crate) fn nonce_lifetime(&self) -> Duration {
        self.nonce_lifetime.unwrap_or(Duration::from_secs(60))
    }

    pub(crate) fn dialect(&self) -> Dialect {
        self.result_profile.map_or(Dialect::Draft04, |named| named.0)
    }

    /// Requests a second, from one address.
    pub(crate) fn veraison_rate(&self) -> u32 {
        self.veraison_rate.map_or(100, u32::from)
    }

    /// Refuses settings that would have no effect.
    pub(crate) fn check_http(&self) -> Result<()> {
        let needs_http = self.veraison || self.behind_proxy || self.tls_cert.is_some() || self.tls_key.is_some();
        ensure!(
            self.http.is_some() || !needs_http,
            "--veraison, --behind-proxy and the TLS files go with HTTP; add an address, such as --http 127.0.0.1:8080"
        );
        Ok(())
    }

    /// What this verifier is called among the others.
    pub(crate) fn name(&self) -> String {
        self.name.clone().unwrap_or_else(|| rustix::system::uname().nodename().to_string_lossy().into())
    }

    /// By default short enough that no pass ends while another verifier takes over.
    pub(crate) fn lease(&self) -> Duration {
        self.lease.unwrap_or((self.interval() / 3).clamp(Duration::from_secs(2), Duration::from_secs(20)))
    }

    /// `is_shared` says whether the store is in a database.
    pub(crate) fn check_cluster(&self, is_shared: bool) -> Result<()> {
        ensure!(
            is_shared || (self.sites.is_empty() && self.lease.is_none()),
            "sites and leases are for several verifiers; add --database, or leave them out"
        );
        ensure!(self.lease() >= Duration::from_secs(1), "a lease must last at least 1s");
        self.name.iter().try_for_each(|name| check_name("verifier's name", name))?;
        self.sites.iter().try_for_each(|site| check_name("site", site))
    }

    pub(crate) fn retention(&self) -> Retention {
        Retention {
            events: self.history_events.map_or(100, u32::from),
            age: self.history_age.unwrap_or(Duration::from_secs(90 * 86_400)),
        }
    }
}
