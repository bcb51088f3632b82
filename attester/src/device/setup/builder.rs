use std::path::Path;

use anyhow::Result;
use avow_proto::Profile;

use super::InitOptions;
use crate::Attester;

/// What a new attester should be. Whatever is left out gets the default of `avow-attester init`.
#[derive(Debug, Default, Clone)]
pub struct Setup(InitOptions);

impl Setup {
    /// A device with this name and model.
    pub fn new(name: &str, model: &str) -> Self {
        Self(InitOptions { name: Some(name.into()), model: Some(model.into()), ..InitOptions::default() })
    }

    /// Sets the kind of token.
    #[must_use]
    pub fn with_profile(self, profile: Profile) -> Self {
        Self(InitOptions { profile: Some(profile), ..self.0 })
    }

    /// Adds a file or directory to measure.
    #[must_use]
    pub fn with_component(mut self, kind: &str, path: &Path) -> Self {
        self.0.measure.push((kind.into(), path.into()));
        self
    }

    /// Makes the key and configuration that `dir` lacks. It never replaces either, so repeating it is harmless.
    pub fn init(&self, dir: &Path) -> Result<Attester> {
        self.0.init(dir)
    }
}
