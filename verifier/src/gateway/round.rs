//! From one challenge to what is recorded of it.

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::PASS_INTERVALS;
use crate::appraisal::{Appraiser, Case, Freshness, Receipts, Subject};
use crate::meter::Meter;
use crate::model::{Enrolment, Reason, ReasonCode, Status, Verdict};
use crate::protocol::nonce::{Nonce, Nonces};
use crate::protocol::pull::Answer;
use crate::store::{DeviceId, Evidence, Pass, Sighting};
use crate::time::Time;

/// A challenge that has ended.
#[derive(Clone)]
pub(crate) struct Round {
    pub(crate) id: DeviceId,
    pub(crate) device: Arc<Enrolment>,
    pub(crate) nonce: Nonce,
    pub(crate) asked_at: Time,
    pub(crate) ended_at: Time,
    pub(crate) answer: Answer,
}

/// A round whose signature work is done.
pub(crate) enum Report {
    /// With the address that pushed it.
    Evidence(Evidence, Sighting, Option<IpAddr>),
    /// Why no evidence came, and when it was asked for.
    Silence(String, Time),
}

impl Report {
    pub(super) fn of(verdict: &Verdict, evidence: Evidence, pass: Pass) -> Self {
        let (fingerprint, is_failure) = (verdict.fingerprint(), verdict.status == Status::Untrusted);
        let (has_reasons, is_unread) = (!verdict.reasons.is_empty(), is_failure && verdict.has_unread_part());
        Self::Evidence(evidence, Sighting { fingerprint, is_failure, has_reasons, is_unread, pass }, None)
    }

    /// Whether it is evidence with a failure or a warning.
    pub(crate) fn has_reasons(&self) -> bool {
        matches!(self, Self::Evidence(_, sighting, _) if sighting.has_reasons)
    }
}

pub(crate) fn pass_for(device: &Enrolment, [asked_at, seen_at]: [Time; 2], interval: Duration) -> Pass {
    Pass { asked_at, seen_at, expires_at: asked_at + device.interval_or(interval) * PASS_INTERVALS }
}

/// For a nonce that a device has fetched: the refusal, if the pass that counts from then is over already.
pub(crate) fn staleness(pass: Pass) -> Option<Reason> {
    (pass.expires_at <= pass.seen_at).then(|| ReasonCode::NonceExpired.because("the nonce is older than a pass lasts"))
}

impl Round {
    /// Appraises the answer. This is the costly part of a round, and needs no store.
    pub(crate) fn assess(
        self,
        appraiser: &Appraiser,
        nonces: &Nonces,
        interval: Duration,
        receipts: Receipts,
        meter: &Meter,
    ) -> Report {
        let token = match self.answer {
            Ok(token) => token,
            Err(trouble) => {
                meter.count_round(Status::Unreachable, &[ReasonCode::NoEvidence.because("")]);
                return Report::Silence(trouble, self.asked_at);
            }
        };
        let freshness = Freshness::Sent(&self.nonce, nonces);
        let watermark = reference_watermark(&self.device, &self.nonce);
        let case = Case::new(Subject::Device(&self.device), &token, freshness, self.ended_at);
        let verdict = appraiser.examine(&Case { receipts: Some(&receipts), watermark: watermark.as_deref(), ..case });
        meter.count_round(verdict.status, &verdict.reasons);
        let evidence = Evidence {
            token,
            nonce: self.nonce.into(),
            received_at: self.ended_at,
            receipts: receipts.0.into_inner(),
            watermark,
        };
        Report::of(&verdict, evidence, pass_for(&self.device, [self.asked_at, self.ended_at], interval))
    }
}

/// Runs the device's reference command, if it has one. That is I/O, so it comes before the appraisal.
pub(crate) fn reference_watermark(device: &Enrolment, nonce: &[u8]) -> Option<Vec<u8>> {
    let outcome = device.watermark_command()?.watermark(Path::new("/"), nonce);
    outcome.inspect_err(|error| tracing::error!("no reference watermark for {}: {error:#}", device.name)).ok()
}
