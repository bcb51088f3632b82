//! Many devices and releases at once: all of them, or none.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use avow_appraisal::Release;
use avow_appraisal::time::Time;
use serde::Serialize;

use super::device_actions::MOST_AT_ONCE;
use super::staged_import::{Entry, Plan};
use super::{Gateway, StateTransaction, SubmodulePath};
use crate::formats::corim::Endorsements;
use crate::formats::device_list::{Problems, Row};
use crate::model::{Action, DeviceChange, Enrolment};
use crate::store::{Transaction, is_store_error};

/// More devices than this would keep other writers waiting, so they are staged in slices.
const MOST_IN_ONE_TRANSACTION: usize = if cfg!(test) { 8 } else { 2048 };
/// Any import removes what another has staged and then left alone for this long.
const LONG_DEAD: Duration = Duration::from_secs(600);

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

/// The device that a row adds, or None if it only repeats `holder`, which has its instance ID.
fn new_device_in(
    row: &Row,
    holder: Option<&Enrolment>,
    is_name_taken: impl FnOnce(&str) -> Result<bool>,
) -> Result<Option<Enrolment>> {
    let Some(holder) = holder else {
        let device = row.enrolment()?;
        ensure!(!is_name_taken(&device.name)?, "another device has the name {}", device.name);
        return Ok(Some(device));
    };
    ensure!(
        holder.instance_id == row.instance_id,
        "{} has this instance ID, in a submodule or with its former key",
        holder.name
    );
    match row.difference_from(&holder.clone().without_certificate()) {
        Some(column) => {
            bail!("this instance ID is that of {}, in an earlier row or enrolled, with another {column}", holder.name)
        }
        None => Ok(None),
    }
}

#[derive(Clone, Copy, PartialEq)]
enum RowEffect {
    Adds,
    /// It repeats a device, with labels that this lacks.
    Labels,
    Nothing,
}

/// For a row that repeats `holder`.
fn effect_on(holder: Option<&Enrolment>, row: &Row) -> Result<RowEffect> {
    match holder {
        Some(holder) if !row.labels.are_in(holder.labels.as_str()) => {
            holder.labels.changed_by(&row.labels.to_changes()).map(|_| RowEffect::Labels)
        }
        _ => Ok(RowEffect::Nothing),
    }
}

fn plan_row<'a>(plan: &mut Plan<'a, Row>, view: &Transaction<'_>, row: &'a Row) -> Result<RowEffect> {
    let holder = plan.device_with(view, &row.instance_id.0)?;
    match new_device_in(row, holder.as_ref(), |name| plan.is_name_taken(view, name))? {
        Some(device) => plan.add(view, row, device).map(|()| RowEffect::Adds),
        None => effect_on(holder.as_ref(), row),
    }
}

/// A bad row is noted, and only a failure of the store ends the import.
fn note_problem(problems: &mut Problems, row: &Row, outcome: Result<RowEffect>) -> Result<RowEffect> {
    match outcome {
        Err(error) if !is_store_error(&error) => {
            problems.add(row.line, &error);
            Ok(RowEffect::Nothing)
        }
        outcome => outcome,
    }
}

/// Whether an endorsement lasts longer than that of `holder`, which has its instance ID. Fails if they disagree.
fn renews(device: &Enrolment, holder: &Enrolment) -> Result<bool> {
    let is_same = (&holder.instance_id, &holder.key) == (&device.instance_id, &device.key);
    ensure!(is_same, "{} is enrolled with this instance ID and another key; see `device rotate-key`", holder.name);
    ensure!(!holder.revoked, "it is revoked, as {}", holder.name);
    Ok(outlasts(device.expires, holder.expires))
}

/// What a large file does with one of its devices.
enum Endorsed {
    New,
    Unchanged,
    /// The enrolled device of this name gets a later end.
    Renewed(String),
    /// It is left to the last transaction, which says why it is skipped.
    Doubtful,
}

