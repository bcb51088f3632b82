//! What is on record of a device, and what a reader is told of it.

use avow_appraisal::rollback::RollbackState;
use avow_appraisal::time::Time;
use avow_appraisal::verdict::Coverage;
use avow_appraisal::{Reason, ReasonCode};
use avow_host::binary::Hex;

use super::pass::RenewablePass;
use super::{Boots, Renewal, Validity};
use crate::model::{Labels, Standing, State};

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct DeviceState {
    pub(crate) state: State,
    /// When it got this state.
    pub(crate) since: Time,
    pub(crate) release: Option<String>,
    pub(crate) reasons: Vec<Reason>,
    /// Why the latest round brought no evidence.
    pub(crate) last_error: Option<String>,
    /// That of the stored evidence, while a renewal can stand in for new evidence.
    pub(crate) fingerprint: Option<i64>,
    /// That of the stored evidence, or of its latest renewal.
    pub(crate) validity: Option<Validity>,
    pub(crate) rollback: RollbackState,
    pub(crate) boots: Boots,
    pub(crate) coverage: Coverage,
    /// The model and release of the device and of each nested one.
    pub(crate) releases: Vec<(String, String)>,
    /// Where it last pushed evidence from.
    pub(crate) source: Option<String>,
    /// When a date will change the verdict on its evidence.
    pub(crate) review_at: Option<Time>,
}

/// What is held of a device, as far as a signed result says it.
#[derive(Debug, Clone)]
pub(crate) struct AppraisalSummary {
    pub(crate) state: State,
    pub(crate) release: Option<String>,
    pub(crate) reasons: Vec<Reason>,
    pub(crate) coverage: Coverage,
    pub(crate) expires_at: Time,
}

impl DeviceState {
    /// The state of a device that has just been enrolled.
    pub(crate) fn new(now: Time) -> Self {
        Self {
            state: State::Pending,
            since: now,
            release: None,
            reasons: Vec::new(),
            last_error: None,
            fingerprint: None,
            validity: None,
            rollback: RollbackState::default(),
            boots: Boots::default(),
            coverage: Coverage::default(),
            releases: Vec::new(),
            source: None,
            review_at: None,
        }
    }

    /// The entry of a listing.
    pub(crate) fn standing(
        self,
        name: String,
        instance_id: Hex,
        model: Option<String>,
        labels: Labels,
        now: Time,
    ) -> Standing {
        let Self { state, since, release, reasons, validity, source, .. } = self.status_at(now);
        let last_seen = validity.map(|validity| validity.seen_at);
        let expires = validity.filter(|_| state.is_pass()).map(|validity| validity.expires_at);
        Standing { name, state, instance_id, model, labels, release, reasons, since, last_seen, expires, source }
    }

    /// The answer to evidence that this state rests on, and that itself counts until `expires_at`.
    pub(super) fn summary(&self, expires_at: Time) -> AppraisalSummary {
        AppraisalSummary {
            state: self.state,
            release: self.release.clone(),
            reasons: self.reasons.clone(),
            coverage: self.coverage,
            expires_at: self.review_at.map_or(expires_at, |review_at| review_at.min(expires_at)),
        }
    }

    pub(super) fn renewable_pass(&self) -> Option<RenewablePass> {
        let fingerprint = self.fingerprint.filter(|_| self.state.is_pass())?;
        Some(RenewablePass { fingerprint, validity: self.validity?, review_at: self.review_at.unwrap_or(Time::NEVER) })
    }

    /// Writes down a renewal that was accepted earlier. Returns false if other evidence has been stored since.
    ///
    /// The store does the same for many devices at once, with a statement that is tested against this.
    pub(crate) fn write_renewal(&mut self, renewal: Renewal, now: Time) -> bool {
        let Some(validity) = self.validity.filter(|_| self.fingerprint == Some(renewal.fingerprint)) else {
            return false;
        };
        self.validity = Some(validity.or_later(renewal.validity, now.max(renewal.validity.seen_at)));
        true
    }
}

impl AppraisalSummary {
    /// What is left of it at `now`, which may be long after the evidence came.
    pub(crate) fn at(self, now: Time) -> Self {
        if !self.state.is_pass() || now < self.expires_at {
            return self;
        }
        let reasons = vec![ReasonCode::NoEvidence.because("the pass ended before its evidence was stored")];
        Self { state: State::Unreachable, reasons, ..self }
    }
}

/// Takes the pass from a standing, since newer evidence may have been lost.
pub(crate) fn withhold_pass(standing: &mut Standing, cause: &str) {
    if standing.state.is_pass() {
        standing.state = State::Unreachable;
        standing.reasons = vec![ReasonCode::NoEvidence.because(cause)];
        standing.expires = None;
    }
}
