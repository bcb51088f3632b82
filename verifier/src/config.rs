//! `verifier.toml`.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use avow_host::{duration, files};
use serde::Deserialize;

const FILE: &str = "verifier.toml";

/// The template explains each key.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Config {
    #[serde(rename = "format")]
    _format: Option<u32>,
    #[serde(default, deserialize_with = "duration::optional")]
    pub(crate) every: Option<Duration>,
    #[serde(default, deserialize_with = "duration::optional")]
    pub(crate) timeout: Option<Duration>,
}

impl Config {
    pub(crate) fn load(dir: &Path) -> Result<Self> {
        let path = dir.join(FILE);
        if path.exists() { avow_host::config::load(&path) } else { Ok(Self::default()) }
    }

    pub(crate) fn write_template(dir: &Path) -> Result<()> {
        files::create(&dir.join(FILE), include_bytes!("verifier.toml"), files::PRIVATE).map(drop)
    }

    pub(crate) fn interval(&self) -> Duration {
        self.every.unwrap_or(Duration::from_secs(60))
    }

    /// How long the daemon waits for an answer. CoAP itself gives up after 93 s.
    pub(crate) fn round_timeout(&self) -> Duration {
        self.timeout.unwrap_or(self.interval().clamp(Duration::from_secs(5), Duration::from_secs(93)))
    }
}
