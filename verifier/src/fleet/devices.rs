//! Enrolment.

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use super::warnings::holder_name;
use super::{Gateway, StateTransaction, SubmodulePath};
use crate::model::{Action, AuditEntry, Device, DeviceId, Enrolment, SHORT_IDENTITY, key_digest};
use crate::state::{DeviceState, pass_lifetime};
use crate::store::Transaction;

pub(super) const REPLACED_KEY: &str =
    "its key has been replaced; if that key is still secret, enrol it with `device add`";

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
                tx.log_enrolment(&format!("{}/{}", target.path(), device.0.name), &device.0)?;
            }
            tx.amend(target.id, &target.root).map(|()| is_new)
        })
    }

    /// The name of a device, or the `DEVICE/SUBMODULE` of a submodule. Unlike an instance ID, it outlasts a new key.
    pub(crate) fn path_of(&mut self, device: &str) -> Result<String> {
        self.store.read(|view| Ok(SubmodulePath::find(view, device)?.path()))
    }

    pub(crate) fn enrolment(&mut self, device: &str) -> Result<Enrolment> {
        self.store.read(|view| Ok(SubmodulePath::find(view, device)?.part().clone()))
    }
}

impl StateTransaction<'_> {
    pub(crate) fn enrol(&mut self, device: &Enrolment) -> Result<bool> {
        device.check()?;
        self.permit(Action::DeviceAdd, device.model.as_deref())?;
        let name = &device.name;
        if let Some((_, existing)) = self.store.device_named(name)? {
            ensure!(
                !existing.revoked,
                "{name} is enrolled and revoked; to undo that, `device reinstate` it, and to start afresh, `device remove` it first"
            );
            ensure!(
                existing.instance_id == device.instance_id,
                "another device is enrolled as {name}; if this is that device with a new image, give it the new key with `device rotate-key`, which keeps its labels and history; else choose another name"
            );
            let is_same =
                existing.has_settings_of(&Enrolment { submodules: existing.submodules.clone(), ..device.clone() });
            ensure!(
                existing.psk == device.psk || device.psk.is_none(),
                "{name} is enrolled with another pre-shared key, or none; change that with `device set`"
            );
            ensure!(is_same, "{name} is enrolled already, with other settings; change them with `device set`");
            return Ok(false);
        }
        self.require_own_ids(None, device)?;
        let is_by_token = self.actor.as_ref().is_some_and(|actor| actor.token.is_some());
        if is_by_token && may_pass_for_another(self.store, device)? {
            let cause = "its name, instance ID or DTLS identity could be taken for another device's";
            self.permit(Action::DeviceSet, None).context(cause)?;
        }
        if is_by_token && self.store.is_key_replaced(key_digest(&device.key))? {
            // It may be stolen, and would earn the generated secrets of the device that had it.
            self.permit(Action::DeviceSet, None).context("this key has been replaced")?;
        }
        let mut device = device.clone();
        let twins = self.store.mark_shared_keys(None, &mut device)?;
        if !twins.is_empty() {
            // A shared key changes how the other device is judged.
            self.permit(Action::DeviceSet, None).context("another device has this key")?;
            refuse_revoked_keys(self.store, &device, None, self.first_enrolled)?;
        }
        let id = self.store.insert_device(&device)?;
        self.first_enrolled.get_or_insert(id);
        self.store.delete_newcomer(key_digest(&device.key))?;
        self.store.put_device_state(id, &DeviceState::new(self.now))?;
        if device.revoked {
            self.reappraise(id)?;
        }
        self.update_twins(twins)?;
        self.log_enrolment(&device.name, &device).map(|()| true)
    }

    /// An old file must not bring back a key that an operator has replaced since.
    pub(super) fn enrol_from_file(&mut self, device: &Enrolment) -> Result<bool> {
        ensure!(!self.store.is_key_replaced(key_digest(&device.key))?, REPLACED_KEY);
        self.enrol(device)
    }

    fn log_enrolment(&mut self, path: &str, device: &Enrolment) -> Result<()> {
        self.log(AuditEntry::new(Action::DeviceAdd, path, device.model.as_deref(), Value::Null, device.describe()))
    }

    /// Changes a device or a submodule, and logs that as `action`. Returns whether anything is different.
    pub(super) fn amend_part(
        &mut self,
        target: &mut SubmodulePath,
        action: Action,
        amend: impl FnOnce(&mut Enrolment) -> Result<()>,
    ) -> Result<bool> {
        let before = target.part().clone();
        amend(target.part_mut())?;
        if (&target.part().key, &target.part().instance_id) != (&before.key, &before.instance_id) {
            target.part_mut().first_secret_id.get_or_insert_with(|| before.secret_id().into());
        }
        let after = target.part();
        if *after == before {
            return Ok(false);
        }
        if after.key != before.key {
            self.store.note_replaced_key(key_digest(&before.key))?;
            self.store.delete_newcomer(key_digest(&after.key))?;
        }
        if after.instance_id != before.instance_id {
            let (old, new) = (&before.instance_id.0, &after.instance_id.0);
            self.update(target.id, |device, _| {
                device.state.rollback.copy_newest_release(old, new);
                // A new key may come with a new image, which counts its boots afresh.
                if after.key == before.key {
                    device.state.rollback.copy_boot_count(old, new);
                }
            })?;
        }
        if target.indices.is_empty() && (Enrolment { labels: before.labels.clone(), ..after.clone() }) == before {
            self.store.update_labels(target.id, after)?;
        } else {
            self.amend(target.id, &target.root)?;
        }
        if after.labels != before.labels {
            self.update(target.id, |device, now| device.announce_labels(&before.labels, now))?;
        }
        let mut description = after.describe();
        let secrets = before.replaced_secrets(after);
        if !secrets.is_empty() {
            description["replaced_secrets"] = secrets.join(", ").into();
        }
        self.log(AuditEntry::new(action, &target.path(), after.model.as_deref(), before.describe(), description))?;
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
            self.update(id, |transition, now| transition.announce_removal(Some(&device.name), now))?;
        }
        self.store.update_device(id, &device)?;
        self.reappraise(id)?;
        if is_renamed {
            self.update(id, |device, now| device.announce_new_name(now))?;
        }
        self.update_twins(twins)
    }

    pub(super) fn remove(&mut self, mut target: SubmodulePath) -> Result<()> {
        let part = target.part();
        let mut described = part.describe();
        // Its generated secrets can be recovered by this.
        if super::data_key::sealed_data_key(self.store)?.is_some() {
            described["secret_id"] = part.secret_id().to_string().into();
        }
        self.log(AuditEntry::new(Action::DeviceRemove, &target.path(), part.model.as_deref(), described, Value::Null))?;
        if let Some(index) = target.indices.pop() {
            target.part_mut().submodules.remove(index);
            return self.amend(target.id, &target.root);
        }
        let twins = self.store.mark_shared_keys(Some(target.id), &mut target.root)?;
        self.update(target.id, |device, now| {
            device.advance(now);
            device.announce_removal(None, now);
        })?;
        self.revoke_certificates_of(&[target.id])?;
        self.store.delete_device(target.id)?;
        // A large import leaves a device on the waiting list, from where a routine approval would bring it back.
        self.store.delete_newcomer(key_digest(&target.root.key))?;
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

/// Whether a command or a DTLS handshake that means another device could find this new one, today or later.
pub(super) fn may_pass_for_another(store: &Transaction<'_>, device: &Enrolment) -> Result<bool> {
    let id = &device.instance_id.0;
    for name in [Some(&device.name), device.psk_identity.as_ref()].into_iter().flatten() {
        let is_foreign_id = hex::decode(name).is_ok_and(|named| named.len() >= 7 && !id.starts_with(&named));
        let is_taken = store.device_named(name)?.or(store.device_with_psk_identity(name.as_bytes())?).is_some();
        if is_foreign_id || is_taken || name.contains(['/', ':']) {
            return Ok(true);
        }
    }
    Ok(holder_of_id(store, id)?.is_some())
}

/// The device that has this instance ID, or whose short DTLS identity it would share.
pub(super) fn holder_of_id(store: &Transaction<'_>, id: &[u8]) -> Result<Option<DeviceId>> {
    // Other IDs often differ only at their end, and such devices never go by the short form.
    let is_hash = id.len() > SHORT_IDENTITY / 2 && id[0] == 1;
    let by_start = if is_hash { store.device_with_id_prefix(&id[..SHORT_IDENTITY / 2])? } else { None };
    // A device with a factory certificate gets its pre-shared key at its first call.
    let by_start = by_start.filter(|(_, other)| other.psk.is_some() || other.certificate.is_some());
    Ok(store.device_known_as(id)?.or(by_start).map(|(holder, _)| holder))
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
