//! Each device's state and its last evidence.

use std::collections::HashMap;

use anyhow::{Context, Result};
use avow_appraisal::time::Time;
use avow_host::binary::Hex;
use avow_host::config::choose;

use super::Transaction;
use super::passes::read_validity;
use super::preloaded::refresh;
use super::staging::is_enrolled;
use super::tables::{EVIDENCE, FINDINGS, STANDINGS};
use super::transaction::Row;
use super::value::params;
use crate::model::{DeviceId, ReasonKey, Standing};
use crate::state::{DeviceState, Evidence};

const NO_STATE: &str = "the store is damaged: a device has no state";

macro_rules! state_columns {
    () => {
        "state, since, release, reasons, trouble, fingerprint, asked_at, seen_at, expires_at, memory, coverage, releases,
         source, review_at, device, boots"
    };
}

const SELECT_STATE: &str =
    concat!("SELECT ", state_columns!(), " FROM standings JOIN findings USING (device) WHERE device = ?1");

macro_rules! select_standings {
    ($rest:expr) => {
        concat!(
            "SELECT ",
            state_columns!(),
            ", name, instance_id, model, labels FROM standings JOIN findings USING (device) JOIN devices ON id = device ",
            $rest
        )
    };
}

fn read(row: &Row<'_>) -> Result<DeviceState> {
    Ok(DeviceState {
        state: choose(row.get_ref(0)?.as_str()?)?,
        since: row.get(1)?,
        release: row.get(2)?,
        reasons: row.document(3)?,
        last_error: row.get(4)?,
        fingerprint: row.get(5)?,
        validity: read_validity(row, 6)?,
        rollback: row.document(9)?,
        boots: row.document(15)?,
        coverage: row.document(10)?,
        releases: row.document(11)?,
        source: row.get(12)?,
        review_at: row.get(13)?,
    })
}

fn read_standing(row: &Row<'_>, now: Time) -> Result<Standing> {
    Ok(read(row)?.standing(row.get(16)?, Hex(row.get(17)?), row.get(18)?, row.get(19)?, now))
}

impl Transaction<'_> {
    pub(crate) fn device_state(&self, id: DeviceId) -> Result<DeviceState> {
        let preloaded = self.preloaded.borrow().states.get(&id).cloned();
        preloaded.map_or_else(|| self.first(SELECT_STATE, &[&id], read), Ok)?.context(NO_STATE)
    }

    /// Visits those of the devices that are there.
    pub(crate) fn device_states_among(
        &self,
        ids: &[DeviceId],
        mut visit: impl FnMut(DeviceId, DeviceState),
    ) -> Result<()> {
        self.for_each_among(SELECT_STATE, ids, &[], |row| {
            visit(row.get(14)?, read(row)?);
            Ok(())
        })
    }

    pub(crate) fn put_device_state(&self, id: DeviceId, state: &DeviceState) -> Result<()> {
        refresh(self.preloaded.borrow_mut().states.get_mut(&id), state);
        let DeviceState { since, release, last_error, fingerprint, source, review_at, .. } = state;
        let [asked, seen, expires] = state
            .validity
            .map_or([None; 3], |validity| [validity.asked_at, validity.seen_at, validity.expires_at].map(Some));
        let (name, causes) = (state.state.name(), ReasonKey::list(&state.reasons));
        self.put(&STANDINGS, params![id, name, since, release, fingerprint, asked, seen, expires, causes])?;
        let (reasons, rollback) = (serde_json::to_string(&state.reasons)?, serde_json::to_string(&state.rollback)?);
        let (coverage, releases) = (serde_json::to_string(&state.coverage)?, serde_json::to_string(&state.releases)?);
        let boots = serde_json::to_string(&state.boots)?;
        self.put(&FINDINGS, params![id, reasons, last_error, rollback, coverage, releases, source, review_at, boots])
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
            visit(row.get(0)?, Evidence { token, nonce, received_at, signatures: row.get(4)?, watermark: row.get(5)? });
            Ok(())
        })
    }

    pub(crate) fn put_evidence(&self, id: DeviceId, evidence: &Evidence) -> Result<()> {
        refresh(self.preloaded.borrow_mut().evidence.get_mut(&id), evidence);
        let Evidence { token, nonce, received_at, signatures, watermark } = evidence;
        self.put(&EVIDENCE, params![id, &token[..], nonce, received_at, signatures, watermark])
    }

    pub(crate) fn standing(&self, id: DeviceId, now: Time) -> Result<Standing> {
        self.standings_of(&[id], now)?.pop().context(NO_STATE)
    }

    /// In the order of `ids`.
    pub(crate) fn standings_of(&self, ids: &[DeviceId], now: Time) -> Result<Vec<Standing>> {
        let mut found = HashMap::new();
        self.for_each_among(select_standings!("WHERE id = ?1"), ids, &[], |row| {
            found.insert(row.get::<DeviceId>(14)?, read_standing(row, now)?);
            Ok(())
        })?;
        ids.iter().map(|id| found.remove(id).context(NO_STATE)).collect()
    }

    /// Every device's standing, by name.
    pub(crate) fn standings(&self, now: Time) -> Result<Vec<Standing>> {
        let sql = select_standings!(concat!("WHERE ", is_enrolled!("id"), " ORDER BY name"));
        self.all(sql, &[], |row| read_standing(row, now))
    }
}
