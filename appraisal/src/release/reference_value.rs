use std::cmp::Ordering;

use avow_common::binary::Hex;
use avow_proto::psa::Component;
use serde::{Deserialize, Serialize};

use super::{Version, measured_boot};
use crate::Error;

/// All zeros stand for "none", in digests and in signer IDs.
fn is_blank(bytes: &[u8]) -> bool {
    bytes.iter().all(|byte| *byte == 0)
}

/// Whether the device could not measure it.
pub fn is_unmeasured(component: &Component<'_>) -> bool {
    is_blank(component.digest())
}

pub fn label(kind: Option<&str>) -> &str {
    kind.unwrap_or("a component with no type")
}

/// What a release asks of one component: a digest, a signer and a least version, or each device's own digest.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema), schema(as = Reference))]
#[serde(deny_unknown_fields)]
pub struct ReferenceValue {
    #[serde(rename = "type")]
    pub kind: Option<String>,
    #[cfg_attr(feature = "openapi", schema(value_type = Option<String>))]
    pub digest: Option<Hex>,
    /// The same content under other hash functions.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[cfg_attr(feature = "openapi", schema(value_type = Vec<String>))]
    pub other_digests: Vec<Hex>,
    /// For people. The digest already fixes the version.
    pub version: Option<String>,
    #[cfg_attr(feature = "openapi", schema(value_type = Option<String>))]
    pub signer_id: Option<Hex>,
    #[cfg_attr(feature = "openapi", schema(value_type = Option<String>))]
    pub min_version: Option<Version>,
    /// Whether its digest is the one that is recorded for each device.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    #[cfg_attr(feature = "openapi", schema(required = false))]
    pub per_device: bool,
}

impl ReferenceValue {
    pub fn by_signer(kind: Option<String>, signer_id: Hex, min_version: Version) -> Self {
        Self { kind, signer_id: Some(signer_id), min_version: Some(min_version), ..Self::default() }
    }

    pub fn per_device(kind: &str) -> Self {
        Self { kind: Some(kind.into()), per_device: true, ..Self::default() }
    }

    pub fn digests(&self) -> impl Iterator<Item = &Hex> {
        self.digest.iter().chain(&self.other_digests)
    }

    fn slot(&self) -> Option<&str> {
        measured_boot::slot_of(self.kind.as_deref()?)
    }

    /// Whether the component is the measured-boot slot of this image.
    fn is_in_slot(&self, component: &Component<'_>) -> bool {
        self.slot().is_some_and(|slot| component.kind() == Some(slot))
    }

    /// Each digest that a component may have and be accepted.
    pub fn reported_digests(&self) -> Vec<Vec<u8>> {
        let mut digests: Vec<_> = self.digests().map(|digest| digest.0.clone()).collect();
        if self.slot().is_some() {
            digests.extend(self.digests().flat_map(|digest| measured_boot::extensions(&digest.0)));
        }
        digests
    }

    pub fn has_digest_of(&self, component: &Component<'_>) -> bool {
        let reported = component.digest();
        let is_extended =
            |digest: &Hex| measured_boot::extend(&digest.0, reported.len()).is_some_and(|value| value == reported);
        self.digests().any(|digest| digest.0 == reported)
            || (self.is_in_slot(component) && self.digests().any(is_extended))
    }

    pub fn is_named_as(&self, component: &Component<'_>) -> bool {
        self.kind.as_deref() == component.kind() || self.is_in_slot(component)
    }

    pub fn has_type_of(&self, component: &Component<'_>) -> bool {
        self.kind.is_none() || self.is_named_as(component)
    }

    pub fn has_signer_of(&self, component: &Component<'_>) -> bool {
        self.signer_id.as_ref().is_none_or(|signer| Some(&signer.0[..]) == component.signer_id())
    }

    /// For a per-device component, the digest is still to be compared with the device's own.
    pub fn accepts(&self, component: &Component<'_>) -> bool {
        let is_new_enough = |least: &Version| {
            let version = component.version().and_then(|version| version.parse().ok());
            version.is_some_and(|version| least.is_met_by(&version))
        };
        let passes_rule = || {
            self.signer_id.as_ref().is_some_and(|signer| !is_blank(&signer.0))
                && self.min_version.as_ref().is_some_and(is_new_enough)
        };
        self.has_type_of(component)
            && self.has_signer_of(component)
            && !is_unmeasured(component)
            && if self.digest.is_some() { self.has_digest_of(component) } else { self.per_device || passes_rule() }
    }

    /// Orders two reference values that accept the same component. The greater one is stricter: it accepts fewer others.
    /// A device's own digest is as strict as the release's.
    pub fn compare_strictness(&self, other: &Self, component: &Component<'_>) -> Ordering {
        match (&self.min_version, &other.min_version) {
            (Some(own), Some(others)) => own.compare_for(others, component.version()),
            (own, others) => own.is_none().cmp(&others.is_none()),
        }
    }

    pub(super) fn shares_digest(&self, other: &Self) -> bool {
        let covers = |one: &Self, other: &Self| {
            let reported = one.reported_digests();
            other.digests().any(|digest| reported.contains(&digest.0))
        };
        covers(self, other) || covers(other, self)
    }

    /// False only if no component can meet both.
    pub(super) fn may_overlap(&self, other: &Self) -> bool {
        let has_same_slot = self.slot().is_some() && self.slot() == other.slot();
        (self.kind.is_none() || other.kind.is_none() || self.kind == other.kind || has_same_slot)
            && (self.digest.is_none() || other.digest.is_none() || self.shares_digest(other))
    }

    pub fn label(&self) -> &str {
        label(self.kind.as_deref())
    }

    /// The digest, or the rule in words.
    pub fn demand(&self) -> String {
        match (&self.digest, &self.signer_id, &self.min_version) {
            (None, ..) if self.per_device => "each device's own".into(),
            (None, Some(signer), Some(least)) => format!("version {least} or later by signer {signer}"),
            (digest, ..) => digest.as_ref().map(Hex::to_string).unwrap_or_default(),
        }
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        if self.digests().any(|digest| is_blank(&digest.0)) {
            return Err(Error::Unmeasured(self.label().into()));
        }
        let has_signer = self.signer_id.as_ref().is_some_and(|signer| signer.0.len() >= 32 && !is_blank(&signer.0));
        if self.digest.is_none() && !has_signer && !self.per_device {
            return Err(Error::SignerId(self.label().into()));
        }
        Ok(())
    }
}

impl From<Component<'_>> for ReferenceValue {
    fn from(component: Component<'_>) -> Self {
        Self {
            kind: component.kind().map(String::from),
            digest: Some(Hex(component.digest().into())),
            version: component.version().map(String::from),
            signer_id: component.signer_id().filter(|signer| !is_blank(signer)).map(|signer| Hex(signer.into())),
            ..Self::default()
        }
    }
}