fn plan_endorsed<'a>(
    plan: &mut Plan<'a, Enrolment>,
    view: &Transaction<'_>,
    device: &'a Enrolment,
) -> Result<Endorsed> {
    if let Some(holder) = plan.device_with(view, &device.instance_id.0)? {
        return Ok(match renews(device, &holder) {
            Ok(true) => Endorsed::Renewed(holder.name),
            Ok(false) => Endorsed::Unchanged,
            Err(_) => Endorsed::Doubtful,
        });
    }
    if plan.is_name_taken(view, &device.name)? {
        return Ok(Endorsed::Doubtful);
    }
    match plan.add(view, device, device.clone()) {
        Ok(()) => Ok(Endorsed::New),
        Err(error) if is_store_error(&error) => Err(error),
        Err(_) => Ok(Endorsed::Doubtful),
    }
}

impl Gateway {
    /// Enrols every row, or none if there is any problem. Returns how many are new, and how many others get labels.
    pub(crate) fn import_list(
        &mut self,
        rows: &[Row],
        mut problems: Problems,
        progress: impl Fn(),
    ) -> Result<(usize, usize)> {
        self.discard_import_idle_for(LONG_DEAD)?;
        if rows.len() <= MOST_IN_ONE_TRANSACTION {
            return self.change(|tx| {
                let (mut added, mut labelled) = (0, 0);
                tx.store.with_each_new_device(rows, Row::identity, |row| {
                    let effect = note_problem(&mut problems, row, tx.import_row(row))?;
                    added += usize::from(effect == RowEffect::Adds);
                    labelled += usize::from(effect == RowEffect::Labels);
                    progress();
                    Ok(())
                })?;
                problems.check().map(|()| (added, labelled))
            });
        }
        let (added, to_label) = self.with_retries(|gateway| {
            let mut to_label = Vec::new();
            let plan = gateway.plan(rows, |plan, view, row| {
                match note_problem(&mut problems, row, plan_row(plan, view, row))? {
                    RowEffect::Adds => {}
                    RowEffect::Labels => to_label.push(row),
                    RowEffect::Nothing => progress(),
                }
                Ok(())
            })?;
            problems.check()?;
            let added = plan.len();
            gateway.carry_out(plan, &progress, |_| Ok((added, to_label)))
        })?;
        // Rows that are enrolled cannot be staged, so they take turns with other writers.
        for slice in to_label.chunks(MOST_AT_ONCE) {
            let labelled =
                self.change(|tx| slice.iter().try_for_each(|row| tx.set_labels_of(row).inspect(|()| progress())));
            labelled.context("not all devices have their labels yet; import the list again")?;
        }
        Ok((added, to_label.len()))
    }

    /// Adds what is new, and skips what contradicts the store.
    pub(crate) fn import_endorsements(&mut self, offered: Endorsements) -> Result<Import> {
        self.import_endorsements_if(offered, |_| Ok(()))
    }

