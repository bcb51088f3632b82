//! Observations on their way to the store. Writing a batch gives the same states and events as applying each
//! observation alone.
//!
//! Renewals are merged and may wait, since gateways run on SD cards. All else is kept whole, and in its order.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::num::NonZeroU32;
use std::time::Duration;

use avow_appraisal::Status;
use avow_appraisal::time::Time;

use super::pass::RenewablePass;
use super::{AppraisalSummary, DeviceState, Observation, Renewal, RoundOutcome, Validity};
use crate::model::{DeviceId, DeviceMap, State};

/// Only a store that fails for long lets more than this many observations wait.
const MOST_QUEUED: usize = 65_536;
/// Beyond that, each device keeps this many.
const MOST_QUEUED_FOR_ONE: usize = 4;

/// A renewal may wait for this fraction of what is left of the stored pass: normally a quarter of an interval. So a
/// verifier that is killed leaves passes that outlast a gap of one and a half intervals.
const RENEWAL_WAIT: u32 = 8;
/// A device's first renewal in a run hardly waits, or a verifier that keeps crashing would never store one.
const FIRST_RENEWAL_WAIT: Duration = Duration::from_millis(100);

/// What is known of a stored state, so that the commonest observations need no look at the store.
#[derive(Clone, Copy)]
enum CachedState {
    /// The device is trusted. The pass includes any renewal that waits here.
    Trusted(PackedPass),
    /// The device's last round brought no token. This is the hash of its cause.
    Silent(u64),
    /// The device has been written in this run, and only the store knows its state now.
    Unknown,
}

/// A [`RenewablePass`] in less memory, since there is one for each device. The spans are milliseconds after `asked_at`.
#[derive(Clone, Copy)]
struct PackedPass {
    fingerprint: i64,
    asked_at: Time,
    seen_after: u32,
    expires_after: NonZeroU32,
    review_at: Time,
}

impl CachedState {
    /// A pass that lasts longer than 49 days does not fit, and is read from the store each time.
    fn trusted(pass: RenewablePass) -> Self {
        let RenewablePass { fingerprint, validity: Validity { asked_at, seen_at, expires_at }, review_at } = pass;
        let span = |time: Time| u32::try_from(time.0.saturating_sub(asked_at.0)).ok();
        match (span(seen_at), span(expires_at).and_then(NonZeroU32::new)) {
            (Some(seen_after), Some(expires_after)) => {
                Self::Trusted(PackedPass { fingerprint, asked_at, seen_after, expires_after, review_at })
            }
            _ => Self::Unknown,
        }
    }
}

impl PackedPass {
    fn unpack(self) -> RenewablePass {
        let Self { fingerprint, asked_at, seen_after, expires_after, review_at } = self;
        let after = |millis: u32| Time(asked_at.0 + i64::from(millis));
        let validity = Validity { asked_at, seen_at: after(seen_after), expires_at: after(expires_after.get()) };
        RenewablePass { fingerprint, validity, review_at }
    }
}

/// What has become of an observation.
pub(crate) enum BatchPlacement<T> {
    /// It waits to be applied.
    Queued,
    /// It only extends a pass. The summary is there if the stored state was given.
    Renewal(Option<AppraisalSummary>, T),
    /// It is a silence like the last.
    Repeated,
}

/// `T` is whatever the caller keeps with an observation.
pub(crate) struct WriteBatch<T> {
    cache: DeviceMap<CachedState>,
    /// A device's renewal is older than any of its queued observations.
    renewals: BTreeMap<DeviceId, Renewal>,
    /// When the first stored pass ends whose renewal waits here.
    renewals_needed_by: Option<Time>,
    /// When the first of the renewals has waited long enough.
    renewals_due_at: Option<Time>,
    queues: BTreeMap<DeviceId, Vec<(Observation, T)>>,
}

impl<T> Default for WriteBatch<T> {
    fn default() -> Self {
        Self {
            cache: DeviceMap::default(),
            renewals: BTreeMap::new(),
            renewals_needed_by: None,
            renewals_due_at: None,
            queues: BTreeMap::new(),
        }
    }
}

