//! The library's forms of two types of `avow-appraisal`. They take a [`Device`], and give errors as `anyhow` does.

use std::time::SystemTime;

use anyhow::Result;
use avow_appraisal::Verdict;

use super::Device;

/// Appraises tokens against approved releases and a policy.
///
/// The crate `avow-appraisal` has the same with typed errors, and without the store, the daemon and their dependencies.
#[derive(Debug, Clone, Default)]
pub struct Appraiser(avow_appraisal::Appraiser);

impl Appraiser {
    /// Adds a release.
    #[must_use]
    pub fn with_release(self, release: Release) -> Self {
        Self(self.0.with_release(release.0))
    }

    /// Sets the policy, from the text of a `policy.toml`.
    pub fn with_policy(self, text: &str) -> Result<Self> {
        Ok(Self(self.0.with_policy(text)?))
    }

    /// Refuses the harmless deviations that are otherwise notes.
    #[must_use]
    pub fn strict(self) -> Self {
        Self(self.0.strict())
    }

    /// Appraises a token that `device` gave for `nonce`. With no nonce, the best outcome is a warning.
    ///
    /// This remembers nothing, so it cannot see a boot count fall. A [`Gateway`](crate::Gateway) does.
    pub fn appraise(&self, device: &Device, token: &[u8], nonce: Option<&[u8]>, now: SystemTime) -> Verdict {
        self.0.appraise(&device.0.attester(), token, nonce, now)
    }
}

/// A named, whole set of components for a model.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Release(pub(crate) avow_appraisal::Release);

impl Release {
    /// An approved release with no components yet.
    pub fn new(model: &str, name: &str) -> Self {
        Self(avow_appraisal::Release::new(model, name))
    }

    /// Adds a component of this type and digest.
    #[must_use]
    pub fn with_component(self, kind: &str, digest: &[u8]) -> Self {
        Self(self.0.with_component(kind, digest))
    }

    /// Adds a component of this type, with any content that this signer has signed as `min_version` or later.
    ///
    /// The signer's ID must have 32 bytes or more, and not be all zero.
    pub fn with_signer(self, kind: &str, signer_id: &[u8], min_version: &str) -> Result<Self> {
        Ok(Self(self.0.with_signer(kind, signer_id, min_version)?))
    }

    /// The release's name.
    pub fn name(&self) -> &str {
        self.0.name()
    }

    /// The model that may run it.
    pub fn model(&self) -> &str {
        self.0.model()
    }
}
