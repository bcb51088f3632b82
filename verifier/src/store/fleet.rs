//! Passes over the whole fleet. Each reads one narrow table or index, so that 100,000 devices take a few hundredths of a
//! second.

use std::collections::{BTreeSet, HashSet};

use anyhow::{Context, Result};
use rusqlite::Row;

use super::dossiers::read_pass;
use super::{DeviceId, Transaction, document};
use crate::model::{ReasonCode, ReleaseCounts, State};
use crate::time::Time;

type ReleaseSet = BTreeSet<(String, String)>;

/// Who a device is.
pub(crate) struct Entry<'a> {
    pub(crate) id: DeviceId,
    pub(crate) name: &'a str,
    pub(crate) instance_id: &'a [u8],
    pub(crate) model: Option<&'a str>,
}

/// Reads states as they are at one moment, each with its causes as [`Cause::list`](crate::model::Cause::list) makes them.
pub(crate) struct States<'a> {
    store: &'a Transaction<'a>,
    now: Time,
    passes_count: bool,
    overdue: HashSet<DeviceId>,
}

impl States<'_> {
    fn read<'r>(&self, row: &'r Row<'_>) -> Result<(DeviceId, State, &'r str)> {
        let (id, name) = (DeviceId(row.get(0)?), row.get_ref(1)?.as_bytes()?);
        let state = State::WORST_FIRST.into_iter().find(|state| state.name().as_bytes() == name);
        let state = state.context("the store is damaged; restore it from a backup")?;
        let holds = || {
            let is_current = read_pass(row, 3)?.is_some_and(|pass| pass.is_current(self.now));
            anyhow::Ok(is_current && self.passes_count && !self.overdue.contains(&id))
        };
        Ok(match state.is_pass() && !holds()? {
            true => (id, State::Unreachable, ReasonCode::NoEvidence.name()),
            false => (id, state, row.get_ref(2)?.as_str()?),
        })
    }

    /// In the order of their IDs.
    pub(crate) fn for_each(&self, mut visit: impl FnMut(DeviceId, State, &str)) -> Result<()> {
        let sql = "SELECT device, state, causes, asked_at, seen_at, expires_at FROM standings ORDER BY device";
        self.store.for_each(sql, [], |row| self.read(row).map(|(id, state, causes)| visit(id, state, causes)))
    }

    pub(crate) fn meets(&self, id: DeviceId, test: impl Fn(State, &str) -> bool) -> Result<bool> {
        let sql = "SELECT device, state, causes, asked_at, seen_at, expires_at FROM standings WHERE device = ?1";
        Ok(self.store.first(sql, [id.0], |row| self.read(row).map(|(_, state, causes)| test(state, causes)))?
            == Some(true))
    }
}

impl Transaction<'_> {
    /// Unless `passes_count`, no device has a pass.
    pub(crate) fn states(&self, now: Time, passes_count: bool) -> Result<States<'_>> {
        Ok(States { store: self, now, passes_count, overdue: self.due_for_review(now)?.into_iter().collect() })
    }

    /// Visits the devices whose names follow `after`, in that order, for as long as `visit` returns true.
    pub(crate) fn walk_names(&self, after: &str, mut visit: impl FnMut(Entry<'_>) -> Result<bool>) -> Result<()> {
        let mut statement =
            self.0.prepare_cached("SELECT id, name, instance_id, model FROM devices WHERE name > ?1 ORDER BY name")?;
        let mut rows = statement.query([after])?;
        while let Some(row) = rows.next()? {
            let (name, instance_id) = (row.get_ref(1)?.as_str()?, row.get_ref(2)?.as_blob()?);
            if !visit(Entry { id: DeviceId(row.get(0)?), name, instance_id, model: row.get_ref(3)?.as_str_or_null()? })?
            {
                break;
            }
        }
        Ok(())
    }

    /// How many devices are enrolled with each model.
    pub(crate) fn model_counts(&self) -> Result<Vec<(String, u32)>> {
        let sql = "SELECT model, count(*) FROM devices WHERE model IS NOT NULL GROUP BY model";
        self.all(sql, [], |row| Ok((row.get(0)?, row.get(1)?)))
    }

    /// Each combination of models and releases that devices and their submodules last showed: its text, and how often.
    fn release_sets(&self) -> Result<Vec<(ReleaseSet, String, u32)>> {
        let sql = "SELECT releases, count(*) FROM findings GROUP BY releases";
        self.all(sql, [], |row| Ok((document(row, 0)?, row.get(0)?, row.get(1)?)))
    }

    pub(crate) fn release_counts(&self) -> Result<ReleaseCounts> {
        let mut counts = ReleaseCounts::new();
        for (releases, _, devices) in self.release_sets()? {
            releases.into_iter().for_each(|release| *counts.entry(release).or_default() += devices);
        }
        Ok(counts)
    }

    /// The devices that last showed a release of this name, in rising order.
    pub(crate) fn devices_on(&self, model: Option<&str>, name: &str) -> Result<Vec<DeviceId>> {
        let is_wanted = |release: &(String, String)| release.1 == name && model.is_none_or(|model| model == release.0);
        let mut found = Vec::new();
        for (_, text, _) in self.release_sets()?.into_iter().filter(|(releases, ..)| releases.iter().any(is_wanted)) {
            found.extend(
                self.all("SELECT device FROM findings WHERE releases = ?1", [text], |row| Ok(DeviceId(row.get(0)?)))?,
            );
        }
        found.sort_unstable();
        Ok(found)
    }
}
