//! What is known of each device's attestation.

use std::collections::HashMap;

use super::passes::read_pass;
use super::preloaded::refresh;
use super::tables::{EVIDENCE, FINDINGS, STANDINGS};
use super::transaction::Row;
use super::value::params;
use anyhow::{Context, Result};
use avow_host::binary::Hex;
use avow_host::config::choose;
use bytes::Bytes;

use super::{CLOCK_SLACK, DeviceId, Pass, Sighting, Transaction};
use crate::model::{Cause, Coverage, Memory, Reason, ReasonCode, Standing, State};
use crate::time::Time;

const NO_STATE: &str = "the store is damaged: a device has no state";

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Dossier {
    pub(crate) state: State,
    pub(crate) since: Time,
    pub(crate) release: Option<String>,
    pub(crate) reasons: Vec<Reason>,
    /// Why the latest round brought no evidence.
    pub(crate) trouble: Option<String>,
    /// Stands for the stored evidence and all that is equivalent to it.
    pub(crate) fingerprint: Option<i64>,
    pub(crate) pass: Option<Pass>,
    pub(crate) memory: Memory,
    pub(crate) coverage: Coverage,
    /// The model and release of the device and of each nested one.
    pub(crate) releases: Vec<(String, String)>,
    /// Where it last pushed evidence from.
    pub(crate) source: Option<String>,
    /// When a date will change the verdict on its evidence.
    pub(crate) review_at: Option<Time>,
}

impl Dossier {
    pub(crate) fn new(now: Time) -> Self {
        Self {
            state: State::Pending,
            since: now,
            release: None,
            reasons: Vec::new(),
            trouble: None,
            fingerprint: None,
            pass: None,
            memory: Memory::default(),
            coverage: Coverage::default(),
            releases: Vec::new(),
            source: None,
            review_at: None,
        }
    }

    /// Ends a pass that has run out. Readers apply this too, so a pass expires while no daemon runs.
    pub(crate) fn expire(&mut self, now: Time) {
        let Some(pass) = self.pass.filter(|pass| self.state.is_pass() && !pass.is_current(now)) else { return };
        let silence = || {
            format!(
                "no fresh evidence since {}: the device is silent or slow, or the verifier is stopped or overloaded",
                pass.seen_at
            )
        };
        self.reasons = vec![ReasonCode::NoEvidence.because(self.trouble.clone().unwrap_or_else(silence))];
        (self.state, self.since, self.fingerprint) = (State::Unreachable, pass.expires_at.min(now), None);
    }

    /// What its stored evidence has against it.
    pub(crate) fn objections(self) -> Vec<Reason> {
        if matches!(self.state, State::Untrusted | State::Warning) { self.reasons } else { Vec::new() }
    }

    /// What a reader is told. A date that has passed ends a pass, even before the evidence has been judged again.
    pub(crate) fn at(mut self, now: Time) -> Self {
        if let Some((pass, review_at)) = self.pass.as_mut().zip(self.review_at) {
            pass.expires_at = pass.expires_at.min(review_at);
        }
        self.expire(now);
        self
    }
}

/// What new evidence is held against.
pub(crate) struct Precedent {
    pub(crate) memory: Memory,
    /// The fingerprint and the pass, if the stored state rests on one.
    passed: Option<(i64, Pass)>,
}

impl Precedent {
    /// Whether the sighting changes nothing but the end of a pass, and that can wait for the store's next batch.
    pub(crate) fn is_renewed_by(&self, new: &Sighting) -> bool {
        self.passed.is_some_and(|(fingerprint, pass)| {
            fingerprint == new.fingerprint && !new.is_failure && pass.is_current(new.pass.seen_at + CLOCK_SLACK)
        })
    }
}

/// A token as it came, with the nonce that it had to carry.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Evidence {
    pub(crate) token: Bytes,
    pub(crate) nonce: Vec<u8>,
    pub(crate) received_at: Time,
    pub(crate) receipts: Vec<u8>,
    /// What the reference command made of the nonce.
    pub(crate) watermark: Option<Vec<u8>>,
}

macro_rules! select_dossiers {
    ($rest:literal) => {
        concat!(
            "SELECT state, since, release, reasons, trouble, fingerprint, asked_at, seen_at, expires_at, name,
             instance_id, model, memory, coverage, releases, source, review_at, id
             FROM devices JOIN standings ON standings.device = id JOIN findings ON findings.device = id ",
            $rest
        )
    };
}

fn read(row: &Row<'_>) -> Result<Dossier> {
    Ok(Dossier {
        state: choose(row.get_ref(0)?.as_str()?)?,
        since: row.get(1)?,
        release: row.get(2)?,
        reasons: row.document(3)?,
        trouble: row.get(4)?,
        fingerprint: row.get(5)?,
        pass: read_pass(row, 6)?,
        memory: row.document(12)?,
        coverage: row.document(13)?,
        releases: row.document(14)?,
        source: row.get(15)?,
        review_at: row.get(16)?,
    })
}

fn read_standing(row: &Row<'_>, now: Time) -> Result<Standing> {
    let dossier = read(row)?.at(now);
    Ok(Standing {
        name: row.get(9)?,
        state: dossier.state,
        instance_id: Hex(row.get(10)?),
        model: row.get(11)?,
        release: dossier.release,
        reasons: dossier.reasons,
        since: dossier.since,
        last_seen: dossier.pass.map(|pass| pass.seen_at),
        expires: dossier.pass.map(|pass| pass.expires_at).filter(|_| dossier.state.is_pass()),
    })
}

