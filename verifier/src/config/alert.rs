use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

use avow_host::command::Command;
use avow_host::duration;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::model::{Labels, State};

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
    pub(crate) format: AlertFormat,
    /// With None, all.
    pub(crate) states: Option<BTreeSet<State>>,
    #[serde(deserialize_with = "labels")]
    pub(crate) labels: Labels,
    #[serde(deserialize_with = "duration::optional")]
    pub(crate) after: Option<Duration>,
    pub(crate) skip_outdated: bool,
    pub(crate) quiet_during_maintenance: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum AlertFormat {
    #[default]
    Json,
    Slack,
}

/// Reads a table, or `KEY=VALUE` texts as the commands take them.
fn labels<'de, D: Deserializer<'de>>(from: D) -> Result<Labels, D::Error> {
    let text = match toml::Value::deserialize(from)? {
        toml::Value::String(text) => text,
        list @ toml::Value::Array(_) => list.try_into::<Vec<String>>().map_err(D::Error::custom)?.join(","),
        table => return table.try_into().map_err(|error: toml::de::Error| D::Error::custom(error.message())),
    };
    text.parse().map_err(D::Error::custom)
}
