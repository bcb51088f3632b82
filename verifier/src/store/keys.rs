//! Which devices have which keys. It shows a key that is enrolled twice, or that a revoked device has.

use anyhow::Result;
use avow_appraisal::time::Time;

use super::Transaction;
use super::staging::is_enrolled;
use super::tables::{DEVICE_KEYS, PSK_IDENTITIES};
use super::transaction::Row;
use super::value::params;
use crate::model::{DeviceId, Enrolment, KeyDigest, key_digest};

const DEVICES_AT_ONCE: u32 = 1024;

/// A device or submodule that has some key.
pub(crate) struct EnrolledKey {
    pub(crate) device: DeviceId,
    /// That of the device or of its submodule.
    pub(crate) instance_id: Vec<u8>,
    /// When the key stops counting for it.
    pub(crate) until: Time,
}

fn read(row: &Row<'_>) -> Result<EnrolledKey> {
    Ok(EnrolledKey { device: row.get(0)?, instance_id: row.get(1)?, until: row.get(2)? })
}

impl Transaction<'_> {
    pub(super) fn index_keys(&self, id: DeviceId, device: &Enrolment) -> Result<()> {
        if let Some(identity) = &device.psk_identity {
            self.put(&PSK_IDENTITIES, params![id, identity.as_bytes().to_vec()])?;
        }
        self.index_signing_keys(id, device, false)
    }

    /// `is_revoked` says whether a device around this one is.
    fn index_signing_keys(&self, id: DeviceId, device: &Enrolment, is_revoked: bool) -> Result<()> {
        let is_revoked = is_revoked || device.revoked || device.is_on_a_crl();
        for (digest, until) in device.keys() {
            self.preloaded.borrow_mut().unused_keys.remove(&digest);
            let derived = device.derived_instance_ids().find(|(key, _)| key_digest(key) == digest);
            let derived_id = derived.map(|(_, id)| id.to_vec());
            self.put(&DEVICE_KEYS, params![digest, until, id, device.instance_id.0, is_revoked, derived_id])?;
        }
        for submodule in &device.submodules {
            self.index_signing_keys(id, submodule, is_revoked)?;
        }
        Ok(())
    }

    /// The two holders for which the key counts longest, outside the device `except`. Two are enough: for any further
    /// holder, the key is shared for as long as it counts, whatever becomes of `except`.
    pub(crate) fn key_holders(&self, digest: KeyDigest, except: Option<DeviceId>) -> Result<Vec<EnrolledKey>> {
        if self.preloaded.borrow().unused_keys.contains(&digest) {
            return Ok(Vec::new());
        }
        let sql = concat!(
            "SELECT device, instance_id, until FROM device_keys WHERE digest = ?1 AND device != ?2 AND ",
            is_enrolled!("device"),
            " ORDER BY until DESC LIMIT 2"
        );
        self.all(sql, params![digest, except.unwrap_or(DeviceId(0))], read)
    }

    /// The revoked device with this key that was enrolled first.
    pub(crate) fn revoked_key_holder(&self, digest: KeyDigest) -> Result<Option<EnrolledKey>> {
        if self.preloaded.borrow().unused_keys.contains(&digest) {
            return Ok(None);
        }
        let sql = concat!(
            "SELECT device, instance_id, until FROM device_keys WHERE digest = ?1 AND revoked = 1 AND ",
            is_enrolled!("device"),
            " ORDER BY device LIMIT 1"
        );
        self.first(sql, &[&digest], read)
    }

    /// Notes in `device` which of its keys others have too. Returns the other devices that may need the same.
    pub(crate) fn mark_shared_keys(&self, id: Option<DeviceId>, device: &mut Enrolment) -> Result<Vec<DeviceId>> {
        let (mut holdings, mut others) = (Vec::new(), Vec::new());
        for part in device.with_submodules() {
            for (digest, until) in part.keys() {
                holdings.push((digest, part.instance_id.0.clone(), until));
                for other in self.key_holders(digest, id)? {
                    others.push(other.device);
                    holdings.push((digest, other.instance_id, other.until));
                }
            }
        }
        device.set_shared_keys(&|instance_id, key| {
            let digest = key_digest(key);
            let of_others = holdings.iter().filter(|holding| holding.0 == digest && holding.1 != instance_id);
            of_others.map(|(_, _, until)| *until).max()
        });
        Ok(others)
    }

    /// How many devices and submodules have a key that still counts for another one too.
    pub(crate) fn count_shared_keys(&self, now: Time) -> Result<u32> {
        let sql = concat!(
            "SELECT CAST(sum(holders) AS BIGINT) FROM (SELECT count(*) AS holders FROM device_keys WHERE until > ?1 AND ",
            is_enrolled!("device"),
            " GROUP BY digest HAVING count(*) > 1) AS shared"
        );
        Ok(self.value(sql, &[&now])?.unwrap_or(0))
    }

    /// How many devices and submodules that are not revoked have the key of one that is.
    pub(crate) fn count_revoked_keys_in_use(&self, now: Time) -> Result<u32> {
        let sql = concat!(
            "SELECT count(*) FROM device_keys WHERE revoked = 0 AND until > ?1 AND ",
            is_enrolled!("device"),
            " AND digest IN (SELECT digest FROM device_keys WHERE revoked = 1 AND ",
            is_enrolled!("device"),
            ")"
        );
        Ok(self.value(sql, &[&now])?.unwrap_or(0))
    }

    /// Fills the index of a store that had none. Devices that share a key become due to be appraised again.
    pub(super) fn index_all_keys(&self) -> Result<()> {
        let (sql, mut last) = ("SELECT id, document FROM devices WHERE id > ?1 ORDER BY id LIMIT ?2", DeviceId(0));
        loop {
            let devices = self.all(sql, &[&last, &DEVICES_AT_ONCE], |row| Ok((row.get(0)?, row.document(1)?)))?;
            if devices.is_empty() {
                break;
            }
            for (id, device) in devices {
                self.index_keys(id, &device)?;
                last = id;
            }
        }
        let sql = "SELECT DISTINCT device FROM device_keys
                   WHERE digest IN (SELECT digest FROM device_keys GROUP BY digest HAVING count(*) > 1)";
        for id in self.all(sql, &[], |row| row.get::<DeviceId>(0))? {
            let Some(mut device) = self.device(id)? else { continue };
            self.mark_shared_keys(Some(id), &mut device)?;
            self.execute(
                "UPDATE devices SET document = ?2 WHERE id = ?1",
                params![id, serde_json::to_string(&device)?],
            )?;
            let sql = "UPDATE findings SET review_at = (SELECT received_at FROM evidence WHERE device = ?1) WHERE device = ?1";
            self.execute(sql, &[&id])?;
        }
        Ok(())
    }
}
