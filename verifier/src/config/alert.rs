use std::path::PathBuf;
use std::time::Duration;

use avow_host::command::Command;
use avow_host::duration;
use serde::Deserialize;

/// An `[[alert]]` of `verifier.toml`.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Alert {
    pub(crate) command: Option<Command>,
    pub(crate) webhook: Option<String>,
    pub(crate) mqtt: Option<String>,
    #[serde(deserialize_with = "duration::optional")]
    pub(crate) timeout: Option<Duration>,
    pub(crate) secret_file: Option<PathBuf>,
    pub(crate) topic: Option<String>,
    pub(crate) username: Option<String>,
    pub(crate) password_file: Option<PathBuf>,
    pub(crate) ca_file: Option<PathBuf>,
    pub(crate) per_verifier: bool,
}
