//! Writes rounds to the store, and reads what commands have changed there.
//!
//! A round that changes something is written at once. The others are gathered, since gateways run on SD cards.

mod answer;
mod lapses;
mod share;
mod turn;
mod upkeep;
mod write;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::Duration;

use anyhow::Result;

pub(super) use self::answer::Caller;
use self::lapses::Lapses;
use self::share::Share;
pub(super) use self::turn::Surroundings;
use super::schedule::Due;
use super::strangers::Strangers;
use crate::appraisal::Appraiser;
use crate::cluster::Membership;
use crate::gateway::{Gateway, PASS_INTERVALS, Report, load_appraiser};
use crate::model::Enrolment;
use crate::result::Issuer;
use crate::store::{Changes, DeviceId, Lot, Sighting};
use crate::time::{Clock, Time};

/// Changes are read in pieces, so that a large fleet is never in memory twice.
const CHANGES_AT_ONCE: u32 = 4096;

/// What commands or other verifiers have changed.
#[derive(Default)]
pub(super) struct Update {
    pub(super) appraiser: Option<Appraiser>,
    pub(super) devices: Vec<(DeviceId, Option<Enrolment>)>,
    /// For devices that another verifier has had.
    pub(super) due: Vec<(DeviceId, Due)>,
    pub(super) released: BTreeSet<Lot>,
    /// Whether no further piece follows at once.
    pub(super) is_last: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Origin {
    Challenge,
    /// A push or a session, which may come to any verifier.
    Caller,
}

struct Waiting {
    report: Report,
    origin: Origin,
}

pub(super) struct Recorder {
    pub(super) gateway: Gateway,
    pub(super) strangers: Strangers,
    issuer: Issuer,
    /// None if no other verifier can share the store.
    share: Option<Share>,
    /// Since when devices have been able to push, if they are.
    serving_since: Option<Time>,
    /// Why the last write failed, if it did.
    failure: Option<String>,
    strangers_noted_at: Time,
    history_aged_at: Time,
    /// Follows the wall clock, at no more than twice its proper speed.
    history_clock: Time,
    nonces_forgotten_at: Time,
    interval: Duration,
    revision: i64,
    /// For each device, the outcome that was last written in full, and when its last pass ends.
    recorded: HashMap<DeviceId, (i64, Option<Time>)>,
    /// The latest failure, the latest evidence and any silence after it. They stay here until a write succeeds.
    urgent: BTreeMap<DeviceId, Vec<Waiting>>,
    /// Whether someone waits for one of those, or it is a new failure or warning.
    has_news: bool,
    gathered: BTreeMap<DeviceId, Sighting>,
    renewed_at: Time,
    /// When the first stored pass ends whose renewal is waiting.
    renewal_needed_by: Option<Time>,
    lapses: Lapses,
    /// The policy file as it was at the last look, and whether it has been adopted or complained of.
    policy_seen: (Result<Option<String>, String>, bool),
}

fn outcome_of(report: &Report) -> i64 {
    match report {
        Report::Evidence(_, sighting, _) => sighting.fingerprint,
        Report::Silence(trouble, _) => BuildHasherDefault::<DefaultHasher>::default().hash_one(trouble) as i64,
    }
}

impl Recorder {
    pub(super) fn start(
        mut gateway: Gateway,
        clock: impl Clock,
        is_serving: bool,
        membership: Option<Membership>,
    ) -> Result<Self> {
        let (interval, now) = (gateway.config.interval(), clock.read());
        gateway.store.write(|store| {
            store.set_running_interval(interval)?;
            store.shorten_passes(store.running_interval()?.unwrap_or(interval) * PASS_INTERVALS)
        })?;
        let (recorded, urgent, gathered) = Default::default();
        let mut recorder = Self {
            issuer: gateway.issuer()?,
            gateway,
            share: membership.map(Share::new),
            has_news: false,
            nonces_forgotten_at: now,
            strangers: Strangers::default(),
            serving_since: is_serving.then_some(now),
            failure: None,
            strangers_noted_at: Time::default(),
            history_aged_at: Time::default(),
            history_clock: now,
            interval,
            revision: 0,
            recorded,
            urgent,
            gathered,
            renewed_at: now,
            renewal_needed_by: None,
            lapses: Lapses::default(),
            policy_seen: (Err(String::new()), true),
        };
        recorder.tidy(now)?;
        // Passes that ended while no daemon ran are events before any alert goes out.
        recorder.write(clock).map(|_| recorder)
    }

