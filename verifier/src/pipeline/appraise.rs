//! The first appraisal of a token. It checks the signature, which is most of a round's cost, and needs no store.
//!
//! Its verdict is provisional. The one that counts is made in the transaction that stores it.

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use avow_appraisal::envelope::UnverifiedIdentity;
use avow_appraisal::freshness::{Freshness, replay};
use avow_appraisal::input::{AppraisalInput, ExpectedAttester, TrustAnchor};
use avow_appraisal::nonce::{Nonce, NonceKey};
use avow_appraisal::rollback::RollbackState;
use avow_appraisal::time::Time;
use avow_appraisal::{Appraiser, Reason, ReasonCode, Verdict};

use super::{Outcome, PendingWrite};
use crate::fleet::Gateway;
use crate::metrics::Metrics;
use crate::model::{Answer, DeviceId, Enrolment, State};
use crate::state::{
    AppraisalContext, Evidence, Observation, Origin, ReceivedToken, RoundOutcome, Validity, pass_lifetime,
};

/// How evidence has come.
#[derive(Clone)]
pub(super) enum Channel {
    Schedule,
    Operator,
    Push {
        source: IpAddr,
        /// The nonce and its time of issue, if it is yet to be spent in a shared database.
        shared_nonce: Option<(Time, Nonce)>,
    },
    Session,
    /// A session whose caller chose the nonce. The token may be of any age, so it is never recorded.
    CallersNonce(Box<RollbackState>),
}

/// One round of an enrolled device: a nonce, and what came back.
#[derive(Clone)]
pub(crate) struct Submission {
    id: DeviceId,
    device: Arc<Enrolment>,
    channel: Channel,
    nonce: Vec<u8>,
    asked_at: Time,
    ended_at: Time,
    answer: Answer,
    pub(super) signatures: Vec<u8>,
    /// None until the device's reference command has been run, and then what that made of the nonce.
    watermark: Option<Option<Vec<u8>>>,
    /// Whether the token has failed a check other than that of its watermark.
    fails_anyway: bool,
}

impl Submission {
    pub(super) fn new(
        id: DeviceId,
        device: Arc<Enrolment>,
        channel: Channel,
        nonce: Vec<u8>,
        asked_at: Time,
        ended_at: Time,
        answer: Answer,
    ) -> Self {
        Self {
            id,
            device,
            channel,
            nonce,
            asked_at,
            ended_at,
            answer,
            signatures: Vec::new(),
            watermark: None,
            fails_anyway: false,
        }
    }

    /// The end of one of the daemon's challenges.
    pub(crate) fn scheduled(
        id: DeviceId,
        device: Arc<Enrolment>,
        nonce: Nonce,
        asked_at: Time,
        ended_at: Time,
        answer: Answer,
    ) -> Self {
        Self::new(id, device, Channel::Schedule, nonce.into(), asked_at, ended_at, answer)
    }

    /// The end of a challenge that an operator has asked for.
    pub(crate) fn manual(
        id: DeviceId,
        device: Arc<Enrolment>,
        nonce: Nonce,
        asked_at: Time,
        ended_at: Time,
        answer: Answer,
    ) -> Self {
        Self::new(id, device, Channel::Operator, nonce.into(), asked_at, ended_at, answer)
    }

    pub(crate) fn nonce(&self) -> &[u8] {
        &self.nonce
    }

    pub(crate) fn answer(&self) -> &Answer {
        &self.answer
    }

    pub(crate) fn id(&self) -> DeviceId {
        self.id
    }

    pub(crate) fn watermark_program(&self) -> &str {
        self.device.watermark_command().map_or("", |command| command.program())
    }

    /// For when the command cannot be run. A token that fails anyway still counts, and any other is like no answer.
    pub(crate) fn without_reference_watermark(self) -> Self {
        if self.fails_anyway {
            return Self { watermark: Some(None), ..self };
        }
        Self { answer: Err("the verifier's watermark command cannot keep up".into()), ..self }
    }

