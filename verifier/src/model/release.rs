use std::collections::HashMap;

use anyhow::{Result, ensure};
use avow_host::binary::Hex;
use avow_host::text::check_name;
use avow_proto::MAX_COMPONENTS;
use avow_proto::psa::Component;
use serde::Serialize;

use super::Reference;
use crate::time::Time;

/// A named, whole set of components for a model.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Release {
    pub(crate) name: String,
    pub(crate) model: String,
    pub(crate) revoked: bool,
    pub(crate) deprecated_until: Option<Time>,
    /// When the endorsement that it came from ends.
    pub(crate) expires: Option<Time>,
    /// Whether it came from a file that does not say which release is the newer.
    pub(crate) is_unordered: bool,
    pub(crate) components: Vec<Reference>,
}

/// How many devices last showed each model and release.
pub(crate) type ReleaseCounts = HashMap<(String, String), u32>;

/// A release as `release list --json` and the API show it.
#[derive(Serialize, utoipa::ToSchema)]
#[schema(as = Release)]
pub(crate) struct ReleaseReport {
    pub(crate) name: String,
    pub(crate) model: String,
    pub(crate) status: Approval,
    /// When its approval ends.
    pub(crate) until: Option<Time>,
    /// How many devices showed it in their last evidence.
    pub(crate) devices: u32,
    pub(crate) components: Vec<Reference>,
}

/// From best to worst.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Approval {
    Approved,
    Deprecated,
    Expired,
    Revoked,
}

impl Approval {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Approved => "approved",
            Self::Deprecated => "deprecated",
            Self::Expired => "expired",
            Self::Revoked => "revoked",
        }
    }
}

impl Release {
    /// An approved release with no components yet.
    pub fn new(model: &str, name: &str) -> Self {
        let (revoked, deprecated_until, expires, is_unordered, components) = Default::default();
        Self { name: name.into(), model: model.into(), revoked, deprecated_until, expires, is_unordered, components }
    }

    /// Adds a component of this type and digest.
    #[must_use]
    pub fn with_component(mut self, kind: &str, digest: &[u8]) -> Self {
        self.components.push(Component::new(digest).with_kind(kind).into());
        self
    }

    /// Adds a component of this type, with any content that this signer has signed as `min_version` or later.
    ///
    /// The signer's ID must have 32 bytes or more, and not be all zero.
    pub fn with_signer(mut self, kind: &str, signer_id: &[u8], min_version: &str) -> Result<Self> {
        let rule = Reference::by_signer(Some(kind.into()), Hex(signer_id.into()), min_version.parse()?);
        rule.check()?;
        self.components.push(rule);
        Ok(self)
    }

    /// The release's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The model that may run it.
    pub fn model(&self) -> &str {
        &self.model
    }

    pub(crate) fn check(&self) -> Result<()> {
        check_name("release name", &self.name)?;
        check_name("model", &self.model)?;
        let count = self.components.len();
        ensure!(
            (1..=MAX_COMPONENTS).contains(&count),
            "a release has 1 to {MAX_COMPONENTS} components, not {}",
            if count == 0 { "0" } else { "more" }
        );
        self.components.iter().try_for_each(Reference::check)
    }

    /// The same text for any two releases that ask for the same components, in any order.
    pub(crate) fn content(&self) -> Result<String> {
        let mut entries = self.components.iter().map(serde_json::to_string).collect::<Result<Vec<_>, _>>()?;
        entries.sort();
        Ok(entries.concat())
    }

    /// Whether both are the same software, whatever each says of its types, versions and signers.
    pub(crate) fn has_digests_of(&self, other: &Self) -> bool {
        let covers = |one: &Self, other: &Self| {
            one.components.iter().all(|own| other.components.iter().any(|reference| own.shares_digest(reference)))
        };
        covers(self, other) && covers(other, self)
    }

    /// False only if no device can run both.
    pub(crate) fn may_overlap(&self, other: &Self) -> bool {
        let has_counterpart = |own: &Reference| other.components.iter().any(|reference| own.may_overlap(reference));
        self.model == other.model
            && self.components.len() == other.components.len()
            && self.components.iter().all(has_counterpart)
    }

    pub(crate) fn report(&self, counts: &ReleaseCounts, now: Time) -> ReleaseReport {
        ReleaseReport {
            name: self.name.clone(),
            model: self.model.clone(),
            status: self.approval(now),
            until: self.end().filter(|_| !self.revoked),
            devices: counts.get(&(self.model.clone(), self.name.clone())).copied().unwrap_or(0),
            components: self.components.clone(),
        }
    }

    /// When its approval ends by itself.
    pub(crate) fn end(&self) -> Option<Time> {
        Time::earliest(self.deprecated_until, self.expires)
    }

    pub(crate) fn approval(&self, now: Time) -> Approval {
        match self.end() {
            _ if self.revoked => Approval::Revoked,
            Some(end) if end <= now => Approval::Expired,
            _ if self.deprecated_until.is_some() => Approval::Deprecated,
            _ => Approval::Approved,
        }
    }
}
