//! The files in which a device differs from a release.

use avow_appraisal::time::Time;
use avow_host::binary::Hex;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// How one token's components differ from the nearest release.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub(crate) struct Difference {
    /// Null if nothing can be compared: the model has no release, or the device has signed no list of software.
    pub(crate) release: Option<String>,
    /// When the device gave its listing. Null if it has given none.
    pub(crate) listed_at: Option<Time>,
    /// Only those that differ.
    pub(crate) components: Vec<ComponentDifference>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub(crate) struct ComponentDifference {
    #[serde(rename = "type")]
    pub(crate) kind: String,
    #[schema(value_type = Option<String>)]
    pub(crate) expected: Option<Hex>,
    #[schema(value_type = Option<String>)]
    pub(crate) observed: Option<Hex>,
    pub(crate) files: Vec<FileChange>,
    /// Whether the device's answers contradict the digest that it has signed.
    pub(crate) false_listing: bool,
    /// Why `files` is not all that differs. Null if it is.
    pub(crate) problem: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub(crate) struct FileChange {
    /// Within the component, which itself is `.`. A control character or a byte that is not UTF-8 is written `\xNN`.
    pub(crate) path: String,
    pub(crate) change: Change,
    /// What has changed besides the content, such as the mode.
    pub(crate) detail: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Change {
    Changed,
    Added,
    Removed,
}

impl Change {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Changed => "changed",
            Self::Added => "added",
            Self::Removed => "removed",
        }
    }
}

impl Difference {
    /// Whether both compare the same digests with the same release.
    pub(crate) fn has_subject_of(&self, other: &Self) -> bool {
        let is_same = |(own, other): (&ComponentDifference, &ComponentDifference)| {
            (&own.kind, &own.expected, &own.observed) == (&other.kind, &other.expected, &other.observed)
        };
        self.release == other.release
            && self.components.len() == other.components.len()
            && self.components.iter().zip(&other.components).all(is_same)
    }
}

/// What `device diff --json` and the API show.
#[derive(Serialize, ToSchema)]
pub(crate) struct DiffReport {
    pub(crate) device: String,
    /// In its last evidence.
    #[serde(flatten)]
    pub(crate) difference: Difference,
    /// The last difference that it has listed, if that was in earlier evidence.
    pub(crate) earlier: Option<Difference>,
}
