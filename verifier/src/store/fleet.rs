//! Passes over the whole fleet. Each reads one narrow table or index, and no document.

use std::collections::{BTreeSet, HashSet};

use anyhow::Result;
use avow_host::config::Named;
use rusqlite::Row;

use super::dossiers::CLOCK_SLACK;
use super::{DeviceId, Transaction, document};
use crate::model::{ReasonCode, ReleaseCounts, State};
use crate::time::Time;

/// The models and releases that a device and its submodules last showed.
type ReleaseSet = BTreeSet<(String, String)>;

/// Who a device is. Reading a column is most of a walk's cost, so each is read only when asked for.
pub(crate) struct Entry<'a>(&'a Row<'a>);

impl Entry<'_> {
    pub(crate) fn name(&self) -> Result<&str> {
        Ok(self.0.get_ref(1)?.as_str()?)
    }

    pub(crate) fn instance_id(&self) -> Result<&[u8]> {
        Ok(self.0.get_ref(2)?.as_blob()?)
    }

    pub(crate) fn model(&self) -> Result<Option<&str>> {
        Ok(self.0.get_ref(3)?.as_str_or_null()?)
    }
}

/// Reads states as they are at one moment, each with its list of causes.
pub(crate) struct States<'a> {
    store: &'a Transaction<'a>,
    now: Time,
    passes_count: bool,
    overdue: HashSet<DeviceId>,
}

/// The state is null if it rests on a pass that is not current, as `Pass::is_current` decides that.
macro_rules! select_states {
    ($rest:literal) => {
        concat!(
            "SELECT device, CASE WHEN (expires_at > ?1 AND seen_at <= ?2) OR state NOT IN ('trusted', 'warning')
             THEN state END, causes FROM standings ",
            $rest
        )
    };
}

impl States<'_> {
    fn read<'r>(&self, row: &'r Row<'_>) -> Result<(DeviceId, State, &'r str)> {
        let (id, name) = (DeviceId(row.get(0)?), row.get_ref(1)?.as_bytes_or_null()?);
        let state = State::CHOICES.iter().copied().find(|state| Some(state.name().as_bytes()) == name);
        Ok(match state.filter(|state| !state.is_pass() || (self.passes_count && !self.overdue.contains(&id))) {
            Some(State::Trusted) => (id, State::Trusted, ""),
            Some(state) => (id, state, row.get_ref(2)?.as_str()?),
            None => (id, State::Unreachable, ReasonCode::NoEvidence.name()),
        })
    }

    pub(crate) fn for_each(&self, mut visit: impl FnMut(DeviceId, State, &str)) -> Result<()> {
        let read = |row: &Row<'_>| self.read(row).map(|(id, state, causes)| visit(id, state, causes));
        self.store.for_each(select_states!(""), (self.now.0, (self.now + CLOCK_SLACK).0), read)
    }

    pub(crate) fn meets(&self, id: DeviceId, test: impl Fn(State, &str) -> bool) -> Result<bool> {
        let read = |row: &Row<'_>| self.read(row).map(|(_, state, causes)| test(state, causes));
        let parameters = (self.now.0, (self.now + CLOCK_SLACK).0, id.0);
        Ok(self.store.first(select_states!("WHERE device = ?3"), parameters, read)? == Some(true))
    }
}

impl Transaction<'_> {
    /// Unless `passes_count`, no device has a pass.
    pub(crate) fn states(&self, now: Time, passes_count: bool) -> Result<States<'_>> {
        Ok(States { store: self, now, passes_count, overdue: self.due_for_review(now)?.into_iter().collect() })
    }

    /// Visits the devices whose names follow `after`, in that order, for as long as `visit` returns true.
    pub(crate) fn walk_names(
        &self,
        after: &str,
        mut visit: impl FnMut(DeviceId, &Entry<'_>) -> Result<bool>,
    ) -> Result<()> {
        let mut statement =
            self.0.prepare_cached("SELECT id, name, instance_id, model FROM devices WHERE name > ?1 ORDER BY name")?;
        let mut rows = statement.query([after])?;
        while let Some(row) = rows.next()? {
            if !visit(DeviceId(row.get(0)?), &Entry(row))? {
                break;
            }
        }
        Ok(())
    }

    /// Up to `limit` different values of a column. `next` selects the least after its parameter, by a jump in an index.
    fn distinct(&self, next: &str, limit: usize) -> Result<Vec<String>> {
        let mut values: Vec<String> = Vec::new();
        while values.len() < limit
            && let Some(Some(value)) =
                self.first(next, [values.last().map_or("", String::as_str)], |row| Ok(row.get(0)?))?
        {
            values.push(value);
        }
        Ok(values)
    }

    pub(crate) fn models(&self, limit: usize) -> Result<Vec<String>> {
        self.distinct("SELECT min(model) FROM devices WHERE model > ?1", limit)
    }

    /// How many devices are enrolled with each model.
    pub(crate) fn model_counts(&self) -> Result<Vec<(String, u32)>> {
        let sql = "SELECT model, count(*) FROM devices WHERE model IS NOT NULL GROUP BY model";
        self.all(sql, [], |row| Ok((row.get(0)?, row.get(1)?)))
    }

    pub(crate) fn release_counts(&self) -> Result<ReleaseCounts> {
        let mut counts = ReleaseCounts::new();
        self.for_each("SELECT releases, count(*) FROM findings GROUP BY releases", [], |row| {
            let (releases, devices): (ReleaseSet, u32) = (document(row, 0)?, row.get(1)?);
            releases.into_iter().for_each(|release| *counts.entry(release).or_default() += devices);
            Ok(())
        })?;
        Ok(counts)
    }

    /// Visits the devices that last showed a release of this name.
    pub(crate) fn devices_on(&self, model: Option<&str>, name: &str, mut visit: impl FnMut(DeviceId)) -> Result<()> {
        let is_wanted = |release: &(String, String)| release.1 == name && model.is_none_or(|model| model == release.0);
        for text in self.distinct("SELECT min(releases) FROM findings WHERE releases > ?1", usize::MAX)? {
            if serde_json::from_str::<ReleaseSet>(&text)?.iter().any(is_wanted) {
                let sql = "SELECT device FROM findings WHERE releases = ?1";
                self.for_each(sql, [text], |row| Ok(row.get(0).map(DeviceId).map(&mut visit)?))?;
            }
        }
        Ok(())
    }
}
