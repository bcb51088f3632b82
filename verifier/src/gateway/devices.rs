//! Enrolment.

use std::mem::replace;
use std::time::Duration;

use anyhow::{Result, bail, ensure};

use super::{Gateway, Ledger, PASS_INTERVALS, Place};
use crate::model::{Device, Enrolment, FormerKey, Memory};
use crate::store::{DeviceId, Dossier};
use crate::time::Time;

impl Gateway {
    /// Enrols a device. Returns false if exactly this device is enrolled already.
    pub fn add_device(&mut self, device: &Device) -> Result<bool> {
        self.change(Time::now, |ledger| ledger.enrol(&device.0))
    }

    /// Enrols a device as a submodule of `parent`, whose tokens must from now on carry one of its.
    pub fn add_submodule(&mut self, parent: &str, device: &Device) -> Result<bool> {
        self.change(Time::now, |ledger| {
            let mut place = Place::find(ledger.store, parent)?;
            let is_new = !place.part().submodules.contains(&device.0);
            place.part_mut().submodules.extend(is_new.then(|| device.0.clone()));
            ledger.amend(place.id, &place.root).map(|()| is_new)
        })
    }

    /// Makes a device untrusted, whatever evidence it gives.
    pub fn revoke_device(&mut self, device: &str) -> Result<()> {
        self.amend_device(device, |device| {
            device.revoked = true;
            Ok(())
        })
        .map(drop)
    }

    /// Forgets a device and its state, or a submodule.
    pub fn remove_device(&mut self, device: &str) -> Result<()> {
        self.change(Time::now, |ledger| {
            let mut place = Place::find(ledger.store, device)?;
            let Some(index) = place.path.pop() else {
                ledger.log_removal(place.id, &place.root)?;
                return ledger.store.delete_device(place.id);
            };
            place.part_mut().submodules.remove(index);
            ledger.amend(place.id, &place.root)
        })
    }

    pub(crate) fn enrolment(&mut self, device: &str) -> Result<Enrolment> {
        self.store.read(|view| Ok(Place::find(view, device)?.part().clone()))
    }

    pub(crate) fn amend_device(
        &mut self,
        device: &str,
        amend: impl FnOnce(&mut Enrolment) -> Result<()>,
    ) -> Result<Enrolment> {
        self.change(Time::now, |ledger| {
            let mut place = Place::find(ledger.store, device)?;
            let former_id = place.part().instance_id.clone();
            amend(place.part_mut())?;
            if place.part().instance_id != former_id {
                let mut dossier = ledger.store.dossier(place.id)?;
                dossier.memory.pass_on_release(&former_id.0, &place.part().instance_id.0);
                ledger.store.put_dossier(place.id, &dossier)?;
            }
            ledger.amend(place.id, &place.root)?;
            Ok(place.part().clone())
        })
    }

    /// Replaces a device's key, its holder, its instance ID and any pre-shared key with those of `successor`. The old
    /// ones count too, until `grace` is over.
    pub fn rotate_key(&mut self, device: &str, successor: &Device, grace: Duration) -> Result<Device> {
        let (now, Enrolment { key, instance_id, encryption_key, key_holder, psk, implementation_id, .. }) =
            (Time::now(), successor.0.clone());
        let rotate = |device: &mut Enrolment| {
            if (&device.key, &device.instance_id) == (&key, &instance_id) {
                ensure!(psk.is_none() || psk == device.psk, "only the pre-shared key is new; use `device set --psk`");
                // Repeating it can only end the period sooner.
                device.former_key.iter_mut().for_each(|former| former.until = former.until.min(now + grace));
                return Ok(());
            }
            ensure!(
                !device.revoked,
                "{} is revoked; to start afresh, `device remove` it and enrol the new key",
                device.name
            );
            ensure!(
                encryption_key.is_none() || encryption_key == device.encryption_key,
                "the record has another encryption key; give the device its old encryption.key, and `init` again"
            );
            ensure!(
                implementation_id.zip(device.implementation_id.as_ref()).is_none_or(|(new, old)| new == *old),
                "the new key goes with another implementation ID; `init` with the same --model, or first use `device set --implementation-id`"
            );
            let (key, instance_id) = (replace(&mut device.key, key), replace(&mut device.instance_id, instance_id));
            let until = device.expires.take().map_or(now + grace, |expires| expires.min(now + grace));
            let key_holder = Some(replace(&mut device.key_holder, key_holder));
            let psk = psk.and_then(|psk| device.psk.replace(psk)).filter(|old| Some(old) != device.psk.as_ref());
            device.former_key = Some(FormerKey { key, instance_id, until, key_holder, psk }.into());
            Ok(())
        };
        self.amend_device(device, rotate).map(Device)
    }

