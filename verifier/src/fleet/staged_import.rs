//! Enrols any number of devices, all or none, and never keeps other writers waiting for long.
//!
//! A [`Plan`] is made by reading alone. Its devices are then staged in short turns at the store, unseen by anyone, and one
//! last transaction enrols them. Each turn first looks at what others have changed meanwhile. If that bears on the plan,
//! as a revocation of one of its keys does, the staged rows are discarded and the import starts again.

use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use avow_appraisal::time::Time;
use serde_json::{Value, json};

use super::devices::{REPLACED_KEY, refuse_revoked_keys};
use super::{Gateway, StateTransaction};
use crate::formats::device_list::Row;
use crate::model::{Action, AuditEntry, DeviceId, Enrolment, KeyDigest, key_digest};
use crate::store::{StagedImport, Transaction};

/// A turn at the store ends once it has taken this long.
const TURN: Duration = Duration::from_millis(200);
/// The most devices in one read, or in one turn.
const SLICE: usize = if cfg!(test) { 4 } else { 16_384 };
/// An import that has had no turn for this long is taken for dead by one that wants its place.
pub(super) const PATIENCE: Duration = Duration::from_secs(5);
const ATTEMPTS: u32 = 3;

#[derive(Debug, thiserror::Error)]
#[error(
    "nothing was imported, since another import or change kept touching the same devices or keys; import again when that is over"
)]
struct Overtaken;

/// What a file says of one device.
pub(super) trait Entry {
    /// The name, the instance ID and the key that it would be enrolled with.
    fn identity(&self) -> (String, Vec<u8>, Option<KeyDigest>);
    fn enrolment(&self) -> Result<Enrolment>;
}

impl Entry for Row {
    fn identity(&self) -> (String, Vec<u8>, Option<KeyDigest>) {
        Row::identity(self)
    }

    fn enrolment(&self) -> Result<Enrolment> {
        Row::enrolment(self)
    }
}

impl Entry for Enrolment {
    fn identity(&self) -> (String, Vec<u8>, Option<KeyDigest>) {
        (self.name.clone(), self.instance_id.0.clone(), Some(key_digest(&self.key)))
    }

    fn enrolment(&self) -> Result<Enrolment> {
        Ok(self.clone())
    }
}

/// The devices that an import will add. It keeps no enrolments, which would double the memory that a list takes.
pub(super) struct Plan<'a, E> {
    /// It is known to hold up to this revision.
    revision: i64,
    entries: Vec<&'a E>,
    names: HashSet<String>,
    instance_ids: HashMap<Vec<u8>, &'a E>,
    /// Each key, and until when it will be shared.
    keys: HashMap<KeyDigest, Option<Time>>,
    /// The enrolled devices that have one of those keys.
    twins: BTreeSet<DeviceId>,
    replaced_keys: HashSet<KeyDigest>,
}

impl<'a, E: Entry> Plan<'a, E> {
    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    /// The device that has this instance ID, in the plan or in the store.
    pub(super) fn device_with(&self, view: &Transaction<'_>, instance_id: &[u8]) -> Result<Option<Enrolment>> {
        match self.instance_ids.get(instance_id) {
            Some(entry) => entry.enrolment().map(Some),
            None => Ok(view.device_with(instance_id)?.map(|(_, device)| device)),
        }
    }

    pub(super) fn is_name_taken(&self, view: &Transaction<'_>, name: &str) -> Result<bool> {
        Ok(self.names.contains(name) || view.device_named(name)?.is_some())
    }

