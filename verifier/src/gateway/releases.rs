//! Approving software, and taking approval back.

use std::time::SystemTime;

use anyhow::{Result, bail, ensure};

use super::{Gateway, Ledger};
use crate::model::Release;
use crate::store::Transaction;
use crate::time::Time;

impl Gateway {
    /// Approves a release. Returns false if exactly this release is there already.
    pub fn add_release(&mut self, release: &Release) -> Result<bool> {
        self.change(Time::now(), |ledger| ledger.approve(release))
    }

    /// Warns of every device that runs the release, and makes it untrusted at `until`.
    pub fn deprecate_release(&mut self, model: &str, name: &str, until: SystemTime) -> Result<()> {
        self.change(Time::now(), |ledger| {
            let release = find_release(ledger.store, Some(model), name)?;
            ensure!(!release.revoked, "release {name} is revoked; to approve it again, `release remove` it first");
            ledger.replace_release(&Release { deprecated_until: Some(until.into()), ..release })
        })
    }

    /// Makes every device that runs the release untrusted.
    pub fn revoke_release(&mut self, model: &str, name: &str) -> Result<()> {
        self.change(Time::now(), |ledger| ledger.revoke(model, name))
    }

    /// Forgets a release.
    pub fn remove_release(&mut self, model: &str, name: &str) -> Result<()> {
        self.change(Time::now(), |ledger| {
            ledger.store.delete_release(&find_release(ledger.store, Some(model), name)?)?;
            ledger.reconsider_model(Some(model))
        })
    }

    /// The release with this name. The model may be left out if only one has such a release.
    pub(crate) fn release(&mut self, model: Option<&str>, name: &str) -> Result<Release> {
        self.store.read(|view| find_release(view, model, name))
    }
}

impl Ledger<'_> {
    pub(crate) fn revoke(&mut self, model: &str, name: &str) -> Result<()> {
        self.replace_release(&Release { revoked: true, ..find_release(self.store, Some(model), name)? })
    }

    fn replace_release(&mut self, release: &Release) -> Result<()> {
        self.store.put_release(release)?;
        self.reconsider_model(Some(&release.model))
    }

    pub(crate) fn approve(&mut self, release: &Release) -> Result<bool> {
        release.check()?;
        let (name, model) = (&release.name, &release.model);
        for other in self.store.releases()?.iter().filter(|other| other.model == *model) {
            let is_same = other.has_components_of(release);
            ensure!(
                !(other.revoked && is_same),
                "these components are the revoked release {}; to approve them again, `release remove` it first",
                other.name
            );
            if other.name == *name {
                ensure!(is_same, "model {model} has a release {name} with other components; choose another name");
                ensure!(
                    other.end().is_none(),
                    "release {name} has an end date; to approve it for good, `release remove` it first"
                );
                return Ok(false);
            }
        }
        self.replace_release(release).map(|()| true)
    }
}

fn find_release(store: &Transaction<'_>, model: Option<&str>, name: &str) -> Result<Release> {
    let mut found = store.releases()?;
    found.retain(|release| release.name == name && model.is_none_or(|model| model == release.model));
    match found.len() {
        0 => {
            let of_model = model.map(|model| format!(" of model {model}")).unwrap_or_default();
            bail!("there is no release {name:?}{of_model}; see `avow-verifier release list`")
        }
        1 => Ok(found.remove(0)),
        _ => bail!("several models have a release {name:?}; name one with --model"),
    }
}
