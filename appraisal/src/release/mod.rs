//! Releases: the sets of reference values that a device's software must match.

mod measured_boot;
mod reference_value;
mod version;

use avow_common::binary::Hex;
use avow_common::text::check_name;
use avow_proto::MAX_COMPONENTS;
use avow_proto::psa::Component;
use serde::Serialize;

pub use self::measured_boot::is_slot;
pub use self::reference_value::{ReferenceValue, is_unmeasured, label};
pub use self::version::Version;
use crate::Error;
use crate::time::Time;

/// A named, whole set of components for a model.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Release {
    #[doc(hidden)]
    pub name: String,
    #[doc(hidden)]
    pub model: String,
    #[doc(hidden)]
    pub revoked: bool,
    #[doc(hidden)]
    pub deprecated_until: Option<Time>,
    /// When the endorsement that it came from ends.
    #[doc(hidden)]
    pub expires: Option<Time>,
    /// Whether it came from a file that does not say which release is the newer.
    #[doc(hidden)]
    pub is_unordered: bool,
    #[doc(hidden)]
    pub components: Vec<ReferenceValue>,
}

/// From best to worst.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "lowercase")]
pub enum Approval {
    Approved,
    Deprecated,
    Expired,
    Revoked,
}

impl Approval {
    pub fn name(self) -> &'static str {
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
        Self {
            name: name.into(),
            model: model.into(),
            revoked: false,
            deprecated_until: None,
            expires: None,
            is_unordered: false,
            components: Vec::new(),
        }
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
    pub fn with_signer(mut self, kind: &str, signer_id: &[u8], min_version: &str) -> Result<Self, Error> {
        let rule = ReferenceValue::by_signer(Some(kind.into()), Hex(signer_id.into()), min_version.parse()?);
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

    #[doc(hidden)]
    pub fn check(&self) -> Result<(), Error> {
        check_name("release name", &self.name)?;
        check_name("model", &self.model)?;
        if !(1..=MAX_COMPONENTS).contains(&self.components.len()) {
            return Err(Error::ComponentCount(self.components.len()));
        }
        self.components.iter().try_for_each(ReferenceValue::check)
    }

    /// The same text for any two releases that ask for the same components, in any order.
    #[doc(hidden)]
    pub fn content(&self) -> serde_json::Result<String> {
        let mut entries = self.components.iter().map(serde_json::to_string).collect::<Result<Vec<_>, _>>()?;
        entries.sort();
        Ok(entries.concat())
    }

    /// Whether both are the same software, whatever each says of its types, versions and signers.
    #[doc(hidden)]
    pub fn has_digests_of(&self, other: &Self) -> bool {
        let covers = |one: &Self, other: &Self| {
            one.components.iter().all(|own| other.components.iter().any(|reference| own.shares_digest(reference)))
        };
        covers(self, other) && covers(other, self)
    }

    /// Whether both are one model's name for the same software. A device that runs it gets the worse of the two.
    #[doc(hidden)]
    pub fn is_same_software(&self, other: &Self) -> bool {
        let demands = |release: &Self| {
            // A digest names its software. A rule does so only together with its type.
            let with_type = |own: &ReferenceValue| (own.kind.clone().filter(|_| own.digest.is_none()), own.demand());
            let mut demands: Vec<_> = release.components.iter().map(with_type).collect();
            demands.sort();
            demands
        };
        self.may_overlap(other) && (self.has_digests_of(other) || demands(self) == demands(other))
    }

    /// Whether the devices that run this release lose their approval when `other` ends.
    #[doc(hidden)]
    pub fn ends_with(&self, other: &Self) -> bool {
        let is_covered = |own: &ReferenceValue| {
            let mut counterparts = other.components.iter().filter(|reference| own.may_overlap(reference));
            counterparts.any(|reference| {
                let has_signer = reference.signer_id.is_none() || reference.signer_id == own.signer_id;
                has_signer && (reference.per_device || own.shares_digest(reference))
            })
        };
        self.may_overlap(other) && (self.is_same_software(other) || self.components.iter().all(is_covered))
    }

    /// False only if no device can run both.
    #[doc(hidden)]
    pub fn may_overlap(&self, other: &Self) -> bool {
        let has_counterpart =
            |own: &ReferenceValue| other.components.iter().any(|reference| own.may_overlap(reference));
        self.model == other.model
            && self.components.len() == other.components.len()
            && self.components.iter().all(has_counterpart)
    }

    /// Whether it is revoked, or its approval has an end.
    #[doc(hidden)]
    pub fn is_ending(&self) -> bool {
        self.revoked || self.end().is_some()
    }

    /// When its approval ends by itself.
    #[doc(hidden)]
    pub fn end(&self) -> Option<Time> {
        Time::earliest(self.deprecated_until, self.expires)
    }

    #[doc(hidden)]
    pub fn approval(&self, now: Time) -> Approval {
        match self.end() {
            _ if self.revoked => Approval::Revoked,
            Some(end) if end <= now => Approval::Expired,
            _ if self.deprecated_until.is_some() => Approval::Deprecated,
            _ => Approval::Approved,
        }
    }
}
