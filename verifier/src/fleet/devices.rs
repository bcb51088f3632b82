//! Enrolment.

use std::mem::replace;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use avow_appraisal::appraiser::reported_release;
use avow_appraisal::freshness::Freshness;
use avow_host::binary::Hex;
use avow_host::config::{AcceptedProfile, ByName};
use avow_proto::Profile;

use super::warnings::holder_name;
use super::{Gateway, StateTransaction, SubmodulePath};
use crate::model::{Device, DeviceId, Enrolment, FormerKey, key_digest};
use crate::state::{DeviceState, pass_lifetime};
use crate::store::Transaction;

/// Which marks an operator clears, so that a device may go back to a lower boot count or an older release.
#[derive(Clone, Copy)]
pub(crate) struct RollbackWaiver {
    pub(crate) fallen_boot_count: bool,
    pub(crate) rollback: bool,
}

impl Gateway {
    /// Enrols a device. Returns false if exactly this device is enrolled already.
    pub fn add_device(&mut self, device: &Device) -> Result<bool> {
        self.change(|tx| tx.enrol(&device.0))
    }

    /// Enrols a device as a submodule of `parent`, whose tokens must from now on carry one of its.
    pub fn add_submodule(&mut self, parent: &str, device: &Device) -> Result<bool> {
        self.change(|tx| {
            let mut target = SubmodulePath::find(tx.store, parent)?;
            let is_new = !target.part().submodules.iter().any(|submodule| submodule.has_settings_of(&device.0));
            if is_new {
                target.part_mut().submodules.push(device.0.clone());
            }
            tx.amend(target.id, &target.root).map(|()| is_new)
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
        self.change(|tx| {
            let mut target = SubmodulePath::find(tx.store, device)?;
            let Some(index) = target.indices.pop() else {
                return tx.remove(target.id, target.root);
            };
            target.part_mut().submodules.remove(index);
            tx.amend(target.id, &target.root)
        })
    }

    /// The name of a device, or the `DEVICE/SUBMODULE` of a submodule. Unlike an instance ID, it outlasts a new key.
    pub(crate) fn path_of(&mut self, device: &str) -> Result<String> {
        let target = self.store.read(|view| SubmodulePath::find(view, device))?;
        Ok(if target.indices.is_empty() { target.root.name } else { device.into() })
    }

    pub(crate) fn enrolment(&mut self, device: &str) -> Result<Enrolment> {
        self.store.read(|view| Ok(SubmodulePath::find(view, device)?.part().clone()))
    }

    pub(crate) fn amend_device(
        &mut self,
        device: &str,
        amend: impl FnOnce(&mut Enrolment) -> Result<()>,
    ) -> Result<Enrolment> {
        self.change(|tx| {
            let mut target = SubmodulePath::find(tx.store, device)?;
            let former_id = target.part().instance_id.clone();
            amend(target.part_mut())?;
            if target.part().instance_id != former_id {
                let new_id = &target.part().instance_id;
                tx.update(target.id, |device, _| device.state.rollback.copy_newest_release(&former_id.0, &new_id.0))?;
            }
            tx.amend(target.id, &target.root)?;
            Ok(target.part().clone())
        })
    }

    /// Replaces a device's key, its holder, its instance ID and any pre-shared key with those of `successor`. The old
    /// ones count too, until `grace` is over.
    pub fn rotate_key(&mut self, device: &str, successor: &Device, grace: Duration) -> Result<Device> {
        self.rotate(device, &successor.0, None, grace).map(Device)
    }

    /// `profile` is that of a token which the new key has signed.
    pub(crate) fn rotate(
        &mut self,
        device: &str,
        successor: &Enrolment,
        profile: Option<Profile>,
        grace: Duration,
    ) -> Result<Enrolment> {
        let now = self.now();
        let Enrolment { key, instance_id, encryption_key, key_holder, psk, implementation_id, .. } = successor.clone();
        let rotate = |device: &mut Enrolment| {
            let new_profile = profile.filter(|profile| !device.accepted_profile().accepts(*profile));
            if (&device.key, &device.instance_id) == (&key, &instance_id) {
                ensure!(
                    new_profile.is_none(),
                    "only the profile is new; use `device set --profile`, perhaps with psa-any"
                );
                ensure!(psk.is_none() || psk == device.psk, "only the pre-shared key is new; use `device set --psk`");
                // Repeating it can only end the period sooner.
                if let Some(former) = &mut device.former_key {
                    former.until = former.until.min(now + grace);
                }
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
            let profile = new_profile.map(|_| ByName(device.accepted_profile()));
            if let Some(new_profile) = new_profile {
                device.set_profile(AcceptedProfile::Only(new_profile));
            }
            device.former_key =
                Some(FormerKey { key, instance_id, until, key_shared_until: None, key_holder, psk, profile }.into());
            Ok(())
        };
        self.amend_device(device, rotate)
    }

    /// Records a device's own digest of a component: the given one, or else that in its last evidence. Returns it.
    pub(crate) fn accept_component(&mut self, device: &str, kind: &str, digest: Option<Hex>) -> Result<Hex> {
        let digest = digest.map_or_else(|| self.last_digest(device, kind), Ok)?;
        self.amend_device(device, |device| {
            device.own_digests.get_or_insert_default().0.insert(kind.into(), digest.clone());
            Ok(())
        })?;
        Ok(digest)
    }

    fn last_digest(&mut self, device: &str, kind: &str) -> Result<Hex> {
        let target = self.read(|view| SubmodulePath::find(view, device))?;
        let evidence = self.read(|view| view.evidence(target.id))?;
        let lacking = || format!("{device} has given no evidence; challenge it first, or give the digest too");
        let evidence = evidence.with_context(lacking)?;
        let token = target.extract(&evidence.token).with_context(lacking)?;
        let reported =
            reported_release(&target.part().attester(), &token, Freshness::Given(&evidence.nonce), "", self.now())
                .map_err(|reason| anyhow!("cannot accept a component on the word of its last evidence: {reason}"))?;
        let component = reported.components.into_iter().find(|component| component.kind.as_deref() == Some(kind));
        component
            .and_then(|component| component.digest)
            .with_context(|| format!("the last evidence of {device} has no component {kind}"))
    }

    pub(crate) fn accept(&mut self, device: &str, accepted: RollbackWaiver) -> Result<()> {
        self.change(|tx| {
            let target = SubmodulePath::find(tx.store, device)?;
            tx.update(target.id, |device, now| {
                for instance_id in target.part().instance_ids() {
                    if accepted.fallen_boot_count {
                        device.state.rollback.forget_boot_count(&instance_id.0);
                    }
                    if accepted.rollback {
                        device.state.rollback.forget_release(&instance_id.0);
                    }
                }
                device.reappraise(now);
            })
            .map(drop)
        })
    }
}

impl StateTransaction<'_> {
    pub(crate) fn enrol(&mut self, device: &Enrolment) -> Result<bool> {
        device.check()?;
        let name = &device.name;
        if let Some((_, existing)) = self.store.device_named(name)? {
            ensure!(!existing.revoked, "{name} is enrolled and revoked; to start afresh, `device remove` it first");
            ensure!(
                existing.instance_id == device.instance_id,
                "another device is enrolled as {name}; choose another --name"
            );
            let is_same =
                existing.has_settings_of(&Enrolment { submodules: existing.submodules.clone(), ..device.clone() });
            ensure!(
                existing.psk == device.psk || device.psk.is_none(),
                "{name} is enrolled with another pre-shared key, or none; give this one to `device set --psk`"
            );
            ensure!(is_same, "{name} is enrolled already, with other settings; change them with `device set`");
            return Ok(false);
        }
        self.require_own_ids(None, device)?;
        let mut device = device.clone();
        let twins = self.store.mark_shared_keys(None, &mut device)?;
        if !twins.is_empty() {
            refuse_revoked_keys(self.store, &device, None, self.first_enrolled)?;
        }
        let id = self.store.insert_device(&device)?;
        self.first_enrolled.get_or_insert(id);
        self.store.put_device_state(id, &DeviceState::new(self.now))?;
        if device.revoked {
            self.reappraise(id)?;
        }
        self.update_twins(twins)?;
        Ok(true)
    }

    pub(crate) fn amend(&mut self, id: DeviceId, device: &Enrolment) -> Result<()> {
        device.check()?;
        let namesake = self.store.device_named(&device.name)?.filter(|(other, _)| *other != id);
        ensure!(namesake.is_none(), "another device is enrolled as {}; choose another name", device.name);
        self.require_own_ids(Some(id), device)?;
        let mut before = self.store.device(id)?.context("the device has just been removed")?;
        refuse_revoked_keys(self.store, device, Some(&before), self.first_enrolled)?;
        let (mut device, is_renamed) = (device.clone(), before.name != device.name);
        let mut twins = self.store.mark_shared_keys(Some(id), &mut before)?;
        twins.extend(self.store.mark_shared_keys(Some(id), &mut device)?);

        if before.every != device.every {
            let lifetime = pass_lifetime(device.own_interval(), self.store.running_interval()?.unwrap_or_default());
            self.update(id, |device, now| device.shorten_pass(lifetime, now))?;
        }
        if is_renamed {
            self.update(id, |device, now| device.announce_removal(now))?;
        }
        self.store.update_device(id, &device)?;
        self.reappraise(id)?;
        if is_renamed {
            self.update(id, |device, now| device.announce_new_name(now))?;
        }
        self.update_twins(twins)
    }

    fn remove(&mut self, id: DeviceId, mut device: Enrolment) -> Result<()> {
        let twins = self.store.mark_shared_keys(Some(id), &mut device)?;
        self.update(id, |device, now| device.announce_removal(now))?;
        self.store.delete_device(id)?;
        self.update_twins(twins)
    }

    /// Follows a change in who else has the keys of these devices.
    pub(super) fn update_twins(&mut self, twins: Vec<DeviceId>) -> Result<()> {
        for id in twins {
            let Some(before) = self.store.device(id)? else { continue };
            let mut device = before.clone();
            self.store.mark_shared_keys(Some(id), &mut device)?;
            if device != before {
                self.store.update_device(id, &device)?;
                self.reappraise(id)?;
            }
        }
        Ok(())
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

/// Refuses a revoked device's key for any part of `device` that did not have it `before`.
pub(super) fn refuse_revoked_keys(
    store: &Transaction<'_>,
    device: &Enrolment,
    before: Option<&Enrolment>,
    first_enrolled: Option<DeviceId>,
) -> Result<()> {
    let parts_before = before.map_or(Vec::new(), Enrolment::with_submodules);
    for part in device.with_submodules().into_iter().filter(|part| !part.revoked && !device.revoked) {
        let is_unchanged = |earlier: &&Enrolment| earlier.instance_id == part.instance_id && earlier.key == part.key;
        if parts_before.iter().any(is_unchanged) {
            continue;
        }
        let Some(holder) = store.revoked_key_holder(key_digest(&part.key))? else { continue };
        // A device that this same transaction has enrolled does not count: an exported list of a fleet with one key, some
        // of it revoked, must come back as it was. The import warns of it instead.
        if first_enrolled.is_none_or(|first| holder.device < first) {
            let name = holder_name(store, &holder)?;
            bail!("{name} has this key, and is revoked; use a new key, or to start afresh, `device remove` it first");
        }
    }
    Ok(())
}