fn hash_of(error: &str) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(error)
}

impl<T> WriteBatch<T> {
    /// Makes room for a fleet at once, since a table that grows is in memory twice.
    pub(crate) fn reserve(&mut self, devices: usize) {
        self.cache.reserve(devices);
    }

    /// Whether [`Self::add`] should be given the device's stored state. Another process may have changed that, so the
    /// cache is relied on only where a mistake cannot keep a device trusted for longer.
    pub(crate) fn needs_stored_state(&self, id: DeviceId, observation: &Observation) -> bool {
        match observation.provisional_status() {
            Status::Unreachable => false,
            Status::Trusted => matches!(self.cache.get(&id), None | Some(CachedState::Unknown)),
            _ => true,
        }
    }

    pub(crate) fn add(
        &mut self,
        id: DeviceId,
        observation: Observation,
        stored: Option<&DeviceState>,
        extra: T,
    ) -> BatchPlacement<T> {
        // Only the state machine can tell what follows an observation that is still queued.
        if !self.queues.contains_key(&id) {
            if let (RoundOutcome::NoResponse(error), Some(CachedState::Silent(last))) =
                (&observation.outcome, self.cache.get(&id))
                && hash_of(error) == *last
            {
                return BatchPlacement::Repeated;
            }
            if let Some(renewal) = observation.as_renewal()
                && self.add_renewal(id, renewal, observation.provisional_status(), stored)
            {
                return BatchPlacement::Renewal(
                    stored.map(|stored| stored.summary(renewal.validity.expires_at)),
                    extra,
                );
            }
        }
        // Most queues never get a second observation, and a `Vec` would make room for four.
        self.queues.entry(id).or_insert_with(|| Vec::with_capacity(1)).push((observation, extra));
        BatchPlacement::Queued
    }

    /// Returns false if it is no renewal.
    fn add_renewal(&mut self, id: DeviceId, renewal: Renewal, status: Status, stored: Option<&DeviceState>) -> bool {
        let cached = self.cache.get(&id);
        let pass = match (stored, cached) {
            (Some(stored), _) => {
                let mut current = stored.clone();
                if let Some(waiting) = self.renewals.get(&id) {
                    current.write_renewal(*waiting, renewal.validity.seen_at);
                }
                current.renewable_pass()
            }
            (None, Some(CachedState::Trusted(pass))) if status == Status::Trusted => Some(pass.unpack()),
            (None, _) => None,
        };
        let Some((pass, renewed)) = pass.zip(pass.and_then(|pass| pass.renewed_by(renewal))) else { return false };
        let wait = (pass.validity.expires_at - renewal.validity.seen_at) / RENEWAL_WAIT;
        let wait = if cached.is_some() { wait } else { wait.min(FIRST_RENEWAL_WAIT) };
        self.renewals_due_at = Time::earliest(self.renewals_due_at, Some(renewal.validity.seen_at + wait));
        self.renewals.insert(id, Renewal { validity: renewed.validity, ..renewal });
        self.renewals_needed_by = Time::earliest(self.renewals_needed_by, Some(pass.validity.expires_at));
        if stored.is_none_or(|stored| stored.state == State::Trusted) {
            self.cache.insert(id, CachedState::trusted(renewed));
        } else {
            self.cache.entry(id).or_insert(CachedState::Unknown);
        }
        true
    }

