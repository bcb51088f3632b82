//! Where a pass ends: when it runs out, when a date will change its verdict, or when an operator cuts it short.

use std::time::Duration;

use avow_appraisal::ReasonCode;
use avow_appraisal::time::Time;

use super::{DeviceState, Transition};
use crate::model::{EventKind, State};

impl DeviceState {
    /// Ends a pass that has run out.
    pub(super) fn expire(&mut self, now: Time) {
        let Some(validity) = self.validity else { return };
        if !self.state.is_pass() || validity.is_current(now) {
            return;
        }
        let cause = self.last_error.clone().unwrap_or_else(|| {
            format!(
                "no fresh evidence since {}: the device is silent or slow, or the verifier is stopped or overloaded",
                validity.seen_at
            )
        });
        self.state = State::Unreachable;
        self.since = validity.expires_at.min(now);
        self.reasons = vec![ReasonCode::NoEvidence.because(cause)];
        self.fingerprint = None;
    }

    /// What a reader is told. A pass ends while nothing is written, and also at a date that will change its verdict.
    pub(crate) fn status_at(mut self, now: Time) -> Self {
        if let Some(review_at) = self.review_at {
            self.validity = self.validity.map(|validity| validity.until(review_at));
        }
        self.expire(now);
        self
    }
}

impl Transition<'_> {
    /// Ends the pass now, if there is one.
    pub(crate) fn end_pass(&mut self, now: Time) {
        self.limit_pass(now);
        self.advance(now);
    }

    /// Cuts the pass to at most `lifetime`.
    pub(crate) fn shorten_pass(&mut self, lifetime: Duration, now: Time) {
        if let Some(validity) = self.state.validity {
            self.limit_pass(now.max(validity.asked_at + lifetime));
        }
        self.advance(now);
    }

    pub(super) fn limit_pass(&mut self, end: Time) {
        self.state.validity = self.state.validity.map(|validity| validity.until(end));
        // The daemon may hold a renewal that would undo this.
        self.state.fingerprint = None;
    }

    /// Readers see a pass end while nothing is written, so the event has the time of that end.
    pub(super) fn end_expired_pass(&mut self, now: Time) {
        let previous = self.state.state;
        self.state.expire(now);
        if self.state.state != previous {
            self.events.push((self.event(EventKind::State, self.state.since, previous), None));
        }
    }
}
