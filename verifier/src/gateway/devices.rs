//! Enrolment.

use anyhow::{Result, bail, ensure};

use super::{Gateway, Ledger, find_device};
use crate::model::{Device, Enrolment};
use crate::store::{DeviceId, Dossier};
use crate::time::Time;

impl Gateway {
    /// Enrols a device. Returns false if exactly this device is enrolled already.
    pub fn add_device(&mut self, device: &Device) -> Result<bool> {
        self.change(Time::now(), |ledger| ledger.enrol(&device.0))
    }

    /// Makes a device untrusted, whatever evidence it gives.
    pub fn revoke_device(&mut self, device: &str) -> Result<()> {
        self.amend_device(device, |device| device.revoked = true).map(drop)
    }

    /// Forgets a device and its state.
    pub fn remove_device(&mut self, device: &str) -> Result<()> {
        self.change(Time::now(), |ledger| ledger.store.delete_device(find_device(ledger.store, device)?.0))
    }

    pub(crate) fn amend_device(&mut self, device: &str, amend: impl FnOnce(&mut Enrolment)) -> Result<Enrolment> {
        self.change(Time::now(), |ledger| {
            let (id, mut device) = find_device(ledger.store, device)?;
            amend(&mut device);
            ledger.amend(id, &device)?;
            Ok(device)
        })
    }
}

impl Ledger<'_> {
    pub(crate) fn enrol(&mut self, device: &Enrolment) -> Result<bool> {
        device.check()?;
        let name = &device.name;
        if let Some((_, existing)) = self.store.device_named(name)? {
            ensure!(!existing.revoked, "{name} is enrolled and revoked; to start afresh, `device remove` it first");
            ensure!(
                existing.instance_id == device.instance_id,
                "another device is enrolled as {name}; choose another --name"
            );
            ensure!(
                existing == *device,
                "{name} is enrolled already, with other settings; change them with `device set`"
            );
            return Ok(false);
        }
        if let Some((_, twin)) = self.store.device_with(&device.instance_id.0)? {
            bail!(
                "{} is enrolled with the same instance ID; rename it with `device set`, or give this device its own key",
                twin.name
            );
        }
        let id = self.store.insert_device(device)?;
        self.store.put_dossier(id, &Dossier::new(self.now))?;
        Ok(true)
    }

    fn amend(&mut self, id: DeviceId, device: &Enrolment) -> Result<()> {
        device.check()?;
        let namesake = self.store.device_named(&device.name)?.filter(|(other, _)| *other != id);
        ensure!(namesake.is_none(), "another device is enrolled as {}; choose another name", device.name);
        self.store.update_device(id, device)?;
        self.reconsider(id).map(drop)
    }
}