impl Transaction<'_> {
    pub(crate) fn dossier(&self, id: DeviceId) -> Result<Dossier> {
        let ahead = self.preloaded.borrow().dossiers.get(&id).cloned();
        ahead.map_or_else(|| self.first(select_dossiers!("WHERE id = ?1"), &[&id], read), Ok)?.context(NO_STATE)
    }

    /// Visits those of the devices that are there.
    pub(crate) fn dossiers_among(&self, ids: &[DeviceId], mut visit: impl FnMut(DeviceId, Dossier)) -> Result<()> {
        self.for_each_among(select_dossiers!("WHERE id = ?1"), ids, &[], |row| {
            visit(row.get(17)?, read(row)?);
            Ok(())
        })
    }

    pub(crate) fn precedent(&self, id: DeviceId) -> Result<Precedent> {
        let sql = "SELECT memory, CASE WHEN state IN ('trusted', 'warning') THEN fingerprint END,
                   asked_at, seen_at, expires_at FROM standings JOIN findings USING (device) WHERE device = ?1";
        let read = |row: &Row<'_>| {
            Ok(Precedent { memory: row.document(0)?, passed: row.get::<Option<i64>>(1)?.zip(read_pass(row, 2)?) })
        };
        self.first(sql, &[&id], read)?.context(NO_STATE)
    }

    pub(crate) fn fingerprint(&self, id: DeviceId) -> Result<Option<i64>> {
        self.value("SELECT fingerprint FROM standings WHERE device = ?1", &[&id])
    }

    pub(crate) fn put_dossier(&self, id: DeviceId, dossier: &Dossier) -> Result<()> {
        refresh(self.preloaded.borrow_mut().dossiers.get_mut(&id), dossier);
        let Dossier { since, release, trouble, fingerprint, source, review_at, .. } = dossier;
        let [asked, seen, expires] =
            dossier.pass.map_or([None; 3], |pass| [pass.asked_at, pass.seen_at, pass.expires_at].map(Some));
        let (state, causes) = (dossier.state.name(), Cause::list(&dossier.reasons));
        self.put(&STANDINGS, params![id, state, since, release, fingerprint, asked, seen, expires, causes])?;
        let (reasons, memory) = (serde_json::to_string(&dossier.reasons)?, serde_json::to_string(&dossier.memory)?);
        let (coverage, releases) =
            (serde_json::to_string(&dossier.coverage)?, serde_json::to_string(&dossier.releases)?);
        self.put(&FINDINGS, params![id, reasons, trouble, memory, coverage, releases, source, review_at])
    }

    /// The devices whose verdict a date has changed.
    pub(crate) fn due_for_review(&self, now: Time) -> Result<Vec<DeviceId>> {
        self.all("SELECT device FROM findings WHERE review_at <= ?1", &[&now], |row| row.get(0))
    }

    pub(crate) fn evidence(&self, id: DeviceId) -> Result<Option<Evidence>> {
        let mut found = self.preloaded.borrow().evidence.get(&id).cloned();
        if found.is_none() {
            self.evidence_among(&[id], |_, evidence| found = Some(Some(evidence)))?;
        }
        Ok(found.flatten())
    }

    pub(super) fn evidence_among(&self, ids: &[DeviceId], mut visit: impl FnMut(DeviceId, Evidence)) -> Result<()> {
        let sql = "SELECT device, token, nonce, received_at, receipts, watermark FROM evidence WHERE device = ?1";
        self.for_each_among(sql, ids, &[], |row| {
            let (token, nonce, received_at) = (row.get::<Vec<u8>>(1)?.into(), row.get(2)?, row.get(3)?);
            visit(row.get(0)?, Evidence { token, nonce, received_at, receipts: row.get(4)?, watermark: row.get(5)? });
            Ok(())
        })
    }

    pub(crate) fn put_evidence(&self, id: DeviceId, evidence: &Evidence) -> Result<()> {
        refresh(self.preloaded.borrow_mut().evidence.get_mut(&id), evidence);
        let Evidence { token, nonce, received_at, receipts, watermark } = evidence;
        self.put(&EVIDENCE, params![id, &token[..], nonce, received_at, receipts, watermark])
    }

    pub(crate) fn standing(&self, id: DeviceId, now: Time) -> Result<Standing> {
        self.standings_of(&[id], now)?.pop().context(NO_STATE)
    }

    /// In the order of `ids`.
    pub(crate) fn standings_of(&self, ids: &[DeviceId], now: Time) -> Result<Vec<Standing>> {
        let mut found = HashMap::new();
        self.for_each_among(select_dossiers!("WHERE id = ?1"), ids, &[], |row| {
            found.insert(row.get::<DeviceId>(17)?, read_standing(row, now)?);
            Ok(())
        })?;
        ids.iter().map(|id| found.remove(id).context(NO_STATE)).collect()
    }

    /// Every device's standing, by name.
    pub(crate) fn standings(&self, now: Time) -> Result<Vec<Standing>> {
        self.all(select_dossiers!("ORDER BY name"), &[], |row| read_standing(row, now))
    }
}
