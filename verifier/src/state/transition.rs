//! The state machine: from a device's state and what happens to it, to its next state and its events.
//!
//! A state is a function of the stored evidence and of its grounds. Each step takes effect at the time at which it
//! happened, so the outcome does not depend on when it is written.

use std::ops::ControlFlow;

use avow_appraisal::freshness::Freshness;
use avow_appraisal::input::{AppraisalInput, ExpectedAttester};
use avow_appraisal::key::SignatureCache;
use avow_appraisal::nonce::NonceKey;
use avow_appraisal::reason::revoked_device;
use avow_appraisal::rollback::RollbackState;
use avow_appraisal::time::Time;
use avow_appraisal::{Appraiser, Reason, ReasonCode, Status, Verdict};
use avow_host::binary::Hex;
use bytes::Bytes;

use super::observation::fingerprint;
use super::{
    AppraisalSummary, CLOCK_SLACK, DeviceState, Evidence, Observation, Origin, OtherVerifiers, ReceivedToken, Renewal,
    RoundOutcome, Validity, pass_lifetime,
};
use crate::model::{Enrolment, Event, EventKind, Labels, State};

/// What evidence is appraised by: the enrolment, the releases and the policy.
#[derive(Clone, Copy)]
pub(crate) struct AppraisalContext<'a> {
    pub(crate) device: &'a Enrolment,
    pub(crate) appraiser: &'a Appraiser,
    pub(crate) nonce_key: &'a NonceKey,
}

impl AppraisalContext<'_> {
    /// The one appraisal of evidence for a nonce of ours. Returns the signature checks that have succeeded, too.
    pub(crate) fn appraise(
        &self,
        evidence: &Evidence,
        rollback: Option<&RollbackState>,
        now: Time,
    ) -> (Verdict, Vec<u8>) {
        let (attester, signatures) = (self.device.attester(), SignatureCache::from_bytes(evidence.signatures.clone()));
        let verdict = self.appraiser.appraise_input(&AppraisalInput {
            expected: ExpectedAttester::Device(&attester),
            token: &evidence.token,
            freshness: Freshness::Sent(&evidence.nonce, self.nonce_key),
            received_at: evidence.received_at,
            now,
            signatures: Some(&signatures),
            rollback,
            watermark: evidence.watermark.as_deref(),
        });
        (verdict, signatures.into_bytes())
    }
}

/// One device on its way from one state to another.
pub(crate) struct Transition<'a> {
    pub(super) context: AppraisalContext<'a>,
    pub(crate) state: DeviceState,
    pub(crate) evidence: Option<Evidence>,
    pub(crate) has_new_evidence: bool,
    /// Each with the token behind it.
    pub(crate) events: Vec<(Event, Option<Bytes>)>,
}

/// What an observation has done to the record.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum RecordEffect {
    /// It is on record now.
    Recorded,
    /// It says the same as the stored evidence, and has at most extended the pass.
    Renewed,
    /// It came too late to count.
    Refused,
}

/// What an observation has done, and what its sender is told.
pub(crate) struct ObservationResult {
    pub(crate) effect: RecordEffect,
    /// How the round itself ended, whatever else is on record.
    pub(crate) round_outcome: State,
    pub(crate) round_reasons: Vec<Reason>,
    /// The verdict to show for its token, unless it has none or is a renewal.
    pub(crate) verdict: Option<Box<Verdict>>,
    /// What whoever sent it may be told.
    pub(crate) summary: AppraisalSummary,
}

impl ObservationResult {
    pub(super) fn new(effect: RecordEffect, verdict: Option<Verdict>, summary: AppraisalSummary) -> Self {
        let round_outcome = verdict.as_ref().map_or(summary.state, state_of);
        let round_reasons = verdict.as_ref().map_or(&summary.reasons[..], Verdict::reasons).into();
        Self { effect, round_outcome, round_reasons, verdict: verdict.map(Box::new), summary }
    }
}

impl<'a> Transition<'a> {
    pub(crate) fn new(context: AppraisalContext<'a>, state: DeviceState, evidence: Option<Evidence>) -> Self {
        Self { context, state, evidence, has_new_evidence: false, events: Vec::new() }
    }

