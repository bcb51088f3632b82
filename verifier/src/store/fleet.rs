//! Passes over the whole fleet. Each reads one narrow table or index, and no document.

use std::collections::{BTreeSet, HashSet};

use anyhow::Result;
use avow_appraisal::ReasonCode;
use avow_appraisal::time::Time;
use avow_host::config::Named;

use super::Transaction;
use super::passes::is_current;
use super::staging::is_enrolled;
use super::transaction::Row;
use crate::model::{DeviceId, ReleaseCounts, State};
use crate::state::CLOCK_SLACK;

/// The models and releases that a device and its submodules last showed.
type ReleaseSet = BTreeSet<(String, String)>;

/// A device's name and IDs. Each column is read only when asked for, since that is most of the cost of a listing.
pub(crate) struct DeviceRow<'a>(&'a Row<'a>);

impl DeviceRow<'_> {
    pub(crate) fn name(&self) -> Result<&str> {
        Ok(self.0.get_ref(1)?.as_str()?)
    }

    pub(crate) fn instance_id(&self) -> Result<&[u8]> {
        Ok(self.0.get_ref(2)?.as_blob()?)
    }

    pub(crate) fn model(&self) -> Result<Option<&str>> {
        Ok(self.0.get_ref(3)?.as_str_or_null()?)
    }

    /// The text of its labels.
    pub(crate) fn labels(&self) -> Result<&str> {
        Ok(self.0.get_ref(4)?.as_str()?)
    }
}

/// Reads states as they are at one moment, each with its list of causes.
pub(crate) struct States<'a> {
    store: &'a Transaction<'a>,
    now: Time,
    passes_count: bool,
    overdue: HashSet<DeviceId>,
}

/// The state is null if it rests on a pass that is not current.
macro_rules! select_states {
    ($rest:expr) => {
        concat!(
            "SELECT device, CASE WHEN ",
            is_current!(),
            " OR state NOT IN ('trusted', 'warning') THEN state END, causes FROM standings ",
            $rest
        )
    };
}

impl States<'_> {
    fn read<'r>(&self, row: &'r Row<'_>) -> Result<(DeviceId, State, &'r str)> {
        let (id, name) = (row.get(0)?, row.get_ref(1)?.as_bytes_or_null()?);
        let state = State::CHOICES.iter().copied().find(|state| Some(state.name().as_bytes()) == name);
        Ok(match state.filter(|state| !state.is_pass() || (self.passes_count && !self.overdue.contains(&id))) {
            Some(State::Trusted) => (id, State::Trusted, ""),
            Some(state) => (id, state, row.get_ref(2)?.as_str()?),
            None => (id, State::Unreachable, ReasonCode::NoEvidence.name()),
        })
    }

    pub(crate) fn for_each(&self, mut visit: impl FnMut(DeviceId, State, &str)) -> Result<()> {
        let read = |row: &Row<'_>| self.read(row).map(|(id, state, causes)| visit(id, state, causes));
        self.store.for_each(
            select_states!(concat!("WHERE device > ?1 AND ", is_enrolled!("device"))),
            &[&DeviceId(0), &self.now, &(self.now + CLOCK_SLACK)],
            read,
        )
    }

    /// Keeps those of the devices that pass the test.
    pub(crate) fn retain(&self, ids: &mut Vec<DeviceId>, test: impl Fn(State, &str) -> bool) -> Result<()> {
        let (mut passed, latest) = (HashSet::new(), self.now + CLOCK_SLACK);
        let read =
            |row: &Row<'_>| self.read(row).map(|(id, state, causes)| passed.extend(test(state, causes).then_some(id)));
        self.store.for_each_among(select_states!("WHERE device = ?1"), ids, &[&self.now, &latest], read)?;
        ids.retain(|id| passed.contains(id));
        Ok(())
    }
}

