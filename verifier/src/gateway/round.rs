//! From one challenge to what is recorded of it.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use avow_proto::cbor::Item;

use super::{Gateway, find_device, load_appraiser};
use crate::appraisal::{Appraiser, Case, Freshness, Receipts, Subject, claimed_instance_id};
use crate::model::{Enrolment, Reason, ReasonCode, Verdict};
use crate::nonce::{Nonce, Nonces};
use crate::pull::{self, Answer};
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
    Evidence(Evidence, Sighting),
    Silence(String),
}

impl Round {
    /// Appraises the answer. This is the costly part of a round, and needs no store.
    pub(crate) fn assess(self, appraiser: &Appraiser, nonces: &Nonces, lifetime: Duration) -> Report {
        let token = match self.answer {
            Ok(token) => token,
            Err(trouble) => return Report::Silence(trouble),
        };
        let receipts = Receipts::default();
        let freshness = Freshness::Sent(&self.nonce, nonces);
        let case = Case { subject: Subject::Device(&self.device), token: &token, freshness, receipts: Some(&receipts) };
        let verdict = appraiser.examine(&case, self.ended_at);
        let pass = Pass { asked_at: self.asked_at, seen_at: self.ended_at, expires_at: self.asked_at + lifetime };
        let sighting = Sighting { fingerprint: fingerprint(&verdict), pass };
        let evidence = Evidence { token, nonce: self.nonce.into(), receipts: receipts.0.into_inner() };
        Report::Evidence(evidence, sighting)
    }
}

/// Equal for two tokens if they got the same verdict and differ only in their nonce, so that either can stand for both
/// when releases change. It is compared within one run of the daemon, so the hash function may change.
fn fingerprint(verdict: &Verdict) -> i64 {
    let mut hasher = DefaultHasher::new();
    (verdict.status, &verdict.release, &verdict.reasons).hash(&mut hasher);
    verdict.notes.iter().for_each(|note| note.code().hash(&mut hasher));
    let claims = verdict.payload.as_deref().and_then(|payload| Item::parse(payload).ok()?.0.entries());
    for (key, value) in claims.into_iter().flatten().filter(|(key, _)| !matches!(key.int(), Some(10 | -75008))) {
        (key.encoded(), value.encoded()).hash(&mut hasher);
    }
    hasher.finish() as i64
}

impl Gateway {
    /// Challenges the device with this name or instance ID now, and records the outcome. It needs a tokio runtime.
    pub async fn challenge(&mut self, device: &str) -> Result<Verdict> {
        let round = self.ask(device).await?;
        self.conclude(round)
    }

    /// Records a round that an operator asked for.
    pub(crate) fn conclude(&mut self, round: Round) -> Result<Verdict> {
        let appraiser = self.store.read(load_appraiser)?;
        let (id, enrolment) = (round.id, round.device.clone());
        let report = round.assess(&appraiser, &self.nonces.clone(), self.pass_lifetime()?);
        self.change(Time::now(), |ledger| {
            ledger.store.device(id)?.with_context(|| format!("{} has just been removed", enrolment.name))?;
            ledger.store.announce(id)?;
            let Report::Silence(trouble) = &report else {
                return ledger.record(id, &report)?.context("the store lost the evidence");
            };
            // The operator is told "unreachable", and `status` should not contradict that.
            ledger.end_pass(id)?;
            ledger.record(id, &report)?;
            let (device, instance_id) = (Some(enrolment.name.clone()), Some(enrolment.instance_id.0.clone()));
            Ok(Verdict { device, instance_id, ..Verdict::unreachable(trouble) })
        })
    }

    /// Runs one round, and records nothing.
    pub(crate) async fn ask(&mut self, device: &str) -> Result<Round> {
        let (id, device) = self.store.read(|view| find_device(view, device))?;
        let address = device.address.as_ref().with_context(|| {
            format!("{0} has no address; set one with `avow-verifier device set {0} --address URI`", device.name)
        })?;
        let (nonce, asked_at) = (self.nonces.make(&mut rand::rng()), Time::now());
        let answer = pull::ask(address, &nonce, self.config.timeout.unwrap_or(pull::MANUAL_TIMEOUT)).await;
        Ok(Round { id, device: device.into(), nonce, asked_at, ended_at: Time::now(), answer })
    }

    /// The enrolled device that a token names.
    pub(crate) fn author_of(&mut self, token: &[u8]) -> Result<Result<Enrolment, Reason>> {
        let unknown = |why: &str| ReasonCode::UnknownDevice.because(format!("{why}; enrol the device, or pass --key"));
        Ok(match claimed_instance_id(token) {
            Ok(Some(id)) => (self.store.read(|view| view.device_with(&id))?.map(|(_, device)| device))
                .ok_or_else(|| unknown("no enrolled device has the token's instance ID").seeing(hex::encode(&id))),
            Ok(None) => Err(unknown("the token has no instance ID")),
            Err(reason) => Err(reason),
        })
    }
}
