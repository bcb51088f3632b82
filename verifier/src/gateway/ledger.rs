//! The one place where a device's state is decided.
//!
//! A state is a function of the stored evidence and of what is enrolled and approved. Whatever changes one of those
//! settles the states in the same transaction, so no reader sees a state that rests on withdrawn grounds.

use std::cell::RefCell;

use anyhow::Result;

use super::Report;
use crate::appraisal::{Appraiser, Case, Freshness, Receipts, Subject, revoked_device};
use crate::model::{Enrolment, Memory, Reason, ReasonCode, State, Status, Verdict};
use crate::nonce::Nonces;
use crate::store::{DeviceId, Dossier, Evidence, Pass, Transaction};
use crate::time::Time;

pub(crate) struct Ledger<'a> {
    pub(crate) store: &'a Transaction<'a>,
    nonces: &'a Nonces,
    pub(crate) now: Time,
    /// Read when it is first needed.
    appraiser: Option<Appraiser>,
    pub(crate) transitions: Vec<Transition>,
}

/// A change of state.
pub(crate) struct Transition {
    pub(crate) device: String,
    pub(crate) state: State,
    pub(crate) reasons: Vec<Reason>,
}

pub(crate) fn load_appraiser(store: &Transaction<'_>) -> Result<Appraiser> {
    store.releases()?.into_iter().fold(Appraiser::default(), Appraiser::with_release).with_policy(&store.policy()?)
}

impl<'a> Ledger<'a> {
    pub(super) fn new(store: &'a Transaction<'a>, nonces: &'a Nonces, now: Time) -> Self {
        Self { store, nonces, now, appraiser: None, transitions: Vec::new() }
    }

    /// Records the outcome of a round. Returns the verdict on the device's stored evidence.
    pub(crate) fn record(&mut self, id: DeviceId, report: &Report) -> Result<Option<Verdict>> {
        let Some(device) = self.store.device(id)? else { return Ok(None) };
        let before = self.store.dossier(id)?;
        let mut dossier = before.clone();
        match report {
            Report::Silence(trouble) => (dossier.trouble, dossier.fingerprint) = (Some(trouble.clone()), None),
            Report::Evidence(evidence, sighting) => {
                // A device could hold back a good answer until a later challenge has found it out.
                let later = before
                    .pass
                    .map(|pass| pass.asked_at)
                    .filter(|asked| sighting.pass.asked_at < *asked && *asked <= self.now);
                if later.is_none() || self.judge(&device, evidence, None)?.status == Status::Untrusted {
                    self.store.put_evidence(id, evidence)?;
                    dossier.pass = Some(Pass { asked_at: later.unwrap_or(sighting.pass.asked_at), ..sighting.pass });
                    (dossier.trouble, dossier.fingerprint) = (None, Some(sighting.fingerprint));
                }
            }
        }
        self.settle(id, &device, &before, dossier)
    }

    /// Ends the device's pass now, if it has one.
    pub(super) fn end_pass(&mut self, id: DeviceId) -> Result<()> {
        let mut dossier = self.store.dossier(id)?;
        dossier.pass.iter_mut().for_each(|pass| pass.expires_at = pass.expires_at.min(self.now));
        self.store.put_dossier(id, &dossier)
    }

    /// Judges the stored evidence again. It does not become fresher.
    pub(crate) fn reconsider(&mut self, id: DeviceId) -> Result<Option<Verdict>> {
        let Some(device) = self.store.device(id)? else { return Ok(None) };
        let dossier = self.store.dossier(id)?;
        self.settle(id, &device, &dossier, dossier.clone())
    }

    /// Follows a change to the releases of `model`, or with no model, to the policy.
    pub(super) fn reconsider_model(&mut self, model: Option<&str>) -> Result<()> {
        self.appraiser = None;
        self.store.devices_judged_by(model)?.into_iter().try_for_each(|id| self.reconsider(id).map(drop))
    }

    pub(crate) fn judge(
        &mut self,
        device: &Enrolment,
        evidence: &Evidence,
        memory: Option<&Memory>,
    ) -> Result<Verdict> {
        let appraiser = match &mut self.appraiser {
            Some(appraiser) => appraiser,
            unread => unread.insert(load_appraiser(self.store)?),
        };
        let freshness = Freshness::Sent(&evidence.nonce, self.nonces);
        Ok(appraiser.examine(&Case {
            receipts: Some(&Receipts(RefCell::new(evidence.receipts.clone()))),
            memory,
            watermark: evidence.watermark.as_deref(),
            ..Case::new(Subject::Device(device), &evidence.token, freshness, evidence.received_at)
        }))
    }

    fn settle(
        &mut self,
        id: DeviceId,
        device: &Enrolment,
        before: &Dossier,
        mut dossier: Dossier,
    ) -> Result<Option<Verdict>> {
        let evidence = self.store.evidence(id)?;
        let verdict = evidence.map(|evidence| self.judge(device, &evidence, Some(&dossier.memory))).transpose()?;
        verdict.iter().for_each(|verdict| dossier.memory.learn(verdict));
        dossier.release = verdict.as_ref().and_then(|verdict| verdict.release.clone());
        (dossier.state, dossier.reasons) = match (&verdict, &dossier.trouble) {
            (Some(verdict), _) => {
                let state = match verdict.status {
                    Status::Trusted => State::Trusted,
                    Status::Warning => State::Warning,
                    _ => State::Untrusted,
                };
                (state, verdict.reasons.clone())
            }
            (None, _) if device.revoked => (State::Untrusted, vec![revoked_device()]),
            (None, Some(trouble)) => (State::Unreachable, vec![ReasonCode::NoEvidence.because(trouble)]),
            (None, None) => (State::Pending, Vec::new()),
        };
        dossier.expire(self.now);
        if dossier.state == before.state {
            dossier.since = before.since;
        } else {
            dossier.since = self.now;
            let (state, reasons) = (dossier.state, dossier.reasons.clone());
            self.transitions.push(Transition { device: device.name.clone(), state, reasons });
        }
        if dossier != *before {
            self.store.put_dossier(id, &dossier)?;
        }
        Ok(verdict)
    }
}
