use anyhow::{Result, ensure};
use avow_host::binary::Hex;
use avow_host::text::check_name;
use avow_proto::MAX_COMPONENTS;
use avow_proto::psa::Component;
use serde::{Deserialize, Serialize};

/// All zeros stand for "none", in digests and in signer IDs.
fn is_blank(bytes: &[u8]) -> bool {
    bytes.iter().all(|byte| *byte == 0)
}

/// Whether the device could not measure it.
pub(crate) fn is_unmeasured(component: &Component<'_>) -> bool {
    is_blank(component.digest())
}

pub(crate) fn label(kind: Option<&str>) -> &str {
    kind.unwrap_or("a component with no type")
}

/// What a release asks of one component.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Reference {
    #[serde(rename = "type")]
    pub(crate) kind: Option<String>,
    pub(crate) digest: Hex,
    /// For people. The digest already fixes the version.
    pub(crate) version: Option<String>,
    pub(crate) signer_id: Option<Hex>,
}

impl Reference {
    pub(crate) fn accepts(&self, component: &Component<'_>) -> bool {
        self.digest.0 == component.digest()
            && !is_unmeasured(component)
            && (self.kind.is_none() || self.kind.as_deref() == component.kind())
            && self.signer_id.as_ref().is_none_or(|signer| Some(&signer.0[..]) == component.signer_id())
    }

    pub(crate) fn label(&self) -> &str {
        label(self.kind.as_deref())
    }
}

impl From<Component<'_>> for Reference {
    fn from(component: Component<'_>) -> Self {
        Self {
            kind: component.kind().map(String::from),
            digest: Hex(component.digest().into()),
            version: component.version().map(String::from),
            signer_id: component.signer_id().filter(|signer| !is_blank(signer)).map(|signer| Hex(signer.into())),
        }
    }
}

/// A named, whole set of components for a model.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Release {
    pub(crate) name: String,
    pub(crate) model: String,
    pub(crate) revoked: bool,
    pub(crate) components: Vec<Reference>,
}

impl Release {
    /// An approved release with no components yet.
    pub fn new(model: &str, name: &str) -> Self {
        Self { name: name.into(), model: model.into(), revoked: false, components: Vec::new() }
    }

    /// Adds a component of this type and digest.
    #[must_use]
    pub fn with_component(mut self, kind: &str, digest: &[u8]) -> Self {
        self.components.push(Component::new(digest).with_kind(kind).into());
        self
    }

    pub(crate) fn check(&self) -> Result<()> {
        check_name("release name", &self.name)?;
        check_name("model", &self.model)?;
        let count = self.components.len();
        ensure!((1..=MAX_COMPONENTS).contains(&count), "a release has 1 to {MAX_COMPONENTS} components, not {count}");
        for reference in &self.components {
            ensure!(
                !is_blank(&reference.digest.0),
                "the device could not measure {}, so it cannot be approved; restore it and try again",
                reference.label()
            );
        }
        Ok(())
    }

    /// Whether both ask for the same components, in any order.
    pub(crate) fn has_components_of(&self, other: &Self) -> bool {
        let count = |release: &Self, one: &Reference| release.components.iter().filter(|other| *other == one).count();
        self.components.len() == other.components.len()
            && self.components.iter().all(|reference| count(self, reference) == count(other, reference))
    }

    pub(crate) fn status(&self) -> &'static str {
        if self.revoked { "revoked" } else { "approved" }
    }
}
