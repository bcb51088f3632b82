//! Puts each change into the audit log, in the transaction that makes it.
//!
//! Every change passes here, so this is also where a limited token is held to its limits.

use std::collections::HashMap;

use anyhow::Result;

use super::{Gateway, StateTransaction};
use crate::model::{Action, Actor, AuditEntry, Effect};
use crate::store::AuditFilter;

impl StateTransaction<'_> {
    /// Fails if the actor's token does not allow this.
    pub(super) fn permit(&self, action: Action, model: Option<&str>) -> Result<()> {
        match self.actor.as_ref().and_then(|actor| actor.token.as_ref()) {
            Some(token) => Ok(token.permit(action, model)?),
            None => Ok(()),
        }
    }

    pub(super) fn log(&mut self, entry: AuditEntry) -> Result<()> {
        self.permit(entry.action, entry.model.as_deref())?;
        self.logged.extend(self.actor.as_ref().map(|actor| signed(entry, actor, self.now)));
        Ok(())
    }

    /// For what a caller has brought about.
    pub(crate) fn log_as(&mut self, actor: &Actor, entry: AuditEntry) {
        self.logged.push(signed(entry, actor, self.now));
    }

    /// `effect` is that of the whole transaction.
    pub(super) fn write_audit_log(&mut self, effect: &Effect) -> Result<()> {
        let mut entries = merge_alike(std::mem::take(&mut self.logged));
        let is_alone = entries.len() == 1;
        if let Some(last) = entries.last_mut().filter(|last| is_alone || last.action == Action::Apply) {
            last.became = Some(effect.by_state());
        }
        self.store.add_audit_entries(entries)
    }
}

pub(super) fn signed(entry: AuditEntry, actor: &Actor, time: avow_appraisal::time::Time) -> AuditEntry {
    let note = match (entry.note, &actor.note) {
        (Some(own), Some(actors)) => Some(format!("{own} ({actors})")),
        (own, actors) => own.or(actors.clone()),
    };
    AuditEntry { time, actor: actor.name.clone(), run_as: actor.run_as.clone(), note, ..entry }
}

/// Makes one entry of those that change several devices in the same way.
fn merge_alike(entries: Vec<AuditEntry>) -> Vec<AuditEntry> {
    let (mut merged, mut places) = (Vec::<AuditEntry>::new(), HashMap::new());
    for entry in entries {
        let key = (entry.action, entry.model.clone(), entry.before.to_string(), entry.after.to_string());
        let place =
            if entry.action.is_about_devices() { *places.entry(key).or_insert(merged.len()) } else { merged.len() };
        let Some(first) = merged.get_mut(place) else {
            merged.push(entry);
            continue;
        };
        if first.devices.is_empty() {
            first.devices.push(first.subject.clone());
        }
        first.devices.push(entry.subject);
        first.subject = format!("{} devices", first.devices.len());
    }
    merged
}

impl Gateway {
    /// The last `limit` entries that pass the filter, newest first.
    pub(crate) fn audit_entries(&mut self, filter: &AuditFilter, limit: usize) -> Result<Vec<AuditEntry>> {
        self.read(|view| view.audit_entries(filter, limit))
    }
}