    /// Adds the device of an entry whose name and instance ID are free, unless it may not be enrolled.
    pub(super) fn add(&mut self, view: &Transaction<'_>, entry: &'a E, mut device: Enrolment) -> Result<()> {
        device.check()?;
        ensure!(
            device.submodules.is_empty() && device.former_key.is_none(),
            "it has a submodule or a former key; enrol it by itself"
        );
        let digest = key_digest(&device.key);
        ensure!(!self.replaced_keys.contains(&digest), REPLACED_KEY);
        if let Some(shared_until) = self.keys.get_mut(&digest) {
            refuse_revoked_keys(view, &device, None, None)?;
            *shared_until = Some(Time::NEVER);
        } else {
            let twins = view.mark_shared_keys(None, &mut device)?;
            if !twins.is_empty() {
                refuse_revoked_keys(view, &device, None, None)?;
            }
            self.twins.extend(twins);
            self.keys.insert(digest, device.key_shared_until);
        }
        self.entries.push(entry);
        self.names.insert(device.name);
        self.instance_ids.insert(device.instance_id.0, entry);
        Ok(())
    }

    fn enrolment(&self, entry: &E) -> Result<Enrolment> {
        let mut device = entry.enrolment()?;
        device.key_shared_until = self.keys.get(&key_digest(&device.key)).copied().flatten();
        Ok(device)
    }

    /// One entry with the names stands for them all. One for each would double the size of the store.
    fn audit_entry(&self) -> AuditEntry {
        let mut devices: Vec<_> = self.names.iter().cloned().collect();
        devices.sort_unstable();
        let (subject, after) = (format!("{} devices", devices.len()), json!({"enrolled": devices.len()}));
        AuditEntry { devices, ..AuditEntry::new(Action::DeviceImport, &subject, None, Value::Null, after) }
    }

    fn overlaps(&self, device: &Enrolment) -> bool {
        let has_id_or_key = |part: &&Enrolment| {
            part.instance_ids().any(|id| self.instance_ids.contains_key(&id.0))
                || part.keys().iter().any(|(digest, _)| self.keys.contains_key(digest))
        };
        self.names.contains(&device.name) || device.with_submodules().iter().any(has_id_or_key)
    }

    /// Fails if a change since the last call bears on the plan.
    fn check(&mut self, view: &Transaction<'_>) -> Result<()> {
        let latest = view.revision()?;
        view.for_each_changed_device([self.revision, latest], |id, device| {
            ensure!(!self.twins.contains(&id) && !device.is_some_and(|device| self.overlaps(&device)), Overtaken);
            Ok(())
        })?;
        if latest != self.revision {
            // The device that had such a key shows it no more.
            ensure!(!view.replaced_keys()?.iter().any(|digest| self.keys.contains_key(digest)), Overtaken);
        }
        self.revision = latest;
        Ok(())
    }

    /// Every turn begins with this.
    fn resume(&mut self, store: &Transaction<'_>, import: &StagedImport, now: Time) -> Result<()> {
        ensure!(store.continue_import(import, now)?, Overtaken);
        self.check(store)
    }
}

impl Gateway {
    /// Runs `attempt`, which makes a plan and carries it out, again if other writers have overtaken it.
    pub(super) fn with_retries<T>(&mut self, mut attempt: impl FnMut(&mut Self) -> Result<T>) -> Result<T> {
        for _ in 1..ATTEMPTS {
            match attempt(self) {
                Err(error) if error.is::<Overtaken>() => {}
                outcome => return outcome,
            }
        }
        attempt(self)
    }