    /// The renewals to write before the queued observations: all of them, or only those that must keep their order.
    pub(crate) fn renewals(&self, all: bool) -> Box<dyn Iterator<Item = (DeviceId, Renewal)> + '_> {
        if all {
            return Box::new(self.renewals.iter().map(|(id, renewal)| (*id, *renewal)));
        }
        Box::new(self.queues.keys().filter_map(|id| Some((*id, *self.renewals.get(id)?))))
    }

    pub(crate) fn has_renewal(&self, id: DeviceId) -> bool {
        self.renewals.contains_key(&id)
    }

    pub(crate) fn renewal_count(&self) -> usize {
        self.renewals.len()
    }

    pub(crate) fn renewals_needed_by(&self) -> Option<Time> {
        self.renewals_needed_by
    }

    pub(crate) fn renewals_due_at(&self) -> Option<Time> {
        self.renewals_due_at
    }

    /// Call it once all renewals are in the store.
    pub(crate) fn clear_renewals(&mut self) {
        self.renewals.clear();
        self.renewals_needed_by = None;
        self.renewals_due_at = None;
    }

    pub(crate) fn queues(&self) -> &BTreeMap<DeviceId, Vec<(Observation, T)>> {
        &self.queues
    }

    /// Call it once [`Self::renewals`] and the queues are in the store. Returns the queues.
    pub(crate) fn take_written(&mut self, all_renewals: bool) -> BTreeMap<DeviceId, Vec<(Observation, T)>> {
        if all_renewals {
            self.clear_renewals();
        }
        for id in self.queues.keys() {
            self.renewals.remove(id);
        }
        std::mem::take(&mut self.queues)
    }

    /// Takes note of a state that has just been written.
    pub(crate) fn remember(&mut self, id: DeviceId, state: &DeviceState) {
        match (&state.last_error, state.renewable_pass()) {
            (Some(error), _) => self.cache.insert(id, CachedState::Silent(hash_of(error))),
            (None, Some(pass)) if state.state == State::Trusted => self.cache.insert(id, CachedState::trusted(pass)),
            (None, Some(_)) => self.cache.insert(id, CachedState::Unknown),
            (None, None) => self.cache.remove(&id),
        };
    }

    /// Call it when a device's stored state may no longer be as it was remembered.
    pub(crate) fn invalidate(&mut self, id: DeviceId) {
        if let Some(cached) = self.cache.get_mut(&id) {
            *cached = CachedState::Unknown;
        }
    }

    pub(crate) fn invalidate_all(&mut self) {
        for cached in self.cache.values_mut() {
            *cached = CachedState::Unknown;
        }
    }

    pub(crate) fn forget(&mut self, id: DeviceId) {
        self.cache.remove(&id);
    }

    pub(crate) fn forget_where(&mut self, is_outdated: impl Fn(DeviceId) -> bool) {
        self.cache.retain(|id, _| !is_outdated(*id));
        self.cache.shrink_to_fit();
    }

    /// What the caller keeps with each queued observation.
    pub(crate) fn extras(&mut self) -> impl Iterator<Item = &mut T> {
        self.queues.values_mut().flatten().map(|(_, extra)| extra)
    }

    /// Bounds the memory after a write has failed. Returns how many observations were dropped.
    pub(crate) fn shed(&mut self) -> usize {
        let count = |queues: &BTreeMap<DeviceId, Vec<_>>| queues.values().map(Vec::len).sum::<usize>();
        let before = count(&self.queues);
        if before > MOST_QUEUED {
            for queue in self.queues.values_mut() {
                shorten(queue);
            }
        }
        before - count(&self.queues)
    }
}

/// Keeps what decides the device's state: the failure and the token that were asked for last, and the failure and the
/// round that came last.
pub(super) fn shorten<T>(queue: &mut Vec<(Observation, T)>) {
    if queue.len() <= MOST_QUEUED_FOR_ONE {
        return;
    }
    let asked_last = |is_wanted: fn(Status) -> bool| {
        let wanted =
            queue.iter().enumerate().filter(|(_, (observation, _))| is_wanted(observation.provisional_status()));
        wanted.max_by_key(|(_, (observation, _))| observation.asked_at).map(|(index, _)| index)
    };
    let last_failure = queue.iter().rposition(|(observation, _)| observation.provisional_status() == Status::Untrusted);
    let kept = [
        asked_last(|status| status == Status::Untrusted),
        asked_last(|status| status != Status::Unreachable),
        last_failure,
        Some(queue.len() - 1),
    ];
    let numbered = std::mem::take(queue).into_iter().enumerate();
    *queue = numbered.filter(|(index, _)| kept.contains(&Some(*index))).map(|(_, entry)| entry).collect();
}