    /// Forgets what was last written of the device, if a command has replaced it since the last tick.
    fn compare_with_store(&mut self, id: DeviceId) {
        // On a database, another verifier could replace it a moment later. So the write itself compares.
        if self.share.is_some() {
            return;
        }
        let mut stored = || self.gateway.store.read(|view| view.fingerprint(id)).ok().flatten();
        if self.recorded.get(&id).is_some_and(|(outcome, _)| Some(*outcome) != stored()) {
            self.recorded.remove(&id);
        }
    }

    /// Takes the end of one of our challenges.
    pub(super) fn take(&mut self, id: DeviceId, report: Report) {
        self.take_from(Origin::Challenge, id, report);
    }

    fn take_from(&mut self, origin: Origin, id: DeviceId, report: Report) {
        // A renewal drops its evidence, so bad news must not be mistaken for one.
        if report.has_reasons() {
            self.compare_with_store(id);
        }
        let outcome = outcome_of(&report);
        let pass = match &report {
            Report::Evidence(_, sighting, _) if !sighting.is_failure => Some(sighting.pass),
            _ => None,
        };
        pass.into_iter().for_each(|pass| self.lapses.note(pass.expires_at, id));
        let last = match origin {
            Origin::Caller if self.share.is_some() => self.recorded.remove(&id).and(None),
            _ => self.recorded.insert(id, (outcome, pass.map(|pass| pass.expires_at))),
        };
        let last_pass_ends = last.and_then(|(_, end)| end);
        let has_lapsed = last_pass_ends.zip(pass).is_some_and(|(end, pass)| end <= pass.seen_at);
        let is_new = has_lapsed || last.is_none_or(|(last_outcome, _)| last_outcome != outcome);
        self.has_news |= origin == Origin::Caller || (is_new && report.has_reasons());
        match report {
            _ if is_new || (self.share.is_some() && report.has_reasons()) => {
                let waiting = self.urgent.entry(id).or_default();
                waiting.retain(|earlier| match (&earlier.report, &report) {
                    // A failure is on record before anything clears it.
                    (Report::Evidence(_, held, _), Report::Evidence(_, new, _))
                        if held.is_failure && !new.is_failure =>
                    {
                        true
                    }
                    // Workers may finish out of order. The ledger decides between the two.
                    (Report::Evidence(_, held, _), Report::Evidence(_, new, _)) => (new.pass.asked_at
                        ..new.pass.asked_at + self.interval * PASS_INTERVALS)
                        .contains(&held.pass.asked_at),
                    (earlier, _) => matches!(earlier, Report::Evidence(..)),
                });
                waiting.push(Waiting { report, origin });
            }
            Report::Evidence(_, new, _) => {
                self.renewal_needed_by = self.renewal_needed_by.into_iter().chain(last_pass_ends).min();
                let held = self.gathered.entry(id).or_insert(new);
                if held.fingerprint != new.fingerprint || !held.pass.follows(new.pass) {
                    *held = new;
                }
            }
            Report::Silence(..) => {}
        }
    }

    /// The next piece of what commands have changed. With a file, the first calls give the whole fleet.
    fn poll_update(&mut self) -> Result<Option<Update>> {
        let (mut changes, appraiser, is_last) = self.gateway.store.read(|view| {
            let latest = view.revision()?;
            let changes = match self.revision {
                seen if seen == latest => Changes { revision: latest, ..Changes::default() },
                // The devices come with their leases.
                0 if self.share.as_ref().is_some_and(|share| share.lots.is_empty()) => {
                    Changes { revision: latest, releases: true, ..Changes::default() }
                }
                seen => view.changes_since(seen, CHANGES_AT_ONCE)?,
            };
            let appraiser = changes.releases.then(|| load_appraiser(view)).transpose()?;
            let is_last = changes.revision >= latest;
            Ok((changes, appraiser, is_last))
        })?;
        for (id, device) in &mut changes.devices {
            self.recorded.remove(id);
            device
                .take_if(|device| self.share.as_ref().is_some_and(|share| !share.lots.contains(&Lot::of(*id, device))));
        }
        let is_news = std::mem::replace(&mut self.revision, changes.revision) != changes.revision;
        Ok(is_news.then_some(Update { appraiser, devices: changes.devices, is_last, ..Update::default() }))
    }
}