    /// Changes what is remembered of a device, given its instance ID in hex.
    pub(crate) fn amend_memory(&mut self, device: &str, amend: impl Fn(&mut Memory, &str)) -> Result<()> {
        self.change(Time::now, |ledger| {
            let place = Place::find(ledger.store, device)?;
            let mut dossier = ledger.store.dossier(place.id)?;
            place.part().instance_ids().for_each(|id| amend(&mut dossier.memory, &id.to_string()));
            ledger.store.put_dossier(place.id, &dossier)?;
            ledger.reconsider(place.id).map(drop)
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
            let is_same = existing == Enrolment { submodules: existing.submodules.clone(), ..device.clone() };
            ensure!(
                existing.psk == device.psk || device.psk.is_none(),
                "{name} is enrolled with another pre-shared key, or none; give this one to `device set --psk`"
            );
            ensure!(is_same, "{name} is enrolled already, with other settings; change them with `device set`");
            return Ok(false);
        }
        self.require_own_ids(None, device)?;
        let id = self.store.insert_device(device)?;
        self.store.put_dossier(id, &Dossier::new(self.now))?;
        if device.revoked {
            self.reconsider(id)?;
        }
        Ok(true)
    }

    pub(crate) fn amend(&mut self, id: DeviceId, device: &Enrolment) -> Result<()> {
        device.check()?;
        let namesake = self.store.device_named(&device.name)?.filter(|(other, _)| *other != id);
        ensure!(namesake.is_none(), "another device is enrolled as {}; choose another name", device.name);
        self.require_own_ids(Some(id), device)?;
        let before = self.store.device(id)?;
        if before.as_ref().is_some_and(|before| before.push_every != device.push_every) {
            self.fit_pass_to_interval(id, device)?;
        }
        let renamed = before.filter(|before| before.name != device.name);
        renamed.iter().try_for_each(|before| self.log_removal(id, before))?;
        self.store.update_device(id, device)?;
        self.reconsider(id)?;
        renamed.iter().try_for_each(|_| self.log_arrival(id, device))
    }

    fn fit_pass_to_interval(&self, id: DeviceId, device: &Enrolment) -> Result<()> {
        let usual = self.store.running_interval()?.unwrap_or_default();
        let lifetime = device.interval_or(usual) * PASS_INTERVALS;
        let mut dossier = self.store.dossier(id)?;
        dossier.pass.iter_mut().for_each(|pass| pass.expires_at = pass.expires_at.min(pass.asked_at + lifetime));
        // The daemon may hold a renewal of the old length.
        self.store.put_dossier(id, &Dossier { fingerprint: None, ..dossier })
    }

    fn require_own_ids(&self, id: Option<DeviceId>, device: &Enrolment) -> Result<()> {
        let parts = device.with_submodules();
        let ids: Vec<_> = parts.iter().flat_map(|part| part.instance_ids().map(|id| (id, &part.name))).collect();
        for (index, (instance_id, _)) in ids.iter().enumerate() {
            let elsewhere = self.store.device_with(&instance_id.0)?.filter(|(other, _)| Some(*other) != id);
            let within = ids[..index].iter().find(|other| other.0 == *instance_id).map(|other| other.1.clone());
            if let Some(twin) = elsewhere.map(|(_, twin)| twin.name).or(within) {
                bail!(
                    "{twin} is enrolled with the same instance ID; each device needs its own, and a name is changed with `device set`"
                );
            }
        }
        Ok(())
    }
}
