use avow_appraisal::Reason;
use avow_appraisal::time::Time;
use avow_host::binary::Hex;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Labels, State};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum EventKind {
    /// The state has changed.
    State,
    /// The state is the same, with another release, other reasons or other labels.
    Update,
    Reboot,
    /// There is no device of this name any more.
    Removed,
    /// An operator is trying a receiver. It is about no device, and is not stored.
    Test,
}

impl EventKind {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::State => "state",
            Self::Update => "update",
            Self::Reboot => "reboot",
            Self::Removed => "removed",
            Self::Test => "test",
        }
    }
}

/// An entry of a device's history. It serializes to what alerts carry.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub(crate) struct Event {
    /// Rises with each event. The store assigns it.
    pub(crate) id: i64,
    pub(crate) time: Time,
    pub(crate) kind: EventKind,
    pub(crate) device: String,
    #[schema(value_type = String)]
    pub(crate) instance_id: Hex,
    pub(crate) model: Option<String>,
    #[serde(default)]
    pub(crate) labels: Labels,
    /// Only if the labels are what has changed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) previous_labels: Option<Labels>,
    /// Only for a device that is gone under this name because it has another.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) renamed_to: Option<String>,
    pub(crate) address: Option<String>,
    /// Where it last pushed evidence from.
    pub(crate) source: Option<String>,
    /// None for a device that is gone.
    pub(crate) state: Option<State>,
    pub(crate) previous: State,
    pub(crate) release: Option<String>,
    pub(crate) reasons: Vec<Reason>,
    /// The nonce of the evidence that is kept with it.
    #[schema(value_type = Option<String>)]
    pub(crate) nonce: Option<Hex>,
}
