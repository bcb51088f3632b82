use std::num::NonZeroU32;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use avow_host::binary::Hex;
use avow_host::config::{ByName, parsed_list};
use avow_host::text::check_name;
use avow_proto::{Lifecycle, Profile};
use avow_transport::Uri;
use serde::Deserialize;

use crate::Network;

pub(super) const FILE: &str = "attester.toml";

/// `attester.toml`. The template that `init` writes explains each key.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Config {
    #[serde(rename = "format")]
    _format: Option<u32>,
    pub(crate) name: String,
    pub(crate) model: Option<String>,
    pub(crate) profile: ByName<Profile>,
    pub(crate) key: PathBuf,
    pub(crate) implementation_id: Hex,
    #[serde(default = "non_secure_caller")]
    pub(crate) client_id: i32,
    #[serde(default = "secured")]
    pub(crate) lifecycle: ByName<Lifecycle>,
    pub(crate) certification_reference: Option<String>,
    pub(crate) verification_service: Option<String>,
    #[serde(default)]
    pub(crate) measure: When,
    #[serde(default, deserialize_with = "parsed_list")]
    pub(crate) listen: Vec<Uri>,
    #[serde(default, deserialize_with = "parsed_list")]
    pub(crate) allow: Vec<Network>,
    pub(crate) rate_limit: Option<NonZeroU32>,
    #[serde(default, rename = "component")]
    pub(crate) components: Vec<Component>,
}

fn non_secure_caller() -> i32 {
    -1
}

fn secured() -> ByName<Lifecycle> {
    ByName(Lifecycle::Secured)
}

/// When files are measured.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, Deserialize, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum When {
    #[default]
    OnChange,
    Boot,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Component {
    #[serde(rename = "type")]
    pub(crate) kind: String,
    pub(crate) path: PathBuf,
    pub(crate) version: Option<String>,
    pub(crate) signer_id: Option<Hex>,
}

impl Config {
    pub(super) fn load(dir: &Path) -> Result<Self> {
        let path = dir.join(FILE);
        ensure!(path.exists(), "there is no {}; run `avow-attester init` first, or pass --dir", path.display());
        let config: Self = avow_host::config::load(&path)?;
        config.check().with_context(|| path.display().to_string())?;
        Ok(config)
    }

    pub(super) fn check(&self) -> Result<()> {
        check_name("name", &self.name)?;
        self.model.iter().try_for_each(|model| check_name("model", model))?;
        let most = avow_proto::MAX_COMPONENTS;
        ensure!(self.components.len() <= most, "there are more than {most} components; measure their folder instead");
        for (index, component) in self.components.iter().enumerate() {
            check_name("component type", &component.kind)?;
            let repeated = self.components[..index].iter().any(|other| other.kind == component.kind);
            ensure!(!repeated, "two components have the type {:?}; give each its own", component.kind);
        }
        Ok(())
    }
}