    pub(crate) fn name(&self) -> &'a str {
        &self.context.device.name
    }

    /// Lets time pass: a date changes the verdict, or the pass runs out.
    pub(crate) fn advance(&mut self, now: Time) {
        while let Some(date) = self.state.review_at.filter(|date| *date <= now) {
            let date = self.state.effective_time(date, now);
            self.end_expired_pass(date);
            self.update_state(date);
        }
        self.end_expired_pass(now);
    }

    /// Takes the end of a round. Call [`Self::advance`] after the last one, since it may have ended long before `now`.
    pub(crate) fn observe(
        &mut self,
        observation: &Observation,
        others: OtherVerifiers,
        now: Time,
    ) -> ObservationResult {
        let at = self.state.effective_time(observation.seen_at, now);
        self.advance(at);
        let token = match &observation.outcome {
            RoundOutcome::Token(token) => token,
            RoundOutcome::NoResponse(cause) => {
                let is_superseded = self.state.supersedes(observation, others);
                if !is_superseded {
                    self.record_silence(cause, observation.origin, at);
                }
                let effect = if is_superseded { RecordEffect::Refused } else { RecordEffect::Recorded };
                return ObservationResult {
                    round_outcome: State::Unreachable,
                    ..ObservationResult::new(effect, None, self.state.summary(at))
                };
            }
        };
        // The device's interval may have been shortened since the first appraisal.
        let lifetime = token.lifetime.min(pass_lifetime(self.context.device.own_interval(), token.verifier_interval));
        let validity = Validity::new(observation.asked_at, observation.seen_at, lifetime);
        let expires_at = validity.expires_at;

        if let Some(renewal) = observation.as_renewal().map(|renewal| Renewal { validity, ..renewal })
            && self.state.renewable_pass().and_then(|pass| pass.renewed_by(renewal)).is_some()
        {
            self.state.write_renewal(renewal, at);
            return ObservationResult::new(RecordEffect::Renewed, None, self.state.summary(expires_at));
        }
        let validity = match self.check_order(observation, token, validity, others, at) {
            ControlFlow::Continue(validity) => validity,
            ControlFlow::Break(refusal) => return refusal,
        };
        let verdict = self.record_token(token, observation, validity, at);
        ObservationResult::new(RecordEffect::Recorded, verdict, self.state.summary(expires_at))
    }

    /// Appraises the stored evidence again, since its grounds have changed. It does not become fresher.
    pub(crate) fn reappraise(&mut self, now: Time) {
        self.end_expired_pass(now);
        self.update_state(now);
    }

    /// Tells receivers of alerts to drop what they hold under the device's name and address.
    pub(crate) fn announce_removal(&mut self, renamed_to: Option<&str>, now: Time) {
        let event = self.event(EventKind::Removed, now, self.state.state);
        let event = Event { renamed_to: renamed_to.map(String::from), ..event };
        self.events.push((Event { state: None, release: None, reasons: Vec::new(), ..event }, None));
    }

    /// Tells receivers of alerts the state that goes with a new name.
    pub(crate) fn announce_new_name(&mut self, now: Time) {
        self.events.push((self.event(EventKind::State, now, self.state.state), None));
    }

    /// Tells receivers that choose devices by label. Of a pending device, they hold nothing yet.
    pub(crate) fn announce_labels(&mut self, previous: &Labels, now: Time) {
        self.advance(now);
        if self.state.state != State::Pending {
            let event = self.event(EventKind::Update, now, self.state.state);
            self.events.push((Event { previous_labels: Some(previous.clone()), ..event }, None));
        }
    }

    fn record_silence(&mut self, cause: &str, origin: Origin, now: Time) {
        // The operator is told "unreachable", and `status` should not contradict that.
        if origin == Origin::Operator {
            self.limit_pass(now);
        }
        self.state.last_error = Some(cause.into());
        // The next token must be recorded in full, to clear the error.
        self.state.fingerprint = None;
        self.update_state(now);
    }

    fn record_token(
        &mut self,
        token: &ReceivedToken,
        observation: &Observation,
        validity: Validity,
        now: Time,
    ) -> Option<Verdict> {
        self.evidence = Some(token.evidence.clone());
        self.has_new_evidence = true;
        self.state.validity = Some(validity);
        self.state.source = token.source.map(|source| source.to_string());
        self.state.last_error = None;
        if let Some(boot) = token.boot {
            let challenged = self.context.device.address.as_ref().filter(|_| observation.origin != Origin::Caller);
            let address = self.state.source.clone().or(challenged.map(ToString::to_string));
            // A late failure is on record with a later nonce's time, which would make it look like a boot that is back.
            let own = Validity { asked_at: observation.asked_at, ..validity };
            self.state.boots.learn(boot, address.as_deref().unwrap_or("a client of HTTP"), own, token.lifetime);
        }
        let verdict = self.update_state(now)?;
        // Only evidence that is recorded in full can end the warning about clones.
        let is_renewable = self.state.state.is_pass() && self.state.boots.warning().is_none();
        self.state.fingerprint =
            fingerprint(&verdict, self.state.source.as_deref(), self.context.device.own_interval())
                .filter(|_| is_renewable);
        Some(verdict)
    }

    /// Derives the state from the stored evidence, and adds the events that follow. Returns the verdict.
    fn update_state(&mut self, now: Time) -> Option<Verdict> {
        let before = self.state.clone();
        let mut has_rebooted = false;
        let verdict = self.evidence.as_ref().map(|evidence| {
            let (verdict, _) = self.context.appraise(evidence, Some(&before.rollback), now);
            let clones = self.state.boots.warning();
            has_rebooted = self.state.rollback.learn(&verdict, evidence.received_at) && clones.is_none();
            verdict.with_reasons(clones.as_slice())
        });
        let withdrawn_certificate = self.context.device.withdrawn_certificate();
        let state = &mut self.state;
        state.review_at = verdict.as_ref().and_then(Verdict::next_review);
        match (&verdict, &state.last_error) {
            (Some(verdict), _) => {
                state.state = state_of(verdict);
                state.reasons = verdict.reasons().into();
                state.release = verdict.release().map(String::from);
                state.releases = verdict.releases();
                state.coverage = verdict.coverage();
                // The watermark or the policy now asks something of each single token. A renewal may not have met that.
                let current = fingerprint(verdict, state.source.as_deref(), self.context.device.own_interval());
                if state.state.is_pass() && state.fingerprint != current {
                    state.fingerprint = None;
                }
            }
            (None, _) if self.context.device.revoked => {
                state.state = State::Untrusted;
                state.reasons = vec![revoked_device()];
            }
            (None, _) if withdrawn_certificate.is_some() => {
                state.state = State::Untrusted;
                state.reasons = withdrawn_certificate.into_iter().collect();
            }
            (None, Some(cause)) => {
                state.state = State::Unreachable;
                state.reasons = vec![ReasonCode::NoEvidence.because(cause)];
            }
            (None, None) => {
                state.state = State::Pending;
                state.reasons = Vec::new();
            }
        }
        state.expire(now);
        let is_since_ahead = before.since > now + CLOCK_SLACK;
        state.since = if state.state != before.state || is_since_ahead { now } else { before.since };
        self.add_events(&before, has_rebooted, now);
        verdict
    }

    fn add_events(&mut self, before: &DeviceState, has_rebooted: bool, now: Time) {
        let evidence = self.evidence.as_ref().filter(|_| self.state.state != State::Unreachable);
        let mut kinds = Vec::new();
        if has_rebooted {
            kinds.push(EventKind::Reboot);
        }
        if self.state.state != before.state {
            kinds.push(EventKind::State);
        } else if evidence.is_some() && (self.state.release != before.release || self.state.reasons != before.reasons) {
            kinds.push(EventKind::Update);
        }
        for kind in kinds {
            let nonce = evidence.map(|evidence| Hex(evidence.nonce.clone()));
            let event = Event { nonce, ..self.event(kind, now, before.state) };
            self.events.push((event, evidence.map(|evidence| evidence.token.clone())));
        }
    }

    pub(super) fn event(&self, kind: EventKind, time: Time, previous: State) -> Event {
        let device = self.context.device;
        Event {
            id: 0,
            time,
            kind,
            device: device.name.clone(),
            instance_id: device.instance_id.clone(),
            model: device.model.clone(),
            labels: device.labels.clone(),
            previous_labels: None,
            renamed_to: None,
            address: device.address.as_ref().map(ToString::to_string),
            source: self.state.source.clone(),
            state: Some(self.state.state),
            previous,
            release: self.state.release.clone(),
            reasons: self.state.reasons.clone(),
            nonce: None,
        }
    }
}

impl DeviceState {
    /// For a reader: the state that these grounds would give, unless that is better than the one on record.
    pub(crate) fn preview(self, context: AppraisalContext<'_>, evidence: Option<Evidence>, now: Time) -> Self {
        let mut transition = Transition::new(context, self.clone(), evidence);
        transition.advance(now);
        transition.reappraise(now);
        if transition.state.state.urgency() <= self.state.urgency() { transition.state } else { self }
    }
}

fn state_of(verdict: &Verdict) -> State {
    match verdict.status() {
        Status::Trusted => State::Trusted,
        Status::Warning => State::Warning,
        _ => State::Untrusted,
    }
}
