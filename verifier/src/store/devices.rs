use anyhow::Result;
use rusqlite::Row;

use super::{Transaction, document};
use crate::model::Enrolment;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct DeviceId(pub(crate) i64);

/// What has changed since some revision.
#[derive(Default)]
pub(crate) struct Changes {
    pub(crate) revision: i64,
    pub(crate) releases: bool,
    /// A device that was removed has no enrolment.
    pub(crate) devices: Vec<(DeviceId, Option<Enrolment>)>,
}

/// Stands for the releases and the policy in the table of changes.
pub(super) const RELEASES: DeviceId = DeviceId(0);

fn read(row: &Row<'_>) -> Result<(DeviceId, Enrolment)> {
    Ok((DeviceId(row.get(0)?), document(row, 1)?))
}

impl Transaction<'_> {
    pub(crate) fn insert_device(&self, device: &Enrolment) -> Result<DeviceId> {
        let values = (&device.name, &device.instance_id.0, &device.model, serde_json::to_string(device)?);
        self.execute("INSERT INTO devices (name, instance_id, model, document) VALUES (?1, ?2, ?3, ?4)", values)?;
        let id = DeviceId(self.0.last_insert_rowid());
        self.index_aliases(id, device)?;
        self.announce(id)
    }

    fn index_aliases(&self, id: DeviceId, device: &Enrolment) -> Result<()> {
        for part in device.with_submodules() {
            for alias in part.instance_ids().filter(|alias| **alias != device.instance_id) {
                self.execute("INSERT INTO aliases VALUES (?1, ?2, ?3)", (&alias.0, &part.model, id.0))?;
            }
        }
        Ok(())
    }

    pub(crate) fn update_device(&self, id: DeviceId, device: &Enrolment) -> Result<()> {
        let values = (id.0, &device.name, &device.instance_id.0, &device.model, serde_json::to_string(device)?);
        self.execute(
            "UPDATE devices SET name = ?2, instance_id = ?3, model = ?4, document = ?5 WHERE id = ?1",
            values,
        )?;
        self.execute("DELETE FROM aliases WHERE device = ?1", [id.0])?;
        self.index_aliases(id, device)?;
        self.announce(id).map(drop)
    }

    pub(crate) fn delete_device(&self, id: DeviceId) -> Result<()> {
        self.execute("DELETE FROM devices WHERE id = ?1", [id.0])?;
        self.announce(id).map(drop)
    }

    pub(crate) fn device(&self, id: DeviceId) -> Result<Option<Enrolment>> {
        self.first("SELECT document FROM devices WHERE id = ?1", [id.0], |row| document(row, 0))
    }

    pub(crate) fn device_named(&self, name: &str) -> Result<Option<(DeviceId, Enrolment)>> {
        self.first("SELECT id, document FROM devices WHERE name = ?1", [name], read)
    }

    /// The device that has or had this instance ID, itself or in a submodule.
    pub(crate) fn device_with(&self, instance_id: &[u8]) -> Result<Option<(DeviceId, Enrolment)>> {
        let sql = "SELECT id, document FROM devices
                   WHERE instance_id = ?1 OR id = (SELECT device FROM aliases WHERE instance_id = ?1)";
        self.first(sql, [instance_id], read)
    }

    /// Every device, by name.
    pub(crate) fn devices(&self) -> Result<Vec<Enrolment>> {
        self.all("SELECT document FROM devices ORDER BY name", [], |row| document(row, 0))
    }

    /// The devices that have evidence, and whose verdict the releases of `model` may decide; with no model, all of them.
    pub(crate) fn devices_judged_by(&self, model: Option<&str>) -> Result<Vec<DeviceId>> {
        let sql = "SELECT id FROM devices JOIN standings ON device = id WHERE seen_at IS NOT NULL
                   AND (?1 IS NULL OR model = ?1 OR model IS NULL
                        OR id IN (SELECT device FROM aliases WHERE model = ?1 OR model IS NULL))";
        self.all(sql, [model], |row| Ok(DeviceId(row.get(0)?)))
    }

    /// Whether devices are enrolled, and none of them can be of this model.
    pub(crate) fn lacks_model(&self, model: &str) -> Result<bool> {
        let sql = "SELECT EXISTS (SELECT 1 FROM devices) AND NOT EXISTS (SELECT 1 FROM
                   (SELECT model FROM devices UNION ALL SELECT model FROM aliases) WHERE model = ?1 OR model IS NULL)";
        Ok(self.first(sql, [model], |row| Ok(row.get(0)?))?.unwrap_or(false))
    }

    /// Makes a running daemon read the device again.
    pub(crate) fn announce(&self, id: DeviceId) -> Result<DeviceId> {
        self.execute("INSERT OR REPLACE INTO changes (device) VALUES (?1)", [id.0]).map(|_| id)
    }

    /// Up to `limit` changes after `revision`. From revision 0 on, they add up to everything.
    pub(crate) fn changes_since(&self, revision: i64, limit: u32) -> Result<Changes> {
        let mut changes = Changes { revision, ..Changes::default() };
        let sql = "SELECT revision, device, document FROM changes LEFT JOIN devices ON id = device
                   WHERE revision > ?1 ORDER BY revision LIMIT ?2";
        self.for_each(sql, (revision, limit), |row| {
            changes.revision = row.get(0)?;
            match DeviceId(row.get(1)?) {
                RELEASES => changes.releases = true,
                id if row.get_ref(2)?.as_str_or_null()?.is_none() => changes.devices.push((id, None)),
                id => changes.devices.push((id, Some(document(row, 2)?))),
            }
            Ok(())
        })?;
        Ok(changes)
    }

    /// Rises with every change to an enrolment, a release or the policy.
    pub(crate) fn revision(&self) -> Result<i64> {
        Ok(self.first("SELECT max(revision) FROM changes", [], |row| Ok(row.get(0)?))?.flatten().unwrap_or(0))
    }

    pub(crate) fn has_changes_since(&self, revision: i64) -> Result<bool> {
        Ok(self.first("SELECT 1 FROM changes WHERE revision > ?1 LIMIT 1", [revision], |_| Ok(()))?.is_some())
    }
}
