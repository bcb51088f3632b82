use anyhow::Result;

use super::Transaction;
use super::staging::{is_enrolled, is_unstaged_revision};
use super::tables::{ALIASES, CHANGES, DEVICES};
use super::transaction::Row;
use super::value::{Parameters, params};
use crate::model::{DeviceId, Enrolment};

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
    Ok((row.get(0)?, row.document(1)?))
}

/// Gives `work` the columns of a device, after its ID.
pub(super) fn with_columns<T>(device: &Enrolment, work: impl FnOnce(Parameters<'_>) -> Result<T>) -> Result<T> {
    let (document, site) = (serde_json::to_string(device)?, device.site.as_deref().unwrap_or_default());
    let push_every = device.every.map(i64::try_from).transpose()?;
    work(params![
        device.name,
        device.instance_id.0,
        device.model,
        document,
        site,
        device.is_pulled(),
        push_every,
        device.labels.as_str()
    ])
}

impl Transaction<'_> {
    pub(crate) fn insert_device(&self, device: &Enrolment) -> Result<DeviceId> {
        self.displace_staged(device)?;
        let id = DeviceId(with_columns(device, |columns| self.add(&DEVICES, columns))?);
        if self.is_shared() {
            let mut preloaded = self.preloaded.borrow_mut();
            preloaded.names.remove(&device.name);
            for taken in device.with_submodules().iter().flat_map(|part| part.instance_ids()) {
                preloaded.instance_ids.remove(&taken.0);
            }
            preloaded.devices.remove(&id);
        }
        self.index_aliases(id, device)?;
        self.index_keys(id, device)?;
        self.bump_revision(id)
    }

    fn index_aliases(&self, id: DeviceId, device: &Enrolment) -> Result<()> {
        for part in device.with_submodules() {
            for alias in part.instance_ids().filter(|alias| **alias != device.instance_id) {
                self.put(&ALIASES, &[&alias.0, &part.model, &id])?;
            }
        }
        Ok(())
    }

    pub(crate) fn update_device(&self, id: DeviceId, device: &Enrolment) -> Result<()> {
        self.displace_staged(device)?;
        let sql =
            "UPDATE devices SET name = ?2, instance_id = ?3, model = ?4, document = ?5, site = ?6, is_pulled = ?7,
                   push_every = ?8, labels = ?9 WHERE id = ?1";
        with_columns(device, |columns| self.execute(sql, &[params![id], columns].concat()))?;
        self.execute("DELETE FROM aliases WHERE device = ?1", &[&id])?;
        self.index_aliases(id, device)?;
        self.execute("DELETE FROM device_keys WHERE device = ?1", &[&id])?;
        self.execute("DELETE FROM psk_identities WHERE device = ?1", &[&id])?;
        self.index_keys(id, device)?;
        self.bump_revision(id).map(drop)
    }

    /// For a device in which nothing else has changed. No daemon needs to read it again for that.
    pub(crate) fn update_labels(&self, id: DeviceId, device: &Enrolment) -> Result<()> {
        let sql = "UPDATE devices SET document = ?2, labels = ?3 WHERE id = ?1";
        self.execute(sql, params![id, serde_json::to_string(device)?, device.labels.as_str()]).map(drop)
    }

    pub(crate) fn delete_device(&self, id: DeviceId) -> Result<()> {
        self.execute("DELETE FROM devices WHERE id = ?1", &[&id])?;
        self.bump_revision(id).map(drop)
    }

    pub(crate) fn device(&self, id: DeviceId) -> Result<Option<Enrolment>> {
        let preloaded = self.preloaded.borrow().devices.get(&id).cloned();
        let sql = concat!("SELECT document FROM devices WHERE id = ?1 AND ", is_enrolled!("id"));
        preloaded.map_or_else(|| self.first(sql, &[&id], |row| row.document(0)), Ok)
    }

    pub(super) fn devices_among(&self, ids: &[DeviceId], mut visit: impl FnMut(DeviceId, Enrolment)) -> Result<()> {
        let sql = concat!("SELECT id, document FROM devices WHERE id = ?1 AND ", is_enrolled!("id"));
        self.for_each_among(sql, ids, &[], |row| read(row).map(|(id, device)| visit(id, device)))
    }

    fn with_id(&self, id: Option<DeviceId>) -> Result<Option<(DeviceId, Enrolment)>> {
        Ok(id.zip(id.map(|id| self.device(id)).transpose()?.flatten()))
    }

    pub(crate) fn device_named(&self, name: &str) -> Result<Option<(DeviceId, Enrolment)>> {
        let preloaded = self.preloaded.borrow().names.get(name).copied();
        let sql = concat!("SELECT id, document FROM devices WHERE name = ?1 AND ", is_enrolled!("id"));
        preloaded.map_or_else(|| self.first(sql, &[&name], read), |id| self.with_id(id))
    }

    /// The device that has or had this instance ID, itself or in a submodule.
    pub(crate) fn device_with(&self, instance_id: &[u8]) -> Result<Option<(DeviceId, Enrolment)>> {
        let preloaded = self.preloaded.borrow().instance_ids.get(instance_id).copied();
        let sql = concat!(
            "SELECT id, document FROM devices
             WHERE (instance_id = ?1 OR id = (SELECT device FROM aliases WHERE instance_id = ?1)) AND ",
            is_enrolled!("id")
        );
        preloaded.map_or_else(|| self.first(sql, &[&instance_id], read), |id| self.with_id(id))
    }

    /// The device whose tokens may carry this ID. One that is enrolled with it goes before one that only derives it.
    pub(crate) fn device_known_as(&self, instance_id: &[u8]) -> Result<Option<(DeviceId, Enrolment)>> {
        if let Some(found) = self.device_with(instance_id)? {
            return Ok(Some(found));
        }
        let sql = concat!(
            "SELECT id, document FROM device_keys JOIN devices ON id = device WHERE derived_id = ?1 AND ",
            is_enrolled!("id"),
            " ORDER BY until DESC LIMIT 1"
        );
        self.first(sql, &[&instance_id], read)
    }

    /// A device that was given this DTLS identity. Of several, it is the first that pushes and is not revoked.
    pub(crate) fn device_with_psk_identity(&self, identity: &[u8]) -> Result<Option<(DeviceId, Enrolment)>> {
        let sql = concat!(
            "SELECT id, document FROM psk_identities JOIN devices ON id = device WHERE identity = ?1 AND ",
            is_enrolled!("id"),
            " ORDER BY (SELECT min(revoked) FROM device_keys WHERE device_keys.device = id), is_pulled, id LIMIT 1"
        );
        self.first(sql, &[&identity], read)
    }

    /// The device that is known under an instance ID which starts with these bytes. Of several, it is the first.
    pub(crate) fn device_with_id_prefix(&self, prefix: &[u8]) -> Result<Option<(DeviceId, Enrolment)>> {
        let last = [prefix, &[0xff; 33]].concat();
        let places = [
            ("devices", "id", "instance_id"),
            ("aliases", "device", "instance_id"),
            ("device_keys", "device", "derived_id"),
        ];
        for (table, id, column) in places {
            let sql = format!("SELECT {id} FROM {table} WHERE {column} BETWEEN ?1 AND ?2 ORDER BY {column} LIMIT 1");
            if let Some(found) = self.with_id(self.value(&sql, &[&prefix, &last])?)? {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    /// Every device, by name.
    pub(crate) fn devices(&self) -> Result<Vec<Enrolment>> {
        let sql = concat!("SELECT document FROM devices WHERE ", is_enrolled!("id"), " ORDER BY name");
        self.all(sql, &[], |row| row.document(0))
    }

    /// The devices that have evidence, and whose verdict the releases of `model` may decide; with no model, all of them.
    pub(crate) fn devices_appraised_by(&self, model: Option<&str>) -> Result<Vec<DeviceId>> {
        let sql = "SELECT id FROM devices JOIN standings ON device = id WHERE seen_at IS NOT NULL
                   AND (model = ?1 OR ?1 IS NULL OR model IS NULL
                        OR id IN (SELECT device FROM aliases WHERE model = ?1 OR model IS NULL)) ORDER BY id";
        self.all(sql, &[&model], |row| row.get(0))
    }

    /// Whether any device or submodule is enrolled with this model, or with None, without one.
    pub(crate) fn has_model(&self, model: Option<&str>) -> Result<bool> {
        let sql = concat!(
            "SELECT 1 FROM devices WHERE (model = ?1 OR (model IS NULL AND ?1 IS NULL)) AND ",
            is_enrolled!("id"),
            " UNION ALL SELECT 1 FROM aliases WHERE model = ?1 OR (model IS NULL AND ?1 IS NULL) LIMIT 1"
        );
        Ok(self.value::<i64>(sql, &[&model])?.is_some())
    }

    /// Makes a running daemon read the device again.
    pub(crate) fn bump_revision(&self, id: DeviceId) -> Result<DeviceId> {
        if self.is_shared() {
            return self.add(&CHANGES, &[&id]).map(|_| id);
        }
        // SQLite's own numbering would go on from the revisions of a staged import.
        self.put(&CHANGES, params![self.revision()? + 1, id]).map(|()| id)
    }

    /// Makes a running daemon read the releases, the policy and its own key again.
    pub(crate) fn bump_shared_revision(&self) -> Result<()> {
        self.bump_revision(RELEASES).map(drop)
    }

    /// Up to `limit` changes after `revision`. From revision 0 on, they add up to everything.
    pub(crate) fn changes_since(&self, revision: i64, limit: u32) -> Result<Changes> {
        let mut changes = Changes { revision, ..Changes::default() };
        let sql = "SELECT revision, device, document FROM changes LEFT JOIN devices ON id = device
                   WHERE revision > ?1 AND revision <= ?3 ORDER BY revision LIMIT ?2";
        self.for_each(sql, &[&revision, &limit, &self.revision()?], |row| {
            changes.revision = row.get(0)?;
            match row.get(1)? {
                RELEASES => changes.releases = true,
                id if row.get_ref(2)?.as_str_or_null()?.is_none() => changes.devices.push((id, None)),
                id => changes.devices.push((id, Some(row.document(2)?))),
            }
            Ok(())
        })?;
        Ok(changes)
    }

    /// Rises with every change to an enrolment, a release or the policy. Any higher one is that of a staged import.
    pub(crate) fn revision(&self) -> Result<i64> {
        let sql = concat!("SELECT max(revision) FROM changes WHERE ", is_unstaged_revision!());
        Ok(self.value(sql, &[])?.unwrap_or(0))
    }
}
