//! Approving software, and taking approval back.

use std::time::SystemTime;

use anyhow::{Result, anyhow, bail, ensure};
use avow_appraisal::appraiser::reported_release;
use avow_appraisal::freshness::Freshness;
use avow_appraisal::{Reason, Release};

use super::{Gateway, NotFound, StateTransaction};
use crate::store::Transaction;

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
        self.change(|tx| {
            let release = find_release(tx.store, Some(model), name)?;
            ensure!(!release.revoked, "release {name} is revoked; to approve it again, `release remove` it first");
            tx.replace_release(&Release { deprecated_until: Some(until.into()), ..release })
        })
    }

    /// Makes every device that runs the release untrusted.
    pub fn revoke_release(&mut self, model: &str, name: &str) -> Result<()> {
        self.change(|tx| tx.revoke(model, name).map(drop))
    }

    /// Forgets a release.
    pub fn remove_release(&mut self, model: &str, name: &str) -> Result<()> {
        self.change(|tx| {
            tx.store.delete_release(&find_release(tx.store, Some(model), name)?)?;
            tx.store.delete_unused_nodes()?;
            tx.reappraise_model(Some(model))
        })
    }

    /// What an enrolled device lists in a token, as a release.
    pub(crate) fn release_in(&mut self, token: &[u8], name: &str) -> Result<Release> {
        let (device, _) = self.look_up_token_or_submodule(token)?.map_err(not_approvable)?;
        reported_release(&device.attester(), token, Freshness::Unchecked, name, self.now()).map_err(not_approvable)
    }

    /// For a release that is copied from one device: leaves to each device what the model's newest release does.
    pub(crate) fn inherit_per_device(&mut self, release: &mut Release) -> Result<()> {
        let mut others = self.read(|view| view.releases())?;
        others.retain(|other| other.model == release.model && !other.revoked);
        let Some(newest) = others.iter().find(|other| other.name == release.name).or(others.last()) else {
            return Ok(());
        };
        for reference in &mut release.components {
            if let Some(own) = newest.components.iter().find(|own| own.per_device && own.kind == reference.kind) {
                *reference = own.clone();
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
    /// Returns how many devices have become untrusted.
    pub(crate) fn revoke(&mut self, model: &str, name: &str) -> Result<usize> {
        self.replace_release(&Release { revoked: true, ..find_release(self.store, Some(model), name)? })?;
        Ok(self.transitions.iter().filter(|event| event.is_distrust()).count())
    }

    pub(crate) fn replace_release(&mut self, release: &Release) -> Result<()> {
        self.store.put_release(release)?;
        self.reappraise_model(Some(&release.model))
    }

    pub(crate) fn approve(&mut self, release: &Release) -> Result<bool> {
        release.check()?;
        let (name, model) = (&release.name, &release.model);
        let mut others = self.store.releases()?;
        others.retain(|other| other.model == *model);
        if let Some(namesake) = others.iter().find(|other| other.name == *name && !other.revoked) {
            let is_same = namesake.content()? == release.content()?;
            ensure!(is_same, "model {model} has a release {name} with other components; choose another name");
            ensure!(
                namesake.end().is_none(),
                "release {name} has an end date; to approve it for good, `release remove` it first"
            );
            return Ok(false);
        }
        // The worst of the releases that a device matches decides, so this one would only look approved.
        for other in others.iter().filter(|other| other.is_same_software(release)) {
            let other_name = &other.name;
            ensure!(
                !other.revoked,
                "these components are the revoked release {other_name}; to approve them again, `release remove` it first"
            );
            if let Some(end) = other.end() {
                bail!(
                    "these components are release {other_name}, whose approval ends at {end}; to approve them for good, `release remove` it first"
                );
            }
        }
        let is_taken = others.iter().any(|other| other.name == *name);
        ensure!(!is_taken, "model {model} has a release {name} with other components; choose another name");
        self.replace_release(release).map(|()| true)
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
