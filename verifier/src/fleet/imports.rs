//! Many devices and releases in one transaction.

use std::collections::{HashMap, HashSet};

use anyhow::{Result, bail, ensure};
use avow_appraisal::Release;
use avow_appraisal::time::Time;
use serde::Serialize;

use super::{Gateway, StateTransaction};
use crate::formats::corim::Endorsements;
use crate::formats::device_list::{Problems, Row};
use crate::model::{Enrolment, key_digest};
use crate::store::is_store_error;

#[derive(Default, Serialize)]
pub(crate) struct ImportCounts {
    pub(crate) added: Vec<String>,
    /// Those whose endorsement now lasts longer.
    pub(crate) renewed: Vec<String>,
    pub(crate) unchanged: usize,
}

#[derive(Serialize)]
pub(crate) struct Import {
    pub(crate) devices: ImportCounts,
    pub(crate) releases: ImportCounts,
    pub(crate) skipped: Vec<String>,
}

impl ImportCounts {
    pub(crate) fn total(&self) -> usize {
        self.added.len() + self.renewed.len() + self.unchanged
    }
}

#[derive(Default)]
struct StoredReleases {
    /// A file does not know our models, so what is revoked under one must not come back under another.
    revoked: Vec<Release>,
    /// Those that have an end.
    ending: Vec<Release>,
    /// By model and content.
    others: HashMap<(String, String), Release>,
    /// Each model and name.
    names: HashSet<(String, String)>,
}

impl StoredReleases {
    fn add(&mut self, release: Release) -> Result<()> {
        self.names.insert((release.model.clone(), release.name.clone()));
        if release.revoked {
            self.revoked.push(release);
        } else {
            if release.end().is_some() {
                self.ending.push(release.clone());
            }
            self.others.insert((release.model.clone(), release.content()?), release);
        }
        Ok(())
    }
}

/// An end of `None` is never.
fn outlasts(new: Option<Time>, old: Option<Time>) -> bool {
    old.is_some_and(|old| new.is_none_or(|new| new > old))
}

impl Gateway {
    /// Enrols every row, or none if there is any problem. Returns how many are new.
    pub(crate) fn import_list(&mut self, rows: &[Row], mut problems: Problems, progress: impl Fn()) -> Result<usize> {
        self.change(|tx| {
            let mut added = 0;
            tx.store.with_each_new_device(rows, Row::identity, |row| {
                match tx.import_row(row) {
                    Ok(is_new) => added += usize::from(is_new),
                    Err(error) if is_store_error(&error) => return Err(error),
                    Err(error) => problems.add(row.line, &error),
                }
                progress();
                Ok(())
            })?;
            problems.check().map(|()| added)
        })
    }

    /// Adds what is new, and skips what contradicts the store.
    pub(crate) fn import_endorsements(&mut self, offered: Endorsements) -> Result<Import> {
        self.change(|tx| tx.endorse(offered))
    }
}

impl StateTransaction<'_> {
    pub(crate) fn endorse(&mut self, Endorsements { devices, releases, skipped }: Endorsements) -> Result<Import> {
        let mut import = Import { devices: ImportCounts::default(), releases: ImportCounts::default(), skipped };
        let mut skip = |what: &str, name: &str, outcome: Result<()>| match outcome {
            Err(error) if !is_store_error(&error) => {
                import.skipped.push(format!("{what} {name}: {error:#}"));
                Ok(())
            }
            outcome => outcome,
        };
        let mut stored = StoredReleases::default();
        for release in self.store.releases()? {
            stored.add(release)?;
        }
        for release in &releases {
            skip("release", &release.name, self.endorse_release(release, &mut stored, &mut import.releases))?;
        }
        if import.releases.total() > import.releases.unchanged {
            // One pass over the fleet, since a file can have a model for each chip.
            let is_one_model = releases.windows(2).all(|pair| pair[0].model == pair[1].model);
            self.reappraise_model(releases.first().filter(|_| is_one_model).map(|release| release.model.as_str()))?;
        }
        let identity =
            |device: &Enrolment| (device.name.clone(), device.instance_id.0.clone(), Some(key_digest(&device.key)));
        self.store.with_each_new_device(&devices, identity, |device| {
            skip("device", &device.name, self.endorse_device(device, &mut import.devices))
        })?;
        Ok(import)
    }

    fn import_row(&mut self, row: &Row) -> Result<bool> {
        let Some((_, existing)) = self.store.device_with(&row.instance_id.0)? else {
            let device = row.enrolment()?;
            ensure!(self.store.device_named(&device.name)?.is_none(), "another device has the name {}", device.name);
            return self.enrol(&device);
        };
        ensure!(
            existing.instance_id == row.instance_id,
            "{} has this instance ID, in a submodule or with its former key",
            existing.name
        );
        match row.difference_from(&existing) {
            Some(column) => bail!(
                "this instance ID is that of {}, in an earlier row or enrolled, with another {column}",
                existing.name
            ),
            None => Ok(false),
        }
    }

    fn endorse_release(
        &mut self,
        release: &Release,
        stored: &mut StoredReleases,
        counts: &mut ImportCounts,
    ) -> Result<()> {
        release.check()?;
        if let Some(same) = stored.revoked.iter().find(|revoked| revoked.has_digests_of(release)) {
            bail!("these components are the revoked release {} of model {}", same.name, same.model);
        }
        match stored.others.get(&(release.model.clone(), release.content()?)) {
            Some(same) if outlasts(release.expires, same.expires) => {
                self.store.put_release(&Release { expires: release.expires, ..same.clone() })?;
                counts.renewed.push(same.name.clone());
            }
            Some(_) => counts.unchanged += 1,
            None => {
                ensure!(
                    !stored.names.contains(&(release.model.clone(), release.name.clone())),
                    "another release has this name"
                );
                let ends_sooner =
                    |other: &&Release| other.is_same_software(release) && outlasts(release.expires, other.end());
                if let Some(same) = stored.ending.iter().find(ends_sooner) {
                    bail!("these components are release {}, whose approval ends sooner", same.name);
                }
                self.store.put_release(release)?;
                counts.added.push(release.name.clone());
                stored.add(release.clone())?;
            }
        }
        Ok(())
    }

    fn endorse_device(&mut self, device: &Enrolment, counts: &mut ImportCounts) -> Result<()> {
        let Some((id, existing)) = self.store.device_with(&device.instance_id.0)? else {
            return self.enrol(device).map(|_| counts.added.push(device.name.clone()));
        };
        let is_same = (&existing.instance_id, &existing.key) == (&device.instance_id, &device.key);
        ensure!(
            is_same,
            "{} is enrolled with this instance ID and another key; see `device rotate-key`",
            existing.name
        );
        ensure!(!existing.revoked, "it is revoked, as {}", existing.name);
        if outlasts(device.expires, existing.expires) {
            counts.renewed.push(existing.name.clone());
            return self.amend(id, &Enrolment { expires: device.expires, ..existing });
        }
        counts.unchanged += 1;
        Ok(())
    }
}
