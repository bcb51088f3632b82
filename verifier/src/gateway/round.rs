//! From one challenge to what is recorded of it.

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::{Gateway, PASS_INTERVALS, Setback, find_device, load_appraiser, lock};
use crate::appraisal::{Anchor, Appraiser, Case, Claimed, Freshness, Receipts, Subject};
use crate::cluster::ask_through_site;
use crate::meter::Meter;
use crate::model::{Enrolment, Memory, Reason, ReasonCode, Status, Verdict};
use crate::nonce::{Nonce, Nonces};
use crate::pull::{self, Answer, Target};
use crate::store::{DeviceId, Errand, Evidence, Pass, Sighting};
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

impl Gateway {
    /// Challenges the device with this name or instance ID now, and records the outcome. It needs a tokio runtime.
    pub async fn challenge(&mut self, device: &str) -> Result<Verdict> {
        let round = self.ask(device).await?;
        self.conclude(round)
    }

    /// Records a round that an operator asked for.
    pub(crate) fn conclude(&mut self, round: Round) -> Result<Verdict> {
        self.store.ensure_in_service()?;
        let appraiser = self.store.read(load_appraiser)?;
        let (id, enrolment) = (round.id, round.device.clone());
        let interval = self.interval_in_force()?;
        let report = round.assess(&appraiser, &self.nonces, interval, Receipts::default(), &self.meter);
        // A running daemon clears the mark itself.
        let makes_up = self.setbacks.need_making_up() && !lock::is_held(&self.dir);
        let mut is_removed = false;
        let recorded = self.change(Time::now, |ledger| {
            is_removed = ledger.store.device(id)?.is_none();
            ensure!(!is_removed, "{} has just been removed", enrolment.name);
            if makes_up {
                ledger.store.end_passes(ledger.now)?;
            }
            ledger.store.announce(id)?;
            let Report::Silence(trouble, _) = &report else {
                return ledger.record(id, &report)?.context("the store lost the evidence");
            };
            // The operator is told "unreachable", and `status` should not contradict that.
            ledger.end_pass(id)?;
            ledger.record(id, &report)?;
            let (device, instance_id) = (Some(enrolment.name.clone()), Some(enrolment.instance_id.0.clone()));
            Ok(Verdict { device, instance_id, ..Verdict::unreachable(trouble) })
        });
        match recorded {
            Ok(_) if makes_up => self.setbacks.clear_all(),
            Err(_) if !is_removed => self.setbacks.note(Setback::Lost),
            _ => {}
        }
        recorded
    }

    /// Runs one round, and records nothing.
    pub(crate) async fn ask(&mut self, device: &str) -> Result<Round> {
        let (id, device) = self.store.read(|view| find_device(view, device))?;
        let target = Target::of(&device, Time::now()).with_context(|| {
            format!(
                "{0} has no address; if it does not push, set one with `avow-verifier device set {0} --address URI`",
                device.name
            )
        })?;
        let (nonce, asked_at) = (self.nonces.make(&mut rand::rng()), Time::now());
        let timeout = self.config.timeout.unwrap_or(pull::MANUAL_TIMEOUT);
        let answer =
            match device.site.as_ref().filter(|site| self.store.is_shared() && !self.config.sites.contains(site)) {
                Some(site) => ask_through_site(&mut self.store, site, Errand { device: id, nonce, timeout }).await?,
                None => target.ask(&nonce, timeout).await,
            };
        Ok(Round { id, device: device.into(), nonce, asked_at, ended_at: Time::now(), answer })
    }

    /// The enrolled device that a token names, and what is remembered of it.
    pub(crate) fn author_of(&mut self, token: &[u8]) -> Result<Result<(Enrolment, Memory), Reason>> {
        let claimed = match Claimed::by(token) {
            Ok(claimed) => claimed,
            Err(reason) => return Ok(Err(reason)),
        };
        self.store.read(|view| {
            for wanted in claimed.candidates() {
                let Some((id, root)) = view.device_with(wanted)? else { continue };
                if let Some(part) = root.with_submodules().into_iter().find(|part| part.has_instance_id(wanted)) {
                    return Ok(Ok((
                        Enrolment { revoked: part.revoked || root.revoked, ..part.clone() },
                        view.dossier(id)?.memory,
                    )));
                }
            }
            let reason =
                ReasonCode::UnknownDevice.because("the token names no enrolled device; enrol it, or pass --key");
            Ok(Err(claimed.candidates().last().map(hex::encode).into_iter().fold(reason, Reason::seeing)))
        })
    }

    /// Judges a token by the enrolled device that it names, and records nothing.
    pub(crate) fn examine(&mut self, appraiser: &Appraiser, token: &[u8], freshness: Freshness<'_>) -> Result<Verdict> {
        Ok(match self.author_of(token)? {
            Ok((device, memory)) => {
                let watermark =
                    if let Freshness::Given(nonce) = freshness { reference_watermark(&device, nonce) } else { None };
                let case = Case::new(Subject::Device(&device), token, freshness, Time::now());
                appraiser.examine(&Case { memory: Some(&memory), watermark: watermark.as_deref(), ..case })
            }
            Err(unknown) => {
                // With no key, this still finds a token that is unprotected.
                let keyless =
                    appraiser.examine(&Case::new(Subject::Keys(&Anchor::default()), token, freshness, Time::now()));
                let unprotected = keyless.reasons.into_iter().filter(|reason| reason.code() == ReasonCode::Unprotected);
                let instance_id = Claimed::by(token).unwrap_or_default().instance_id;
                Verdict { instance_id, ..Verdict::untrusted(unprotected.chain([unknown]).collect()) }
            }
        })
    }
}
