use avow_host::binary::Hex;
use serde::Serialize;

use super::Reason;
use crate::time::Time;

named_enum! {
    /// What the verifier holds of a device.
    State "state" {
        /// Its last evidence passed, and is recent.
        Trusted "trusted",
        /// The same, with warnings.
        Warning "warning",
        /// Its last evidence failed, or it is revoked. Silence does not clear this.
        Untrusted "untrusted",
        /// There is no recent evidence.
        Unreachable "unreachable",
        /// It has not been asked yet.
        Pending "pending",
    }
}

impl State {
    /// Whether the device may be relied on.
    pub fn is_pass(self) -> bool {
        matches!(self, Self::Trusted | Self::Warning)
    }
}

/// A device's state at one moment, with its grounds. It serializes to an entry of `status --json`.
#[derive(Debug, Clone, Serialize)]
pub struct Standing {
    pub(crate) name: String,
    pub(crate) state: State,
    pub(crate) instance_id: Hex,
    pub(crate) model: Option<String>,
    pub(crate) release: Option<String>,
    pub(crate) reasons: Vec<Reason>,
    pub(crate) since: Time,
    pub(crate) last_seen: Option<Time>,
    pub(crate) expires: Option<Time>,
}

impl Standing {
    /// The device's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The state.
    pub fn state(&self) -> State {
        self.state
    }

    /// The release that its last evidence showed.
    pub fn release(&self) -> Option<&str> {
        self.release.as_deref()
    }

    /// Why it is not simply trusted.
    pub fn reasons(&self) -> &[Reason] {
        &self.reasons
    }
}
