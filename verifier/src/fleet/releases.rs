//! Approving software, and taking approval back.

use std::time::SystemTime;

use anyhow::{Result, anyhow, bail, ensure};
use avow_appraisal::appraiser::reported_release;
use avow_appraisal::freshness::Freshness;
use avow_appraisal::release::ReferenceValue;
use avow_appraisal::time::Time;
use avow_appraisal::{Reason, Release};
use serde_json::{Value, json};

use super::{Gateway, Mode, NotFound, StateTransaction};
use crate::model::{Action, AuditEntry, Effect, ReleaseTable};
use crate::store::Transaction;

#[derive(Debug, Clone, Copy)]
pub(crate) enum ReleaseAction {
    Deprecate(Time),
    Revoke,
    /// Lifts its revocation; or if it has none, its deprecation.
    Reinstate,
    /// Lifts its revocation, and nothing else however often it is done.
    LiftRevocation,
    Remove,
}

impl Gateway {
    /// Approves a release. Returns false if exactly this release is there already.
    pub fn add_release(&mut self, release: &crate::model::public::Release) -> Result<bool> {
        self.approve_release(&release.0)
    }

    pub(crate) fn approve_release(&mut self, release: &Release) -> Result<bool> {
        self.change(|tx| tx.approve(release))
    }

    /// Warns of every device that runs the release, and makes it untrusted at `until`.
    pub fn deprecate_release(&mut self, model: &str, name: &str, until: SystemTime) -> Result<()> {
        self.change_release(Some(model), name, ReleaseAction::Deprecate(until.into()), Mode::Commit).map(drop)
    }

    /// Makes every device that runs the release untrusted.
    pub fn revoke_release(&mut self, model: &str, name: &str) -> Result<()> {
        self.change_release(Some(model), name, ReleaseAction::Revoke, Mode::Commit).map(drop)
    }

    /// Lifts a release's revocation; or if it has none, its deprecation.
    pub fn reinstate_release(&mut self, model: &str, name: &str) -> Result<()> {
        self.change_release(Some(model), name, ReleaseAction::Reinstate, Mode::Commit).map(drop)
    }

    /// Forgets a release.
    pub fn remove_release(&mut self, model: &str, name: &str) -> Result<()> {
        self.change_release(Some(model), name, ReleaseAction::Remove, Mode::Commit).map(drop)
    }

    /// Returns the release as it is afterwards, or as it was if it is gone.
    pub(crate) fn change_release(
        &mut self,
        model: Option<&str>,
        name: &str,
        action: ReleaseAction,
        mode: Mode,
    ) -> Result<(Release, Effect)> {
        self.change_in(mode, |tx| {
            let before = find_release(tx.store, model, name)?;
            let after = match action {
                ReleaseAction::Deprecate(until) => {
                    ensure!(
                        !before.revoked,
                        "release {name} is revoked; to approve it again, `release reinstate` it first"
                    );
                    Some(Release { deprecated_until: Some(until), ..before.clone() })
                }
                ReleaseAction::Revoke => Some(Release { revoked: true, ..before.clone() }),
                ReleaseAction::Reinstate if !before.revoked => {
                    Some(Release { deprecated_until: None, ..before.clone() })
                }
                ReleaseAction::Reinstate | ReleaseAction::LiftRevocation => {
                    Some(Release { revoked: false, ..before.clone() })
                }
                ReleaseAction::Remove => None,
            };
            if tx.write_release(Some(&before), after.as_ref(), None)? {
                tx.reappraise_model(Some(&before.model))?;
            }
            Ok(after.unwrap_or(before))
        })
    }

    pub(crate) fn release_table(&mut self) -> Result<ReleaseTable> {
        self.read(|view| Ok(ReleaseTable { releases: view.releases()?, approvers: view.approvers()? }))
    }

    /// What an enrolled device lists in a token, as a release.
    pub(crate) fn release_in(&mut self, token: &[u8], name: &str) -> Result<Release> {
        let (device, _) = self.look_up_token_or_submodule(token)?.map_err(not_approvable)?;
        reported_release(&device.attester(), token, Freshness::Unchecked, name, self.now()).map_err(not_approvable)
    }

    /// For a release that is copied from one device: leaves to each device what the model's newest release does.
    pub(crate) fn inherit_per_device(&mut self, release: &mut Release) -> Result<()> {
        let mut others = self.read(|view| view.releases())?;
        others.retain(|other| other.model == release.model);
        let namesake = others.iter().find(|other| other.name == release.name && !other.revoked);
        // A release may have been revoked for leaving too much to each device. So a later, revoked release can stop a
        // component from being per-device, and cannot make it so.
        let latest = match (namesake, others.iter().rposition(|other| !other.revoked)) {
            (Some(namesake), _) => std::slice::from_ref(namesake),
            (None, Some(newest)) => &others[newest..],
            (None, None) => return Ok(()),
        };
        for reference in &mut release.components {
            let is_exempt = |own: &&ReferenceValue| own.per_device && own.kind == reference.kind;
            let exemptions: Option<Vec<_>> = latest.iter().map(|one| one.components.iter().find(is_exempt)).collect();
            if let Some([own, ..]) = exemptions.as_deref() {
                *reference = (*own).clone();
            }
        }
        Ok(())
    }

