//! The audit log.

use anyhow::{Result, ensure};
use avow_appraisal::time::Time;
use avow_host::config::Named;

use super::Transaction;
use super::tables::AUDIT;
use super::value::params;
use crate::model::{Action, Approver, Approvers, AuditEntry};

const AT_ONCE: u32 = 64;

/// Which entries to list. What is None lets any through.
#[derive(Debug, Clone, Default)]
pub(crate) struct AuditFilter {
    pub(crate) since: Option<Time>,
    pub(crate) until: Option<Time>,
    /// With or without the `user:`, `token:` or `device:` before it.
    pub(crate) actor: Option<String>,
    /// A whole action, or the word before its dot.
    pub(crate) action: Option<String>,
    pub(crate) model: Option<String>,
    pub(crate) subject: Option<String>,
    /// Only entries with a lower ID.
    pub(crate) before: Option<i64>,
}

impl AuditFilter {
    /// Refuses an action that no entry can have, since an empty list would look like an answer.
    pub(crate) fn check(&self) -> Result<()> {
        let Some(wanted) = &self.action else { return Ok(()) };
        let is_kind = Action::CHOICES.iter().any(|action| action.name().split('.').next() == Some(wanted));
        let is_action = Action::CHOICES.iter().any(|action| action.name() == wanted);
        let names: Vec<_> = Action::CHOICES.iter().map(|action| action.name()).collect();
        ensure!(
            is_kind || is_action,
            "{wanted:?} is no action; choose one of {}, or the word before a dot",
            names.join(", ")
        );
        Ok(())
    }
}

impl Transaction<'_> {
    /// Writers take turns and no entry is ever deleted, so the last one tells the next ID.
    pub(crate) fn add_audit_entries(&self, entries: Vec<AuditEntry>) -> Result<()> {
        if entries.is_empty() {
            return Ok(());
        }
        let last: i64 = self.value("SELECT max(id) FROM audit", &[])?.unwrap_or(0);
        for (entry, id) in entries.into_iter().zip(last + 1..) {
            let entry = AuditEntry { id, ..entry };
            let has_one_name = entry.devices.is_empty() && (entry.before["name"].is_null() || entry.after.is_null());
            let (subject, document) = (has_one_name.then_some(&entry.subject), serde_json::to_string(&entry)?);
            self.put(
                &AUDIT,
                params![id, entry.time, entry.actor, entry.action.name(), entry.model, subject, document],
            )?;
        }
        Ok(())
    }

    /// The last `limit` entries that pass the filter, newest first.
    pub(crate) fn audit_entries(&self, filter: &AuditFilter, limit: usize) -> Result<Vec<AuditEntry>> {
        let sql = "SELECT document FROM audit WHERE id < ?1 AND time >= ?2 AND time < ?3
                   AND (actor IN (?4, 'user:' || ?4, 'token:' || ?4, 'device:' || ?4) OR ?4 IS NULL)
                   AND (action = ?5 OR action LIKE ?5 || '.%' OR ?5 IS NULL) AND (model = ?6 OR ?6 IS NULL)
                   AND (subject = ?7 OR subject IS NULL OR ?7 IS NULL) ORDER BY id DESC LIMIT ?8";
        let AuditFilter { actor, action, model, subject, .. } = filter;
        let (since, until) = (filter.since.unwrap_or(Time(i64::MIN)), filter.until.unwrap_or(Time(i64::MAX)));
        let (mut found, mut before) = (Vec::new(), filter.before.unwrap_or(i64::MAX));
        while found.len() < limit {
            let parameters = params![before, since, until, actor, action, model, subject, AT_ONCE];
            let entries: Vec<AuditEntry> = self.all(sql, parameters, |row| row.document(0))?;
            let Some(last) = entries.last() else { break };
            before = last.id;
            found.extend(entries.into_iter().filter(|entry| subject.as_ref().is_none_or(|name| entry.is_about(name))));
        }
        found.truncate(limit);
        Ok(found)
    }

    pub(crate) fn approvers(&self) -> Result<Approvers> {
        let sql = "SELECT document FROM audit WHERE action IN ('release.add', 'release.reinstate') ORDER BY id";
        let mut approvers = Approvers::new();
        self.for_each(sql, &[], |row| {
            let AuditEntry { model, subject, actor, time, note, .. } = row.document(0)?;
            approvers.insert((model.unwrap_or_default(), subject), Approver { actor, time, note });
            Ok(())
        })?;
        Ok(approvers)
    }
}
