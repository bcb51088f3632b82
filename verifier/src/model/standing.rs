use avow_appraisal::Reason;
use avow_appraisal::time::Time;
use avow_host::binary::Hex;
use serde::Serialize;
use utoipa::ToSchema;

use super::Labels;

avow_appraisal::named_enum! {
    /// What the verifier holds of a device.
    #[derive(utoipa::ToSchema)]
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
    pub(crate) const WORST_FIRST: [Self; 5] =
        [Self::Untrusted, Self::Unreachable, Self::Warning, Self::Pending, Self::Trusted];

    /// Its place in [`Self::WORST_FIRST`].
    pub(crate) fn urgency(self) -> Option<usize> {
        Self::WORST_FIRST.iter().position(|state| *state == self)
    }

    pub(crate) fn worse(self, other: Self) -> Self {
        std::cmp::min_by_key(self, other, |state| (state.is_pass(), state.urgency()))
    }

    /// Whether the device may be relied on.
    pub fn is_pass(self) -> bool {
        matches!(self, Self::Trusted | Self::Warning)
    }
}

/// How many devices are in each state.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Counts(pub(crate) [u32; 5]);

impl Counts {
    pub(crate) fn of(self, state: State) -> u32 {
        self.0[state as usize]
    }

    pub(crate) fn total(self) -> u32 {
        self.0.iter().sum()
    }
}

/// A device's state at one moment, with its grounds. It serializes to an entry of `status --json`.
#[derive(Debug, Clone, Serialize, ToSchema)]
#[doc(alias = "DeviceStatus")]
pub struct Standing {
    pub(crate) name: String,
    pub(crate) state: State,
    #[schema(value_type = String)]
    pub(crate) instance_id: Hex,
    pub(crate) model: Option<String>,
    pub(crate) labels: Labels,
    pub(crate) release: Option<String>,
    pub(crate) reasons: Vec<Reason>,
    /// When it got this state.
    pub(crate) since: Time,
    /// When evidence last came.
    pub(crate) last_seen: Option<Time>,
    /// When its pass ends, unless fresh evidence comes.
    pub(crate) expires: Option<Time>,
    /// The IP address that it last called from, if its last evidence was pushed.
    pub(crate) source: Option<String>,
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

    /// The key and value of each of its labels.
    pub fn labels(&self) -> impl Iterator<Item = (&str, &str)> {
        self.labels.pairs()
    }

    /// Why it is not simply trusted.
    pub fn reasons(&self) -> &[Reason] {
        &self.reasons
    }
}