    /// The release with this name. The model may be left out if only one has such a release.
    pub(crate) fn release(&mut self, model: Option<&str>, name: &str) -> Result<Release> {
        self.store.read(|view| find_release(view, model, name))
    }
}

impl StateTransaction<'_> {
    /// Stores and logs a change to a release, where None is no release. Returns whether there is one; if so, the caller
    /// must appraise the model's devices again.
    pub(super) fn write_release(
        &mut self,
        before: Option<&Release>,
        after: Option<&Release>,
        note: Option<&str>,
    ) -> Result<bool> {
        let (release, action) = match (before, after) {
            (None, None) => return Ok(false),
            (Some(old), Some(new)) if old == new => return Ok(false),
            (Some(old), None) => (old, Action::ReleaseRemove),
            (_, Some(new)) if new.revoked => (new, Action::ReleaseRevoke),
            (None, Some(new)) => (new, Action::ReleaseAdd),
            (Some(old), Some(new)) if old.revoked => (new, Action::ReleaseReinstate),
            (Some(old), Some(new)) if old.deprecated_until == new.deprecated_until => (new, Action::ReleaseRenew),
            (Some(_), Some(new)) if new.deprecated_until.is_none() => (new, Action::ReleaseReinstate),
            (Some(_), Some(new)) => (new, Action::ReleaseDeprecate),
        };
        // A new release with an end would also end any other of the same software.
        if release.end().is_some() {
            self.permit(Action::ReleaseDeprecate, Some(&release.model))?;
        }
        let entry = AuditEntry::new(action, &release.name, Some(&release.model), describe(before), describe(after));
        self.log(AuditEntry { note: note.map(String::from), ..entry })?;
        if after.is_some() {
            self.store.put_release(release)?;
        } else {
            self.store.delete_release(release)?;
            self.store.delete_unused_nodes()?;
        }
        Ok(true)
    }

    pub(crate) fn approve(&mut self, release: &Release) -> Result<bool> {
        release.check()?;
        self.permit(Action::ReleaseAdd, Some(&release.model))?;
        let is_new = is_new_release(release, &self.store.releases()?)?;
        if is_new {
            self.write_release(None, Some(release), None)?;
            self.reappraise_model(Some(&release.model))?;
        }
        Ok(is_new)
    }
}

/// For the audit log.
fn describe(release: Option<&Release>) -> Value {
    let Some(release) = release else { return Value::Null };
    // At the start of time, no end has come yet.
    let status = release.approval(Time(i64::MIN));
    json!({"status": status, "until": release.deprecated_until, "expires": release.expires, "components": release.components})
}

/// False if exactly this release is among the `stored` ones. It fails if they keep it from being approved.
pub(super) fn is_new_release(release: &Release, stored: &[Release]) -> Result<bool> {
    let (name, model) = (&release.name, &release.model);
    let others: Vec<_> = stored.iter().filter(|other| other.model == *model).collect();
    if let Some(namesake) = others.iter().find(|other| other.name == *name && !other.revoked) {
        let is_same = namesake.content()? == release.content()?;
        ensure!(is_same, "model {model} has a release {name} with other components; choose another name");
        ensure!(
            namesake.end().is_none(),
            "release {name} has an end date; to approve it for good, {}",
            remedy(namesake)
        );
        return Ok(false);
    }
    // The worst of the releases that a device matches decides, so this one would only look approved.
    for other in others.iter().filter(|other| other.is_same_software(release)) {
        let (other_name, remedy) = (&other.name, remedy(other));
        ensure!(
            !other.revoked,
            "these components are the revoked release {other_name}; to approve them again, {remedy}"
        );
        if let Some(end) = other.end() {
            bail!(
                "these components are release {other_name}, whose approval ends at {end}; to approve them for good, {remedy}"
            );
        }
    }
    let is_taken = others.iter().any(|other| other.name == *name);
    ensure!(!is_taken, "model {model} has a release {name} with other components; choose another name");
    Ok(true)
}

/// The end of an endorsement is its issuer's word, which reinstating does not lift.
fn remedy(release: &Release) -> &'static str {
    if release.expires.is_some() {
        "`release remove` it first"
    } else {
        "`release reinstate` it, or `release remove` it first"
    }
}

fn find_release(store: &Transaction<'_>, model: Option<&str>, name: &str) -> Result<Release> {
    let mut found = store.releases()?;
    found.retain(|release| release.name == name && model.is_none_or(|model| model == release.model));
    match found.len() {
        0 => {
            let of_model = model.map(|model| format!(" of model {model}")).unwrap_or_default();
            bail!(NotFound {
                what: format!("there is no release {name:?}{of_model}"),
                hint: "`avow-verifier release list`"
            })
        }
        1 => Ok(found.remove(0)),
        _ => bail!("several models have a release {name:?}; name one with --model"),
    }
}

pub(crate) fn not_approvable(reason: Reason) -> anyhow::Error {
    anyhow!("cannot approve software on the word of this token: {reason}")
}
