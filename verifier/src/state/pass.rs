//! A pass: the time for which good evidence lets a device be relied on.

use std::time::Duration;

use avow_appraisal::time::Time;

use crate::model::State;

/// A pass lasts this many intervals, so that a device can miss two rounds.
const PASS_INTERVALS: u32 = 3;
/// Clocks of two processes may differ this much, or be corrected by this much, without ending a pass.
pub(crate) const CLOCK_SLACK: Duration = Duration::from_secs(2);

/// How long a pass lasts, for a device that may have an interval of its own.
pub(crate) fn pass_lifetime(own_interval: Option<Duration>, verifier_interval: Duration) -> Duration {
    own_interval.unwrap_or(verifier_interval) * PASS_INTERVALS
}

/// When evidence was asked for and received, and until when it counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Validity {
    pub(crate) asked_at: Time,
    pub(crate) seen_at: Time,
    pub(crate) expires_at: Time,
}

impl Validity {
    /// The lifetime counts from the nonce, since the device may have signed at any time after it was issued.
    pub(crate) fn new(asked_at: Time, seen_at: Time, lifetime: Duration) -> Self {
        // A clock that is set back during a round must not lengthen the pass.
        let asked_at = asked_at.min(seen_at);
        Self { asked_at, seen_at, expires_at: asked_at + lifetime }
    }

    /// Whether the evidence counts at `now`. If it was received in the future, the clock has been set back, and its
    /// age is unknown.
    pub(crate) fn is_current(self, now: Time) -> bool {
        self.seen_at <= now + CLOCK_SLACK && now < self.expires_at
    }

    /// The same, ending at `end` at the latest.
    pub(super) fn until(self, end: Time) -> Self {
        Self { expires_at: self.expires_at.min(end), ..self }
    }
}

/// What the schedule needs of a device's stored evidence, to go on where an earlier run has left off.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct LastRound {
    pub(crate) state: State,
    pub(crate) asked_at: Time,
    pub(crate) expires_at: Time,
}

/// All that is needed of evidence which says the same as the stored evidence.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Renewal {
    pub(crate) fingerprint: i64,
    pub(crate) validity: Validity,
}

/// A pass that evidence with the same fingerprint can extend.
#[derive(Debug, Clone, Copy)]
pub(super) struct RenewablePass {
    pub(super) fingerprint: i64,
    pub(super) validity: Validity,
    /// When a date changes the verdict, so that a renewal is no longer enough.
    pub(super) review_at: Time,
}

impl RenewablePass {
    /// The pass after `renewal`. None if that is no renewal: it says something else, or the pass had ended.
    pub(super) fn renewed_by(self, renewal: Renewal) -> Option<Self> {
        let now = renewal.validity.seen_at;
        if renewal.fingerprint != self.fingerprint || !self.validity.is_current(now) || self.review_at <= now {
            return None;
        }
        let validity = self.validity.or_later(renewal.validity, now);
        validity.is_current(now).then_some(Self { validity, ..self })
    }
}