    /// Runs the device's reference command, which may take seconds.
    pub(crate) fn with_reference_watermark(self) -> Self {
        Self { watermark: Some(reference_watermark(&self.device, &self.nonce)), ..self }
    }

    fn origin(&self) -> Origin {
        match self.channel {
            Channel::Schedule => Origin::Schedule,
            Channel::Operator => Origin::Operator,
            Channel::Push { .. } | Channel::Session | Channel::CallersNonce(_) => Origin::Caller,
        }
    }

    fn observed(self, outcome: RoundOutcome) -> Appraisal {
        let observation =
            Observation { origin: self.origin(), asked_at: self.asked_at, seen_at: self.ended_at, outcome };
        let shared_nonce = if let Channel::Push { shared_nonce, .. } = self.channel { shared_nonce } else { None };
        Appraisal::PendingWrite(PendingWrite {
            id: self.id,
            device: self.device,
            observation,
            shared_nonce,
            reply: None,
        })
    }
}

/// What is to become of a submission.
pub(crate) enum Appraisal {
    /// Commit it.
    PendingWrite(PendingWrite),
    /// The device has signed the nonce. Run its reference command, and appraise it again.
    NeedsWatermark(Submission),
    /// It is for a nonce that its caller chose, and changes no state.
    Unrecorded(Outcome),
    /// A caller has not shown fresh evidence of the device, and is told nothing about it.
    Refused(Reason),
}

/// Makes the first appraisal, on any thread.
#[derive(Clone)]
pub(crate) struct FirstAppraiser {
    nonce_key: NonceKey,
    interval: Duration,
    metrics: Arc<Metrics>,
}

impl FirstAppraiser {
    pub(crate) fn new(gateway: &Gateway, interval: Duration) -> Self {
        Self { nonce_key: gateway.nonce_key().clone(), interval, metrics: gateway.metrics().clone() }
    }

    /// Failures and silences are counted here. Whether a token passes is known, and counted, only when it is committed.
    pub(crate) fn appraise(&self, mut submission: Submission, appraiser: &Appraiser) -> Appraisal {
        let token = match &submission.answer {
            Ok(token) => token.clone(),
            Err(cause) => {
                self.metrics.count_round(State::Unreachable, &[ReasonCode::NoEvidence.because("")]);
                let outcome = RoundOutcome::NoResponse(cause.clone());
                return submission.observed(outcome);
            }
        };
        let now = submission.ended_at;
        let mut evidence = Evidence {
            token,
            nonce: std::mem::take(&mut submission.nonce),
            received_at: now,
            signatures: std::mem::take(&mut submission.signatures),
            watermark: submission.watermark.clone().flatten(),
        };
        let rollback = if let Channel::CallersNonce(rollback) = &submission.channel { Some(&**rollback) } else { None };
        let context = AppraisalContext { device: &submission.device, appraiser, nonce_key: &self.nonce_key };
        let (verdict, signatures) = context.appraise(&evidence, rollback, now);
        evidence.signatures = signatures;
        let own_interval = submission.device.own_interval();
        let validity = Validity::new(submission.asked_at, now, pass_lifetime(own_interval, self.interval));

        if submission.origin() == Origin::Caller
            && let Err(reason) = self.check_caller(&submission.channel, &verdict, &evidence.nonce, validity)
        {
            return Appraisal::Refused(reason);
        }
        if verdict.is_fresh() && submission.watermark.is_none() && submission.device.watermark_command().is_some() {
            let is_other_failure = |code: ReasonCode| !code.is_warning() && code != ReasonCode::Watermark;
            return Appraisal::NeedsWatermark(Submission {
                fails_anyway: verdict.reasons().iter().any(|reason| is_other_failure(reason.code())),
                nonce: evidence.nonce,
                signatures: evidence.signatures,
                ..submission
            });
        }
        let source = match submission.channel {
            Channel::CallersNonce(_) => {
                return Appraisal::Unrecorded(Outcome::unrecorded(
                    &verdict,
                    Some(&evidence.nonce),
                    validity.expires_at,
                ));
            }
            Channel::Push { source, .. } => Some(source),
            Channel::Schedule => {
                self.metrics.note_round_trip(now - submission.asked_at);
                None
            }
            Channel::Operator | Channel::Session => None,
        };
        if !verdict.status().is_pass() {
            self.metrics.count_round(State::Untrusted, verdict.reasons());
        }
        let token = ReceivedToken::new(evidence, &verdict, own_interval, self.interval, source);
        submission.observed(RoundOutcome::Token(token))
    }

