//! The one place where a device's state is decided.
//!
//! A state is a function of the stored evidence and of what is enrolled and approved. Whatever changes one of those
//! settles the states in the same transaction, so no reader sees a state that rests on withdrawn grounds.

use std::cell::RefCell;

use anyhow::Result;
use avow_host::binary::Hex;

use super::{Report, history};
use crate::appraisal::{Appraiser, Case, Freshness, Receipts, Subject, revoked_device};
use crate::model::{Enrolment, Event, EventKind, Memory, ReasonCode, State, Status, Verdict};
use crate::protocol::nonce::Nonces;
use crate::store::{CLOCK_SLACK, DeviceId, Dossier, Evidence, Pass, Transaction};
use crate::time::Time;

pub(crate) struct Ledger<'a> {
    pub(crate) store: &'a Transaction<'a>,
    nonces: &'a Nonces,
    pub(crate) now: Time,
    /// Read when it is first needed.
    appraiser: Option<Appraiser>,
    /// The devices that have got a change, and those that have got a reboot.
    logged: [Vec<DeviceId>; 2],
    /// The changes of state that have been made.
    pub(crate) transitions: Vec<Event>,
    /// The devices whose evidence was not taken, since that of a later challenge is on record.
    pub(crate) passed_over: Vec<DeviceId>,
}

pub(crate) fn load_appraiser(store: &Transaction<'_>) -> Result<Appraiser> {
    store.releases()?.into_iter().fold(Appraiser::default(), Appraiser::with_release).with_policy(&store.policy()?)
}

impl<'a> Ledger<'a> {
    pub(super) fn new(store: &'a Transaction<'a>, nonces: &'a Nonces, now: Time) -> Self {
        Self {
            store,
            nonces,
            now,
            appraiser: None,
            logged: Default::default(),
            transitions: Vec::new(),
            passed_over: Vec::new(),
        }
    }

    /// Records the outcome of a round. Returns the verdict on the device's stored evidence.
    pub(crate) fn record(&mut self, id: DeviceId, report: &Report) -> Result<Option<Verdict>> {
        let Some(device) = self.store.device(id)? else { return Ok(None) };
        let before = self.store.dossier(id)?;
        let mut dossier = before.clone();
        match report {
            Report::Silence(trouble, _) => (dossier.trouble, dossier.fingerprint) = (Some(trouble.clone()), None),
            Report::Evidence(evidence, sighting, source) => {
                // A device could hold back a good answer until a later challenge has found it out.
                let later = before
                    .pass
                    .map(|pass| pass.asked_at)
                    .filter(|asked| sighting.pass.asked_at < *asked && *asked <= self.now + CLOCK_SLACK);
                if later.is_none() || self.judge(&device, evidence, None)?.status == Status::Untrusted {
                    self.store.put_evidence(id, evidence)?;
                    dossier.pass = Some(Pass { asked_at: later.unwrap_or(sighting.pass.asked_at), ..sighting.pass });
                    (dossier.trouble, dossier.fingerprint) = (None, Some(sighting.fingerprint));
                    dossier.source = source.map(|source| source.to_string());
                } else {
                    self.passed_over.push(id);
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

    pub(crate) fn reconsider_all(&mut self, ids: &[DeviceId]) -> Result<()> {
        self.store.with_each(ids, |id| self.reconsider(id).map(drop))
    }

    /// Follows the dates that have passed.
    pub(super) fn review_due(&mut self) -> Result<()> {
        self.reconsider_all(&self.store.due_for_review(self.now)?)
    }

    /// Follows a change to the releases of `model`, or with no model, to the policy.
    pub(crate) fn reconsider_model(&mut self, model: Option<&str>) -> Result<()> {
        self.appraiser = None;
        self.reconsider_all(&self.store.devices_judged_by(model)?)
    }

    pub(super) fn appraiser(&mut self) -> Result<&Appraiser> {
        Ok(match &mut self.appraiser {
            Some(appraiser) => appraiser,
            unread => unread.insert(load_appraiser(self.store)?),
        })
    }

    pub(crate) fn judge(
        &mut self,
        device: &Enrolment,
        evidence: &Evidence,
        memory: Option<&Memory>,
    ) -> Result<Verdict> {
        let (freshness, now) = (Freshness::Sent(&evidence.nonce, self.nonces), self.now);
        Ok(self.appraiser()?.examine(&Case {
            receipts: Some(&Receipts(RefCell::new(evidence.receipts.clone()))),
            memory,
            now,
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
        let verdict =
            evidence.as_ref().map(|evidence| self.judge(device, evidence, Some(&dossier.memory))).transpose()?;
        let mut has_rebooted = false;
        if let Some(verdict) = &verdict {
            has_rebooted = dossier.memory.learn_boot(verdict);
            dossier.memory.learn(verdict);
            (dossier.release, dossier.releases) = (verdict.release.clone(), verdict.releases());
            (dossier.coverage, dossier.review_at) = (verdict.coverage, verdict.next_review());
        }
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
        // Readers have seen a pass end while nothing was written, so the history must show that too.
        let mut last = before.clone();
        if dossier.state != State::Unreachable {
            last.expire(self.now);
        }
        if last.state != before.state {
            self.log(id, history::event(EventKind::State, last.since, device, before.state, &last), None)?;
        }
        let has_changed = dossier.state != last.state;
        dossier.since = if has_changed || last.since > self.now + CLOCK_SLACK { self.now } else { last.since };
        let grounds = evidence.as_ref().filter(|_| dossier.state != State::Unreachable);
        let has_news = grounds.is_some() && (&dossier.release, &dossier.reasons) != (&last.release, &last.reasons);
        let kind = if has_changed { Some(EventKind::State) } else { has_news.then_some(EventKind::Update) };
        for kind in has_rebooted.then_some(EventKind::Reboot).into_iter().chain(kind) {
            self.log(id, history::event(kind, self.now, device, last.state, &dossier), grounds)?;
        }
        if dossier != *before {
            self.store.put_dossier(id, &dossier)?;
        }
        Ok(verdict)
    }

    /// Lets each device that has got an event keep `count` like it.
    pub(super) fn trim_histories(self, count: u32) -> Result<()> {
        for (devices, of_reboots) in self.logged.iter().zip([false, true]).filter(|(devices, _)| !devices.is_empty()) {
            self.store.trim_histories(devices, of_reboots, count, self.store.last_delivered()?)?;
        }
        Ok(())
    }

    /// Stores an event, with the evidence behind it.
    pub(super) fn log(&mut self, id: DeviceId, mut event: Event, evidence: Option<&Evidence>) -> Result<()> {
        event.nonce = evidence.map(|evidence| Hex(evidence.nonce.clone()));
        self.store.add_event(id, &event, evidence.map(|evidence| &evidence.token[..]))?;
        self.logged[usize::from(event.kind == EventKind::Reboot)].push(id);
        self.transitions.extend((event.kind == EventKind::State).then_some(event));
        Ok(())
    }
}
