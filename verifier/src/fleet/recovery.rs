//! Gives an operator one device's value of a generated secret.
//!
//! Any secret ID yields some value, and a wrong disk key looks like a right one. So it gives only a value that the
//! device has had, or would get now.

use anyhow::{Context, Result, ensure};
use avow_appraisal::time::Time;
use avow_host::binary::Hex;
use serde_json::{Value, json};

use super::secrets::no_secret;
use super::{Gateway, Mode, SecretBytes, lookup_device};
use crate::model::{Action, AuditEntry, Recipient, State};
use crate::store::{AuditFilter, Transaction};

const ENTRIES_AT_ONCE: usize = 1000;

pub(crate) struct Recovered {
    pub(crate) value: SecretBytes,
    /// The other secret IDs with which a device of that name has got the secret, each with the last time.
    pub(crate) namesakes: Vec<(Hex, Time)>,
}

/// The audit log, since the last reset of the data key. Values from before that are lost.
struct Log<'a, 'tx> {
    store: &'a Transaction<'tx>,
    reset: i64,
}

impl<'a, 'tx> Log<'a, 'tx> {
    fn new(store: &'a Transaction<'tx>) -> Result<Self> {
        let filter = AuditFilter { action: Some(Action::SecretReset.name().into()), ..AuditFilter::default() };
        Ok(Self { store, reset: store.audit_entries(&filter, 1)?.first().map_or(0, |entry| entry.id) })
    }

    /// Shows `visit` each such entry that has a secret ID, the latest first, until it returns true.
    fn any(
        &self,
        action: Action,
        subject: &str,
        actor: Option<String>,
        mut visit: impl FnMut(&AuditEntry, Hex) -> bool,
    ) -> Result<bool> {
        let (action, subject) = (Some(action.name().into()), subject.to_string());
        let mut filter = AuditFilter { action, actor, subject: Some(subject.clone()), ..AuditFilter::default() };
        loop {
            let entries = self.store.audit_entries(&filter, ENTRIES_AT_ONCE)?;
            for entry in entries.iter().filter(|entry| entry.id > self.reset && entry.subject == subject) {
                if let Some(id) = entry.after["secret_id"].as_str().or(entry.before["secret_id"].as_str())
                    && visit(entry, id.parse()?)
                {
                    return Ok(true);
                }
            }
            let Some(last) = entries.last() else { return Ok(false) };
            filter.before = Some(last.id);
        }
    }
}

impl Gateway {
    /// It works whatever the device's state. The audit log has the entry before this returns.
    ///
    /// The device is the one that has this name, or else the last that was removed under it. `wanted` chooses another.
    pub(crate) fn recover_secret(&mut self, name: &str, device: &str, wanted: Option<&Hex>) -> Result<Recovered> {
        let missing = || no_secret(format!("the store knows of no generated secret {name:?} for {device}"));
        let key = self.data_key()?.with_context(missing)?;
        let recovered = self.change_as(self.actor(), Mode::Commit, |tx| {
            key.ensure_current(tx.store)?;
            let (log, mut found, mut would_get) = (Log::new(tx.store)?, None, false);
            if let Some((id, device)) = lookup_device(tx.store, device)? {
                let recipient = Recipient { id, device: &device, state: State::Pending, now: tx.now };
                let grants = tx.store.secrets_named(name, Some(id))?;
                would_get = recipient.narrowest_among(&grants).is_some_and(|grant| grant.is_generated);
                found = Some((device.name.clone(), device.model.clone(), device.secret_id()));
            } else {
                log.any(Action::DeviceRemove, device, None, |entry, secret_id| {
                    found = Some((device.into(), entry.model.clone(), secret_id));
                    true
                })?;
            }
            let (device, model, own_id) = found.with_context(missing)?;
            let secret_id = wanted.unwrap_or(&own_id);
            let mut namesakes: Vec<(Hex, Time)> = Vec::new();
            log.any(Action::SecretGive, name, Some(format!("device:{device}")), |entry, id| {
                if id != *secret_id && namesakes.iter().all(|(later, _)| *later != id) {
                    namesakes.push((id, entry.time));
                }
                false
            })?;
            let is_real = (would_get && *secret_id == own_id)
                || log.any(Action::SecretGive, name, None, |_, id| id == *secret_id)?;
            if let Some((id, _)) = namesakes.first() {
                ensure!(
                    is_real,
                    "{device} has not had {name}; for an earlier device of that name, add --secret-id {id}"
                );
            }
            ensure!(is_real, missing());
            let details = json!({"secret_id": secret_id});
            let entry = AuditEntry::new(Action::SecretRecover, name, model.as_deref(), Value::Null, details);
            tx.log(AuditEntry { devices: vec![device], ..entry })?;
            Ok(Recovered { value: key.generate(name, secret_id), namesakes })
        });
        Ok(recovered?.0)
    }
}