    /// Evidence that nobody has asked for counts only if the device has signed a fresh nonce.
    fn check_caller(
        &self,
        channel: &Channel,
        verdict: &Verdict,
        nonce: &[u8],
        validity: Validity,
    ) -> Result<(), Reason> {
        if !verdict.is_fresh() {
            // These reasons come from the enrolment, and are not for a stranger.
            let of_enrolment = [ReasonCode::RevokedDevice, ReasonCode::Expired, ReasonCode::FactoryCertificate];
            let of_token = verdict.reasons().iter().find(|reason| !of_enrolment.contains(&reason.code()));
            return Err(of_token.cloned().unwrap_or_else(|| ReasonCode::Malformed.because("the token cannot be read")));
        }
        // Naming the nonce of a token that was overheard in one of our rounds does not make it new.
        if matches!(channel, Channel::CallersNonce(_)) && self.nonce_key.is_ours(nonce) {
            return Err(replay());
        }
        if !validity.is_current(validity.seen_at) {
            return Err(ReasonCode::NonceExpired.because("the nonce is older than a pass lasts"));
        }
        Ok(())
    }
}

fn reference_watermark(device: &Enrolment, nonce: &[u8]) -> Option<Vec<u8>> {
    match device.watermark_command()?.watermark(Path::new("/"), nonce) {
        Ok(watermark) => Some(watermark),
        Err(error) => {
            tracing::error!(device = device.name, cause = format!("{error:#}"), "no reference watermark");
            None
        }
    }
}

/// Appraises a token by the enrolled device or submodule that it names. Nothing is recorded.
pub(crate) fn appraise_by_name(
    gateway: &mut Gateway,
    appraiser: &Appraiser,
    token: &[u8],
    freshness: Freshness<'_>,
) -> Result<Verdict> {
    let (device, rollback) = match gateway.look_up_token_or_submodule(token)? {
        Ok(found) => found,
        Err(unknown) => {
            // With no key, this still finds a token that is unprotected.
            let no_keys = TrustAnchor::default();
            let keyless = appraiser.appraise_input(&AppraisalInput::new(
                ExpectedAttester::Keys(&no_keys),
                token,
                freshness,
                gateway.now(),
            ));
            let unprotected = keyless.reasons().iter().filter(|reason| reason.code() == ReasonCode::Unprotected);
            let instance_id = UnverifiedIdentity::by(token).unwrap_or_default().instance_id;
            return Ok(Verdict::untrusted(unprotected.cloned().chain([unknown]).collect())
                .naming(None, instance_id.as_deref()));
        }
    };
    let attester = device.attester();
    let input = AppraisalInput {
        rollback: Some(&rollback),
        ..AppraisalInput::new(ExpectedAttester::Device(&attester), token, freshness, gateway.now())
    };
    let verdict = appraiser.appraise_input(&input);
    if let Freshness::Given(nonce) = freshness
        && verdict.is_fresh()
        && let Some(watermark) = reference_watermark(&device, nonce)
    {
        return Ok(appraiser.appraise_input(&AppraisalInput { watermark: Some(&watermark), ..input }));
    }
    Ok(verdict)
}