    /// Like [`Self::import_endorsements`], but changes nothing if `accept` refuses the outcome.
    pub(crate) fn import_endorsements_if(
        &mut self,
        offered: Endorsements,
        accept: impl Fn(&Import) -> Result<()>,
    ) -> Result<Import> {
        self.discard_import_idle_for(LONG_DEAD)?;
        if offered.devices.len() <= MOST_IN_ONE_TRANSACTION {
            return self.change(|tx| {
                let import = tx.endorse(offered)?;
                accept(&import).map(|()| import)
            });
        }
        let (mut import, renewals) = self.with_retries(|gateway| {
            let (mut planned, mut renewals) = (ImportCounts::default(), Vec::new());
            let mut rest = Endorsements {
                devices: Vec::new(),
                releases: offered.releases.clone(),
                skipped: offered.skipped.clone(),
            };
            let plan = gateway.plan(&offered.devices, |plan, view, device| {
                match plan_endorsed(plan, view, device)? {
                    Endorsed::New => planned.added.push(device.name.clone()),
                    Endorsed::Unchanged => planned.unchanged += 1,
                    Endorsed::Renewed(name) => {
                        planned.renewed.push(name);
                        renewals.push(device);
                    }
                    Endorsed::Doubtful => rest.devices.push(device.clone()),
                }
                Ok(())
            })?;
            let finish = |tx: &mut StateTransaction<'_>| {
                let mut import = tx.endorse(rest)?;
                import.devices.added.append(&mut planned.added);
                import.devices.renewed.append(&mut planned.renewed);
                import.devices.unchanged += planned.unchanged;
                accept(&import).map(|()| import)
            };
            Ok((gateway.carry_out(plan, || {}, finish)?, renewals))
        })?;
        // Rows that are enrolled cannot be staged. Each renewal stands alone, so they can take turns with other writers.
        for slice in renewals.chunks(MOST_IN_ONE_TRANSACTION) {
            let devices = slice.iter().copied().cloned().collect();
            let renewed =
                self.change(|tx| tx.endorse(Endorsements { devices, releases: Vec::new(), skipped: Vec::new() }));
            import
                .skipped
                .extend(renewed.context("not all devices have their later end yet; import the file again")?.skipped);
        }
        Ok(import)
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
        self.store.with_each_new_device(&devices, Entry::identity, |device| {
            skip("device", &device.name, self.endorse_device(device, &mut import.devices))
        })?;
        Ok(import)
    }

    fn import_row(&mut self, row: &Row) -> Result<RowEffect> {
        let holder = self.store.device_with(&row.instance_id.0)?.map(|(_, holder)| holder);
        if let Some(device) = new_device_in(row, holder.as_ref(), |name| Ok(self.store.device_named(name)?.is_some()))?
        {
            return self.enrol_from_file(&device).map(|_| RowEffect::Adds);
        }
        let effect = effect_on(holder.as_ref(), row)?;
        if effect == RowEffect::Labels {
            self.set_labels_of(row)?;
        }
        Ok(effect)
    }

    fn set_labels_of(&mut self, row: &Row) -> Result<()> {
        let Some((id, root)) = self.store.device_with(&row.instance_id.0)? else { return Ok(()) };
        let change = DeviceChange { labels: row.labels.to_changes(), ..DeviceChange::default() };
        self.set(&mut SubmodulePath { id, root, indices: Vec::new() }, &change).map(drop)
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
                self.write_release(Some(same), Some(&Release { expires: release.expires, ..same.clone() }), None)?;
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
                // An operator's last day counts as a revocation, so the software must not come back under another model.
                let is_retired = |other: &&Release| {
                    other.deprecated_until.is_some_and(|end| end <= self.now) && other.has_digests_of(release)
                };
                if let Some(same) = stored.ending.iter().find(is_retired) {
                    bail!(
                        "these components are release {} of model {}, which is past its last day",
                        same.name,
                        same.model
                    );
                }
                self.write_release(None, Some(release), None)?;
                counts.added.push(release.name.clone());
                stored.add(release.clone())?;
            }
        }
        Ok(())
    }

    fn endorse_device(&mut self, device: &Enrolment, counts: &mut ImportCounts) -> Result<()> {
        let Some((id, existing)) = self.store.device_with(&device.instance_id.0)? else {
            return self.enrol_from_file(device).map(|_| counts.added.push(device.name.clone()));
        };
        if renews(device, &existing)? {
            counts.renewed.push(existing.name.clone());
            let renew = |existing: &mut Enrolment| {
                existing.expires = device.expires;
                Ok(())
            };
            return self
                .amend_part(&mut SubmodulePath { id, root: existing, indices: Vec::new() }, Action::DeviceSet, renew)
                .map(drop);
        }
        counts.unchanged += 1;
        Ok(())
    }
}
