//! The settings in a verifier's folder: `verifier.toml`, and the file of the policy.

mod alert;
mod database;
mod http;
pub(crate) mod policy_file;

use std::collections::BTreeMap;
use std::num::{NonZeroU32, NonZeroUsize};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use avow_host::command::Command;
use avow_host::config::{ByName, optional_text, parsed_list};
use avow_host::text::check_name;
use avow_host::{duration, files};
use avow_proto::ear::Dialect;
use avow_transport::{DtlsEngine, Uri};
use serde::Deserialize;
use serde::de::IgnoredAny;
use toml::Spanned;

pub(crate) use self::alert::{Alert, AlertFormat};
pub(crate) use self::database::{DatabaseServer, DatabaseTls, DatabaseUrl};
pub(crate) use self::http::{HttpAddress, NonceEncoding};
use crate::model::ModelLinks;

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
    /// Only the simulator chooses one.
    #[serde(skip)]
    pub(crate) dtls_engine: DtlsEngine,
    #[serde(rename = "model")]
    pub(crate) links: ModelLinks,
    result_profile: Option<ByName<Dialect>>,
    history_events: Option<NonZeroU32>,
    #[serde(deserialize_with = "duration::optional")]
    history_age: Option<Duration>,
    #[serde(deserialize_with = "duration::optional")]
    report_age: Option<Duration>,
    #[serde(deserialize_with = "optional_text::deserialize")]
    pub(crate) http: Option<HttpAddress>,
    pub(crate) tls_cert: Option<PathBuf>,
    pub(crate) tls_key: Option<PathBuf>,
    pub(crate) behind_proxy: bool,
    pub(crate) veraison: bool,
    veraison_rate: Option<NonZeroU32>,
    pub(crate) veraison_nonce: NonceEncoding,
    pub(crate) corim_signers: Vec<PathBuf>,
    pub(crate) storage_key_file: Option<PathBuf>,
    pub(crate) storage_key_command: Option<Command>,
    #[serde(deserialize_with = "optional_text::deserialize")]
    pub(crate) database: Option<DatabaseUrl>,
    pub(crate) name: Option<String>,
    pub(crate) sites: Vec<String>,
    #[serde(deserialize_with = "duration::optional")]
    pub(crate) lease: Option<Duration>,
    #[serde(rename = "alert")]
    pub(crate) alerts: Vec<Alert>,
    /// Whether the file is there and has nothing in it, as after a save that failed.
    #[serde(skip)]
    pub(crate) is_blank: bool,
}

/// How much history is kept. A device's latest change and undelivered events are kept besides.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Retention {
    pub(crate) events: u32,
    pub(crate) age: Duration,
    /// For the record from which reports are made.
    pub(crate) report_age: Duration,
}

impl Config {
    pub(crate) const TEMPLATE: &str = include_str!("verifier.toml");

    pub(crate) fn is_in(dir: &Path) -> bool {
        dir.join(FILE).exists()
    }

    pub(crate) fn load(dir: &Path) -> Result<Self> {
        if !Self::is_in(dir) {
            return Ok(Self::default());
        }
        let (path, text) = (dir.join(FILE), Self::text(dir)?);
        let config = avow_host::config::parse(&text).with_context(|| path.display().to_string())?;
        Ok(Self { is_blank: text.trim().is_empty(), ..config })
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

    /// A warning if the file has probably lost its content.
    pub(crate) fn warning(&self) -> Option<&'static str> {
        self.is_blank.then_some(
            "verifier.toml is empty, so no alert is sent and every setting has its default; restore it, or write `format = 1` in it",
        )
    }

    pub(crate) fn interval(&self) -> Duration {
        self.every.unwrap_or(Duration::from_secs(60))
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
        if let Some(name) = &self.name {
            check_name("verifier's name", name)?;
        }
        for site in &self.sites {
            check_name("site", site)?;
        }
        Ok(())
    }

    pub(crate) fn retention(&self) -> Retention {
        Retention {
            events: self.history_events.map_or(100, u32::from),
            age: self.history_age.unwrap_or(Duration::from_secs(90 * 86_400)),
            report_age: self.report_age.unwrap_or(Duration::from_secs(400 * 86_400)),
        }
    }
}

/// How long the daemon waits for the answer of a device with this interval. CoAP itself gives up after 93 s.
pub(crate) fn default_round_timeout(interval: Duration) -> Duration {
    interval.clamp(Duration::from_secs(5), Duration::from_secs(93))
}
