//! Makes the releases and the policy match a fleet file.

use std::collections::{BTreeSet, HashMap};

use anyhow::{Context, Result, bail, ensure};
use avow_appraisal::Release;
use avow_appraisal::policy::Policy;
use avow_appraisal::release::Approval;
use serde::Serialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::policy::{check_new_policy, has_no_rules};
use super::{Gateway, Mode, StateTransaction, same_software_warnings};
use crate::formats::fleet_file::{FleetFile, ReleaseEntry, rules_of};
use crate::model::{Action, AuditEntry, Effect};

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct ApplyOptions {
    /// Whether the file may approve what is revoked or has expired.
    pub(crate) reinstate: bool,
    /// Whether its policy may have no rules.
    pub(crate) allow_empty: bool,
}

#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct Applied {
    /// Empty if everything was as the file says.
    pub(crate) changes: Vec<AppliedChange>,
    /// What is allowed, and yet probably a mistake.
    pub(crate) warnings: Vec<String>,
}

#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct AppliedChange {
    pub(crate) action: Action,
    /// The release's name, or `policy`.
    pub(crate) subject: String,
    pub(crate) model: Option<String>,
}

impl Gateway {
    /// All of the file or none. Devices are judged once, after all of it, so none has a state in between.
    pub(crate) fn apply(&mut self, file: &FleetFile, options: ApplyOptions, mode: Mode) -> Result<(Applied, Effect)> {
        let dir = self.dir.clone();
        let (mut applied, effect) = self.change_in(mode, |tx| {
            let mut applied = tx.apply_releases(&file.releases, options)?;
            let in_force = tx.store.policy()?;
            if let Some(text) = &file.policy
                && rules_of(text)? != rules_of(&in_force)?
            {
                check_new_policy(text, options.allow_empty || has_no_rules(&in_force)).context("[policy]")?;
                tx.replace_policy(text, &dir)?;
                applied.changes.push(AppliedChange {
                    action: Action::PolicyApply,
                    subject: "policy".into(),
                    model: None,
                });
            }
            let models: BTreeSet<_> = applied.changes.iter().map(|change| change.model.as_deref()).collect();
            if let Some(model) = models.first() {
                tx.reappraise_model(model.filter(|_| models.len() == 1))?;
                let summary = json!({"sha256": file.digest, "changes": applied.changes.len()});
                tx.log(AuditEntry::new(Action::Apply, "fleet file", None, Value::Null, summary))?;
            }
            Ok(applied)
        })?;
        if mode == Mode::Commit {
            applied.warnings.extend(self.rewrite_policy_file().err().map(|error| format!("{error:#}")));
        }
        let added = applied.changes.iter().filter(|change| change.action == Action::ReleaseAdd);
        for model in added.filter_map(|change| change.model.as_ref()).collect::<BTreeSet<_>>() {
            applied.warnings.extend(self.model_warning(model)?);
        }
        if let Some(text) = &file.policy {
            applied.warnings.extend(self.policy_warnings(&Policy::parse(text)?)?);
        }
        Ok((applied, effect))
    }
}

impl StateTransaction<'_> {
    fn apply_releases(&mut self, entries: &[ReleaseEntry], options: ApplyOptions) -> Result<Applied> {
        let releases = self.store.releases()?;
        let stored: HashMap<_, _> = releases.iter().map(|release| ((&release.model, &release.name), release)).collect();
        for entry in entries {
            let before = stored.get(&(&entry.model, &entry.name)).copied();
            self.apply_release(entry, before, options).with_context(|| format!("line {}", entry.line))?;
        }
        if !options.reinstate {
            self.refuse_new_names_for_ended(&releases)?;
        }
        let change = |entry: &AuditEntry| AppliedChange {
            action: entry.action,
            subject: entry.subject.clone(),
            model: entry.model.clone(),
        };
        let mut applied = Applied { changes: self.logged.iter().map(change).collect(), warnings: Vec::new() };
        for of_model in self.store.releases()?.chunk_by(|one, next| one.model == next.model) {
            if applied.changes.iter().any(|change| change.model.as_ref() == Some(&of_model[0].model)) {
                applied.warnings.extend(of_model.iter().flat_map(|release| same_software_warnings(release, of_model)));
            }
        }
        Ok(applied)
    }

    /// Removing a revoked release lifts its revocation from any other that has the same software.
    fn refuse_new_names_for_ended(&self, before: &[Release]) -> Result<()> {
        let after = self.store.releases()?;
        let has_ended = |release: &Release| release.approval(self.now) >= Approval::Expired;
        for ended in before.iter().filter(|release| has_ended(release)) {
            let of_model = || after.iter().filter(|release| release.model == ended.model);
            if of_model().all(|release| release.name != ended.name)
                && let Some(same) = of_model().find(|release| !has_ended(release) && release.may_overlap(ended))
            {
                bail!(
                    "release {} of model {} is {} here, and removing it would approve its software as {}; keep it, or allow that with --reinstate, or over HTTP reinstate=true",
                    ended.name,
                    ended.model,
                    ended.approval(self.now).name(),
                    same.name
                );
            }
        }
        Ok(())
    }

    fn apply_release(&mut self, entry: &ReleaseEntry, before: Option<&Release>, options: ApplyOptions) -> Result<()> {
        let after = entry.wanted(before)?;
        // Someone may have ended it by hand in an emergency, and a pipeline would undo that unseen.
        if let Some((before, after)) = before.zip(after.as_ref()) {
            let (status, wanted) = (before.approval(self.now), after.approval(self.now));
            ensure!(
                options.reinstate || status < Approval::Expired || wanted >= status,
                "release {} of model {} is {} here, and the file would undo that; write status = \"revoked\" in the file, or allow it with --reinstate, or over HTTP reinstate=true",
                entry.name,
                entry.model,
                status.name()
            );
        }
        self.write_release(before, after.as_ref(), entry.note.as_deref()).map(drop)
    }
}
