use avow_appraisal::Reason;
use avow_appraisal::time::Time;
use avow_host::binary::Hex;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::State;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum EventKind {
    /// The state has changed.
    State,
    /// The state is the same, with another release or other reasons.
    Update,
    Reboot,
    /// There is no device of this name any more.
    Removed,
}

impl EventKind {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::State => "state",
            Self::Update => "update",
            Self::Reboot => "reboot",
            Self::Removed => "removed",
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

impl Event {
    /// Whether the device has become untrusted. A change can also bring events of passes that had run out before it.
    pub(crate) fn is_distrust(&self) -> bool {
        self.state == Some(State::Untrusted)
    }
}
