//! The rows of a large import, which are written over many transactions and count only once the last has ended.
//!
//! They go into the usual tables, under device IDs and revisions that are set aside for them. While `staged_import`
//! names those, **every query over devices must leave them out, with [`is_enrolled`]**. Deleting its one row then enrols
//! them all, however many they are. A staged device is pending and has no evidence, so queries for passes never find it.

use anyhow::Result;
use avow_appraisal::time::Time;

use super::Transaction;
use super::devices::with_columns;
use super::tables::{CHANGES, DEVICES, STAGED_IMPORT};
use super::value::params;
use crate::model::{DeviceId, Enrolment};
use crate::state::DeviceState;

/// The staged revisions lie this far ahead, so that other writers can go on below them.
const REVISION_GAP: i64 = 1 << 36;
const DISCARDED_AT_ONCE: i64 = 1024;

/// The condition that the device whose ID is in this column is not staged.
macro_rules! is_enrolled {
    ($column:literal) => {
        concat!(
            "((",
            $column,
            " BETWEEN (SELECT first_device FROM staged_import) AND (SELECT last_device FROM staged_import)) IS NOT TRUE)"
        )
    };
}
pub(super) use is_enrolled;

/// The same for a row of `changes`.
macro_rules! is_unstaged_revision {
    () => {
        "revision < coalesce((SELECT first_revision FROM staged_import), 9223372036854775807)"
    };
}
pub(super) use is_unstaged_revision;

pub(crate) struct StagedImport {
    /// A random number. None if it has been abandoned.
    owner: Option<i64>,
    first_device: DeviceId,
    last_device: DeviceId,
    first_revision: i64,
    /// When its owner last had a turn.
    pub(crate) active_at: Time,
}

impl StagedImport {
    pub(crate) fn is_abandoned(&self) -> bool {
        self.owner.is_none()
    }

    fn revision_of(&self, id: DeviceId) -> i64 {
        self.first_revision + (id.0 - self.first_device.0)
    }
}

impl Transaction<'_> {
    pub(crate) fn staged_import(&self) -> Result<Option<StagedImport>> {
        self.first(&STAGED_IMPORT.select(), &[], |row| {
            Ok(StagedImport {
                owner: row.get(0)?,
                first_device: row.get(1)?,
                last_device: row.get(2)?,
                first_revision: row.get(3)?,
                active_at: row.get(4)?,
            })
        })
    }

    /// Sets IDs aside for `count` devices. None if another import is staged.
    pub(crate) fn begin_import(&self, count: usize, now: Time) -> Result<Option<StagedImport>> {
        if self.staged_import()?.is_some() {
            return Ok(None);
        }
        let highest = self.highest_id(&DEVICES)?;
        let import = StagedImport {
            owner: Some(rand::random()),
            first_device: DeviceId(highest + 1),
            last_device: DeviceId(highest + count as i64),
            first_revision: self.highest_id(&CHANGES)? + REVISION_GAP,
            active_at: now,
        };
        self.set_highest_id(&DEVICES, import.last_device.0)?;
        let StagedImport { owner, first_device, last_device, first_revision, active_at } = import;
        self.put(&STAGED_IMPORT, params![owner, first_device, last_device, first_revision, active_at])?;
        Ok(Some(import))
    }

    /// Notes that its owner is alive. Returns false if it has been abandoned, and so must not go on.
    pub(crate) fn continue_import(&self, import: &StagedImport, now: Time) -> Result<bool> {
        Ok(self.execute("UPDATE staged_import SET active_at = ?2 WHERE owner = ?1", params![import.owner, now])? > 0)
    }

    /// Stages the import's device with this index, as pending. It must have no submodule and no former key.
    pub(crate) fn stage_device(
        &self,
        import: &StagedImport,
        index: usize,
        device: &Enrolment,
        now: Time,
    ) -> Result<DeviceId> {
        let id = DeviceId(import.first_device.0 + index as i64);
        with_columns(device, |columns| self.put(&DEVICES, &[params![id], columns].concat()))?;
        self.index_keys(id, device)?;
        self.put_device_state(id, &DeviceState::new(now))?;
        self.put(&CHANGES, params![import.revision_of(id), id]).map(|()| id)
    }

    /// Enrols the staged devices. Call it only after [`Self::continue_import`], and with all of them staged.
    pub(crate) fn finish_import(&self, import: &StagedImport) -> Result<()> {
        self.execute("DELETE FROM staged_import", &[])?;
        self.set_highest_id(&CHANGES, import.revision_of(import.last_device))
    }

    pub(crate) fn abandon_import(&self, import: &StagedImport) -> Result<()> {
        self.execute("UPDATE staged_import SET owner = NULL WHERE owner = ?1", &[&import.owner]).map(drop)
    }

    /// Abandons whatever import is staged, and removes some of its rows. Returns whether there may be more.
    pub(crate) fn discard_staged_rows(&self) -> Result<bool> {
        let Some(import) = self.staged_import()? else { return Ok(false) };
        let last = import.last_device;
        let first = import.first_device.max(DeviceId(last.0 - DISCARDED_AT_ONCE + 1));
        self.execute("DELETE FROM devices WHERE id BETWEEN ?1 AND ?2", params![first, last])?;
        self.execute("DELETE FROM changes WHERE device BETWEEN ?1 AND ?2", params![first, last])?;
        if first == import.first_device {
            return self.execute("DELETE FROM staged_import", &[]).map(|_| false);
        }
        self.execute("UPDATE staged_import SET owner = NULL, last_device = ?1", params![first.0 - 1]).map(|_| true)
    }

    /// Frees the name and the instance IDs of a device that is about to be written. An import that had one is abandoned.
    pub(super) fn displace_staged(&self, device: &Enrolment) -> Result<()> {
        let sql = concat!("DELETE FROM devices WHERE (name = ?1 OR instance_id = ?2) AND NOT ", is_enrolled!("id"));
        for instance_id in device.with_submodules().iter().flat_map(|part| part.instance_ids()) {
            let is_known_free = self.preloaded.borrow().is_free(&device.name, &instance_id.0);
            if !is_known_free && self.execute(sql, params![device.name, instance_id.0])? > 0 {
                self.execute("UPDATE staged_import SET owner = NULL", &[])?;
            }
        }
        Ok(())
    }

    /// Visits each device that has been enrolled, changed or removed after one revision, and up to another.
    pub(crate) fn for_each_changed_device(
        &self,
        [after, until]: [i64; 2],
        mut visit: impl FnMut(DeviceId, Option<Enrolment>) -> Result<()>,
    ) -> Result<()> {
        let sql = "SELECT device, document FROM changes LEFT JOIN devices ON id = device
                   WHERE revision > ?1 AND revision <= ?2";
        self.for_each(sql, params![after, until], |row| {
            let is_there = row.get_ref(1)?.as_str_or_null()?.is_some();
            visit(row.get(0)?, is_there.then(|| row.document(1)).transpose()?)
        })
    }
}