    /// Lets `decide` add each entry to a plan, or not. It changes no enrolment.
    pub(super) fn plan<'a, E: Entry>(
        &mut self,
        entries: &'a [E],
        mut decide: impl FnMut(&mut Plan<'a, E>, &Transaction<'_>, &'a E) -> Result<()>,
    ) -> Result<Plan<'a, E>> {
        self.await_other_import()?;
        let mut plan = Plan {
            revision: self.store.read(|view| view.revision())?,
            entries: Vec::new(),
            names: HashSet::new(),
            instance_ids: HashMap::new(),
            keys: HashMap::new(),
            twins: BTreeSet::new(),
            replaced_keys: self.store.read(|view| view.replaced_keys())?.into_iter().collect(),
        };
        for entries in entries.chunks(SLICE) {
            self.store
                .read(|view| view.with_each_new_device(entries, E::identity, |entry| decide(&mut plan, view, entry)))?;
        }
        Ok(plan)
    }

    /// Enrols the plan's devices, and runs `finish` in the transaction that does so. `progress` is called for each.
    pub(super) fn carry_out<E: Entry, T>(
        &mut self,
        mut plan: Plan<'_, E>,
        progress: impl Fn(),
        finish: impl FnOnce(&mut StateTransaction<'_>) -> Result<T>,
    ) -> Result<T> {
        if plan.entries.is_empty() {
            return self.change(finish);
        }
        let (import, entry) = (self.begin_import(&mut plan)?, plan.audit_entry());
        let outcome = self.stage(&mut plan, &import, progress).and_then(|revoked| {
            self.change(|tx| {
                plan.resume(tx.store, &import, tx.now)?;
                tx.store.finish_import(&import)?;
                tx.store.with_each(&revoked, |id| tx.reappraise(id))?;
                tx.update_twins(plan.twins.iter().copied().collect())?;
                tx.log(entry)?;
                finish(tx)
            })
        });
        if outcome.is_err() {
            let abandoned = self.store.write(|store| store.abandon_import(&import));
            let _left_to_the_next_import = abandoned.and_then(|()| self.discard_import_idle_for(Duration::MAX));
        }
        outcome
    }

    fn begin_import<E: Entry>(&mut self, plan: &mut Plan<'_, E>) -> Result<StagedImport> {
        loop {
            // Another import may have ended since the plan was made, and its devices are too many to read in a turn.
            self.store.read(|view| plan.check(view))?;
            match self.store.write(|store| store.begin_import(plan.len(), self.clock.now()))? {
                Some(import) => return Ok(import),
                None => self.await_other_import()?,
            }
        }
    }

    /// Returns the devices that are revoked.
    fn stage<E: Entry>(
        &mut self,
        plan: &mut Plan<'_, E>,
        import: &StagedImport,
        progress: impl Fn(),
    ) -> Result<Vec<DeviceId>> {
        let (mut ready, mut staged, mut revoked) = (VecDeque::new(), 0, Vec::new());
        while staged < plan.len() {
            for entry in plan.entries.iter().skip(staged + ready.len()).take(SLICE - ready.len()) {
                ready.push_back(plan.enrolment(entry)?);
            }
            let staged_before = staged;
            self.store.write(|store| {
                let (start, now) = (Instant::now(), self.clock.now());
                plan.resume(store, import, now)?;
                while let Some(device) = ready.pop_front() {
                    let id = store.stage_device(import, staged, &device, now)?;
                    staged += 1;
                    if device.revoked {
                        revoked.push(id);
                    }
                    if start.elapsed() >= TURN {
                        break;
                    }
                }
                Ok(())
            })?;
            for _ in staged_before..staged {
                progress();
            }
        }
        Ok(revoked)
    }

    /// Only one import can be staged at a time.
    fn await_other_import(&mut self) -> Result<()> {
        while self.discard_import_idle_for(PATIENCE)? {
            std::thread::sleep(TURN);
        }
        Ok(())
    }

    /// Removes the staged rows of an import that has been abandoned, or has had no turn for longer than `limit`. Returns
    /// whether another is under way.
    pub(crate) fn discard_import_idle_for(&mut self, limit: Duration) -> Result<bool> {
        let is_dead = |import: &StagedImport| {
            let now = self.clock.now();
            import.is_abandoned() || (now - import.active_at).max(import.active_at - now) > limit
        };
        while let Some(import) = self.store.read(|view| view.staged_import())? {
            if !is_dead(&import) {
                return Ok(true);
            }
            self.store.write(|store| {
                // Its owner may only have been waiting for a turn, which then came before this one.
                if store.staged_import()?.is_some_and(|import| is_dead(&import)) {
                    let start = Instant::now();
                    while store.discard_staged_rows()? && start.elapsed() < TURN {}
                }
                Ok(())
            })?;
        }
        Ok(false)
    }
}
