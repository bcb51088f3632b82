//! Approving software, and taking approval back.

use std::time::SystemTime;

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::{Gateway, Ledger, Missing, Place};
use crate::appraisal::{Freshness, reported_release};
use crate::model::{Reason, Release};
use crate::store::Transaction;
use crate::time::Time;

impl Gateway {
    /// Approves a release. Returns false if exactly this release is there already.
    pub fn add_release(&mut self, release: &Release) -> Result<bool> {
        self.change(Time::now, |ledger| ledger.approve(release))
    }

    /// Warns of every device that runs the release, and makes it untrusted at `until`.
    pub fn deprecate_release(&mut self, model: &str, name: &str, until: SystemTime) -> Result<()> {
        self.change(Time::now, |ledger| {
            let release = find_release(ledger.store, Some(model), name)?;
            ensure!(!release.revoked, "release {name} is revoked; to approve it again, `release remove` it first");
            ledger.replace_release(&Release { deprecated_until: Some(until.into()), ..release })
        })
    }

    /// Makes every device that runs the release untrusted.
    pub fn revoke_release(&mut self, model: &str, name: &str) -> Result<()> {
        self.change(Time::now, |ledger| ledger.revoke(model, name).map(drop))
    }

    /// Forgets a release.
    pub fn remove_release(&mut self, model: &str, name: &str) -> Result<()> {
        self.change(Time::now, |ledger| {
            ledger.store.delete_release(&find_release(ledger.store, Some(model), name)?)?;
            ledger.reconsider_model(Some(model))
        })
    }

    /// What a device runs, as a release. It is challenged, or if it pushes, its last evidence is read.
    pub(crate) async fn release_on(&mut self, device: &str, name: &str) -> Result<Release> {
        let place = self.store.read(|view| Place::find(view, device))?;
        let (token, nonce) = if place.root.address.is_some() {
            let round = self.ask(&place.root.name).await?;
            self.conclude(round.clone())?;
            (
                round.answer.map_err(|trouble| anyhow!("cannot ask {device} what it runs: {trouble}"))?,
                round.nonce.into(),
            )
        } else {
            let (pass, evidence) =
                self.store.read(|view| Ok((view.dossier(place.id)?.pass, view.evidence(place.id)?)))?;
            let evidence = evidence.filter(|_| pass.is_some_and(|pass| pass.is_current(Time::now())));
            let evidence =
                evidence.with_context(|| format!("{device} has no address, and has pushed no evidence lately"))?;
            (evidence.token, evidence.nonce)
        };
        let token = place
            .extract(&token)
            .with_context(|| format!("the token of {} has none of {device} in it", place.root.name))?;
        reported_release(place.part(), &token, Freshness::Given(&nonce), name).map_err(doubted)
    }

    /// What an enrolled device lists in a token, as a release.
    pub(crate) fn release_in(&mut self, token: &[u8], name: &str) -> Result<Release> {
        let author = self.author_of(token)?;
        author.and_then(|(device, _)| reported_release(&device, token, Freshness::Unchecked, name)).map_err(doubted)
    }

    /// The release with this name. The model may be left out if only one has such a release.
    pub(crate) fn release(&mut self, model: Option<&str>, name: &str) -> Result<Release> {
        self.store.read(|view| find_release(view, model, name))
    }
}

impl Ledger<'_> {
    /// Returns how many devices have become untrusted.
    pub(crate) fn revoke(&mut self, model: &str, name: &str) -> Result<usize> {
        self.replace_release(&Release { revoked: true, ..find_release(self.store, Some(model), name)? })?;
        Ok(self.transitions.iter().filter(|event| event.is_distrust()).count())
    }

    fn replace_release(&mut self, release: &Release) -> Result<()> {
        self.store.put_release(release)?;
        self.reconsider_model(Some(&release.model))
    }

    pub(crate) fn approve(&mut self, release: &Release) -> Result<bool> {
        release.check()?;
        let (name, model) = (&release.name, &release.model);
        for other in self.store.releases()?.iter().filter(|other| other.model == *model) {
            let is_same = other.content()? == release.content()?;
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

fn doubted(reason: Reason) -> anyhow::Error {
    anyhow!("cannot approve software on the word of this token: {reason}")
}

fn find_release(store: &Transaction<'_>, model: Option<&str>, name: &str) -> Result<Release> {
    let mut found = store.releases()?;
    found.retain(|release| release.name == name && model.is_none_or(|model| model == release.model));
    match found.len() {
        0 => {
            let of_model = model.map(|model| format!(" of model {model}")).unwrap_or_default();
            bail!(Missing {
                what: format!("there is no release {name:?}{of_model}"),
                hint: "`avow-verifier release list`"
            })
        }
        1 => Ok(found.remove(0)),
        _ => bail!("several models have a release {name:?}; name one with --model"),
    }
}
