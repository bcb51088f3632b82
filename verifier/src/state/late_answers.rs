//! Which answers are refused as late. A device could hold back a good answer until a later challenge has found it out, so a late
//! answer never improves a state. A late failure still counts, unless the evidence on record says the same.

use std::ops::ControlFlow;

use avow_appraisal::time::Time;
use avow_appraisal::{Reason, ReasonCode, Verdict};

use super::{
    AppraisalSummary, CLOCK_SLACK, DeviceState, Observation, ObservationResult, Origin, ReceivedToken, RecordEffect,
    RoundOutcome, Transition, Validity,
};
use crate::model::State;

/// Who else may have recorded evidence of the device since an observation was made.
#[derive(Debug, Clone, Copy)]
pub(crate) enum OtherVerifiers {
    None,
    /// If this verifier has the device's lease, it has had that since `leased_at`.
    OnDatabase {
        leased_at: Option<Time>,
    },
}

impl Validity {
    /// Whether this was asked for after `time`. If it seems to lie in the future, a wrong clock has
    /// written it, and then the answer is no.
    fn is_asked_after(self, time: Time, now: Time) -> bool {
        time < self.asked_at && self.asked_at <= now + CLOCK_SLACK
    }

    /// `new`, unless that was asked for earlier: a delayed answer must not shorten a pass.
    pub(super) fn or_later(self, new: Self, now: Time) -> Self {
        if self.is_asked_after(new.asked_at, now) { self } else { new }
    }
}

impl DeviceState {
    /// If an answer to a challenge of `asked_at` is late, the time of the challenge that is on record.
    fn later_challenge(&self, asked_at: Time, now: Time) -> Option<Time> {
        let recorded = self.validity?;
        // Challenges of the same millisecond have no known order, so a failure wins.
        let is_tied_with_failure = recorded.asked_at == asked_at && self.state == State::Untrusted;
        (recorded.is_asked_after(asked_at, now) || is_tied_with_failure).then_some(recorded.asked_at)
    }

    /// Whether another verifier has looked after the device since, so that not even a failure or a silence counts.
    pub(super) fn supersedes(&self, observation: &Observation, others: OtherVerifiers) -> bool {
        let OtherVerifiers::OnDatabase { leased_at } = others else { return false };
        let is_asked_after = |time: Time| self.validity.is_some_and(|recorded| time < recorded.asked_at);
        let had_lease = leased_at.is_some_and(|since| since <= observation.asked_at);
        match (observation.origin, &observation.outcome) {
            (Origin::Schedule, RoundOutcome::NoResponse(_)) => !had_lease,
            // If nobody has asked since, a former holder's evidence is still the latest, and it may be a failure.
            (Origin::Schedule, RoundOutcome::Token(_)) => !had_lease && is_asked_after(observation.asked_at),
            // A device may sign an old nonce long after it got it, so a pushed token counts from its arrival.
            (Origin::Caller, _) => is_asked_after(observation.seen_at + CLOCK_SLACK),
            (Origin::Operator, _) => false,
        }
    }

    /// When to take something that happened at `time` to have happened: a state never goes back in time.
    pub(super) fn effective_time(&self, time: Time, now: Time) -> Time {
        let recorded = [Some(self.since), self.validity.map(|validity| validity.seen_at)];
        recorded.into_iter().flatten().filter(|recorded| *recorded <= now + CLOCK_SLACK).fold(time, Time::max)
    }
}

impl Transition<'_> {
    /// Gives the validity with which a token goes on record, or refuses it because it is late.
    pub(super) fn check_order(
        &self,
        observation: &Observation,
        token: &ReceivedToken,
        validity: Validity,
        others: OtherVerifiers,
        now: Time,
    ) -> ControlFlow<ObservationResult, Validity> {
        let is_superseded = self.state.supersedes(observation, others);
        let later_challenge = self.state.later_challenge(observation.asked_at, now);
        if !is_superseded && later_challenge.is_none() {
            return ControlFlow::Continue(validity);
        }
        let rollback = self.state.rollback.as_known_at(observation.asked_at);
        let (verdict, _) = self.context.appraise(&token.evidence, Some(&rollback), now);
        let is_on_record = |stored| verdict.repeats(&self.context.appraise(stored, Some(&rollback), now).0);
        let is_new_failure = !verdict.status().is_pass() && !self.evidence.as_ref().is_some_and(is_on_record);
        match later_challenge {
            // A late failure replaces newer evidence, so it must earn no pass if a change of grounds makes it good.
            Some(asked_at) if !is_superseded && is_new_failure => {
                ControlFlow::Continue(Validity { asked_at, ..validity }.until(now))
            }
            _ => ControlFlow::Break(self.refuse(verdict, validity.expires_at)),
        }
    }

    /// The answer to a token that does not count. Its own verdict is not on record, so it gets a pass only if the one
    /// on record is no better, and then it gets that.
    fn refuse(&self, verdict: Verdict, expires_at: Time) -> ObservationResult {
        let on_record = &self.state;
        let reasons_on_record = if on_record.state == State::Unreachable { &[] } else { &on_record.reasons[..] };
        let shown = verdict.clone().with_reasons(reasons_on_record);
        let is_on_record = |own: &Reason| on_record.reasons.iter().any(|reason| reason.code() == own.code());
        let shared_pass =
            on_record.validity.filter(|_| on_record.state.is_pass() && verdict.reasons().iter().all(is_on_record));
        let summary_of = |state, reasons| AppraisalSummary {
            state,
            release: shown.release().map(String::from),
            reasons,
            coverage: shown.coverage(),
            expires_at,
        };
        let summary = if !shown.status().is_pass() {
            summary_of(State::Untrusted, shown.reasons().into())
        } else if let Some(pass) = shared_pass {
            on_record.summary(expires_at.min(pass.expires_at).min(verdict.next_review().unwrap_or(Time::NEVER)))
        } else {
            let reason = ReasonCode::NoEvidence.because("evidence for a later nonce is on record; try again");
            summary_of(State::Unreachable, vec![reason])
        };
        let own = ObservationResult::new(RecordEffect::Refused, Some(verdict), summary);
        ObservationResult { verdict: Some(shown.into()), ..own }
    }
}