impl Transaction<'_> {
    /// Unless `passes_count`, no device has a pass.
    pub(crate) fn states(&self, now: Time, passes_count: bool) -> Result<States<'_>> {
        Ok(States { store: self, now, passes_count, overdue: self.due_for_review(now)?.into_iter().collect() })
    }

    /// Visits up to `limit` devices whose names follow `after`, in that order. `visit` must leave the store alone.
    pub(crate) fn walk_names(
        &self,
        after: &str,
        limit: u32,
        mut visit: impl FnMut(DeviceId, &DeviceRow<'_>) -> Result<()>,
    ) -> Result<()> {
        let sql = concat!(
            "SELECT id, name, instance_id, model, labels FROM devices WHERE name > ?1 AND ",
            is_enrolled!("id"),
            " ORDER BY name LIMIT ?2"
        );
        self.for_each(sql, &[&after, &limit], |row| visit(row.get(0)?, &DeviceRow(row)))
    }

    /// Up to `limit` different values of a column in the rows that meet `condition`, the least first.
    fn distinct(&self, table: &str, column: &str, condition: &str, limit: u32) -> Result<Vec<String>> {
        if self.is_shared() {
            let sql = format!(
                "SELECT DISTINCT {column} FROM {table} WHERE {column} IS NOT NULL AND {condition} ORDER BY 1 LIMIT ?1"
            );
            return self.all(&sql, &[&limit], |row| row.get(0));
        }
        // Each is one jump in an index.
        let (next, mut values) =
            (format!("SELECT min({column}) FROM {table} WHERE {column} > ?1 AND {condition}"), Vec::new());
        while values.len() < limit as usize
            && let Some(value) = self.value(&next, &[&values.last().map_or("", String::as_str)])?
        {
            values.push(value);
        }
        Ok(values)
    }

    pub(crate) fn models(&self, limit: u32) -> Result<Vec<String>> {
        self.distinct("devices", "model", is_enrolled!("id"), limit)
    }

    /// The models of all devices and submodules.
    pub(crate) fn all_models(&self) -> Result<Vec<String>> {
        let sql = concat!(
            "SELECT model FROM devices WHERE model IS NOT NULL AND ",
            is_enrolled!("id"),
            " UNION SELECT model FROM aliases WHERE model IS NOT NULL"
        );
        self.all(sql, &[], |row| row.get(0))
    }

    /// Visits the devices that have a submodule of this model.
    pub(crate) fn devices_with_submodule(&self, model: &str, mut visit: impl FnMut(DeviceId)) -> Result<()> {
        self.for_each("SELECT device FROM aliases WHERE model = ?1", &[&model], |row| row.get(0).map(&mut visit))
    }

    /// How many devices have a submodule of each model, and are not of that model themselves.
    pub(crate) fn submodule_model_counts(&self) -> Result<Vec<(String, u32)>> {
        let sql = "SELECT aliases.model, count(DISTINCT device) FROM aliases JOIN devices ON id = device
                   WHERE aliases.model != coalesce(devices.model, '') GROUP BY aliases.model";
        self.all(sql, &[], |row| Ok((row.get(0)?, row.get(1)?)))
    }

    /// How many devices have no address and have never pushed.
    pub(crate) fn count_awaited(&self) -> Result<u32> {
        let sql = concat!(
            "SELECT count(*) FROM standings JOIN devices ON id = device WHERE state = 'pending' AND is_pulled = 0 AND ",
            is_enrolled!("id")
        );
        Ok(self.value(sql, &[])?.unwrap_or(0))
    }

    /// How many devices are enrolled with each model.
    pub(crate) fn model_counts(&self) -> Result<Vec<(String, u32)>> {
        let sql = concat!(
            "SELECT model, count(*) FROM devices WHERE model IS NOT NULL AND ",
            is_enrolled!("id"),
            " GROUP BY model"
        );
        self.all(sql, &[], |row| Ok((row.get(0)?, row.get(1)?)))
    }

    pub(crate) fn release_counts(&self) -> Result<ReleaseCounts> {
        let mut counts = ReleaseCounts::new();
        self.for_each("SELECT releases, count(*) FROM findings GROUP BY releases", &[], |row| {
            let (releases, devices): (ReleaseSet, u32) = (row.document(0)?, row.get(1)?);
            for release in releases {
                *counts.entry(release).or_default() += devices;
            }
            Ok(())
        })?;
        Ok(counts)
    }

    /// Visits the devices that last showed a release of this model and name, as far as each is given.
    pub(crate) fn devices_on(
        &self,
        model: Option<&str>,
        name: Option<&str>,
        mut visit: impl FnMut(DeviceId),
    ) -> Result<()> {
        let is_wanted = |release: &(String, String)| {
            model.is_none_or(|model| model == release.0) && name.is_none_or(|name| name == release.1)
        };
        for text in self.distinct("findings", "releases", "TRUE", u32::MAX)? {
            if serde_json::from_str::<ReleaseSet>(&text)?.iter().any(is_wanted) {
                let sql = "SELECT device FROM findings WHERE releases = ?1";
                self.for_each(sql, &[&text], |row| row.get(0).map(&mut visit))?;
            }
        }
        Ok(())
    }
}
