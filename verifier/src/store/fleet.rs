//! Passes over the whole fleet. They parse no document for each device, so that 100,000 take a fraction of a second.

use std::collections::{BTreeSet, HashMap, HashSet};

use anyhow::Result;
use avow_host::config::choose;

use super::dossiers::read_pass;
use super::{DeviceId, Transaction, document};
use crate::model::{ReasonCode, ReleaseCounts, State};
use crate::time::Time;

/// A device at one moment, in brief.
pub(crate) struct Entry<'a> {
    pub(crate) id: DeviceId,
    pub(crate) name: &'a str,
    pub(crate) instance_id: &'a [u8],
    pub(crate) model: Option<&'a str>,
    pub(crate) state: State,
    /// As [`Cause::list`](crate::model::Cause::list) makes them.
    pub(crate) causes: &'a str,
}

#[derive(Clone, Copy)]
pub(crate) enum Walk<'a> {
    /// The quickest way to see them all.
    AsStored,
    /// In the order of their names, from the one after this.
    After(&'a str),
}

macro_rules! select_entries {
    ($rest:literal) => {
        concat!(
            "SELECT id, name, instance_id, model, state, causes, asked_at, seen_at, expires_at
             FROM devices CROSS JOIN standings WHERE device = id ",
            $rest
        )
    };
}

impl Transaction<'_> {
    /// Visits devices for as long as `visit` returns true. Unless `passes_count`, none has a pass.
    pub(crate) fn walk(
        &self,
        walk: Walk<'_>,
        now: Time,
        passes_count: bool,
        mut visit: impl FnMut(Entry<'_>) -> bool,
    ) -> Result<()> {
        let overdue: HashSet<_> = self.due_for_review(now)?.into_iter().collect();
        let (sql, after) = match walk {
            Walk::AsStored => (select_entries!(""), None),
            Walk::After(name) => (select_entries!("AND name > ?1 ORDER BY name"), Some(name)),
        };
        let mut statement = self.0.prepare_cached(sql)?;
        let mut rows = statement.query(rusqlite::params_from_iter(after))?;
        while let Some(row) = rows.next()? {
            let (id, stored) = (DeviceId(row.get(0)?), choose::<State>(row.get_ref(4)?.as_str()?)?);
            let holds = || {
                let is_current = read_pass(row, 6)?.is_some_and(|pass| pass.is_current(now));
                anyhow::Ok(is_current && passes_count && !overdue.contains(&id))
            };
            let (state, causes) = match stored.is_pass() && !holds()? {
                true => (State::Unreachable, ReasonCode::NoEvidence.name()),
                false => (stored, row.get_ref(5)?.as_str()?),
            };
            let (name, instance_id) = (row.get_ref(1)?.as_str()?, row.get_ref(2)?.as_blob()?);
            if !visit(Entry { id, name, instance_id, model: row.get_ref(3)?.as_str_or_null()?, state, causes }) {
                break;
            }
        }
        Ok(())
    }

    /// Visits each device with the models and releases that it and its submodules last showed.
    fn walk_releases(&self, mut visit: impl FnMut(DeviceId, &BTreeSet<(String, String)>)) -> Result<()> {
        let mut parsed = HashMap::new();
        self.for_each("SELECT device, releases FROM findings", [], |row| {
            let text = row.get_ref(1)?.as_str()?;
            let releases = match parsed.get(text) {
                Some(releases) => releases,
                None => &*parsed.entry(text.to_string()).or_insert(document(row, 1)?),
            };
            visit(DeviceId(row.get(0)?), releases);
            Ok(())
        })
    }

    pub(crate) fn release_counts(&self) -> Result<ReleaseCounts> {
        let mut counts = ReleaseCounts::new();
        self.walk_releases(|_, releases| {
            for release in releases {
                match counts.get_mut(release) {
                    Some(count) => *count += 1,
                    None => _ = counts.insert(release.clone(), 1),
                }
            }
        })?;
        Ok(counts)
    }

    /// The devices that last showed a release of this name, in rising order.
    pub(crate) fn devices_on(&self, model: Option<&str>, name: &str) -> Result<Vec<DeviceId>> {
        let is_wanted = |release: &(String, String)| release.1 == name && model.is_none_or(|model| model == release.0);
        let mut found = Vec::new();
        self.walk_releases(|id, releases| found.extend(releases.iter().any(is_wanted).then_some(id)))?;
        found.sort_unstable();
        Ok(found)
    }
}
