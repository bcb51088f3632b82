//! Writes rounds to the store, and reads what commands have changed there.
//!
//! A round that changes something is written at once. The others are gathered, since gateways run on SD cards.

mod answer;
mod lapses;
mod turn;
mod upkeep;

use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::Duration;

use anyhow::Result;

pub(super) use self::answer::Caller;
use self::lapses::Lapses;
pub(super) use self::turn::Surroundings;
use super::TICK;
use super::strangers::Strangers;
use crate::appraisal::Appraiser;
use crate::gateway::{Gateway, PASS_INTERVALS, Report, load_appraiser};
use crate::model::{Enrolment, Event};
use crate::policy::Policy;
use crate::result::Issuer;
use crate::store::{DeviceId, Sighting};
use crate::time::Time;

const LONGEST_GATHERING: Duration = Duration::from_secs(30);
/// Changes are read in pieces, so that a large fleet is never in memory twice.
const CHANGES_AT_ONCE: u32 = 4096;

/// What commands have changed.
pub(super) struct Update {
    pub(super) appraiser: Option<Appraiser>,
    pub(super) devices: Vec<(DeviceId, Option<Enrolment>)>,
    /// Whether no further piece follows at once.
    pub(super) is_last: bool,
}

pub(super) struct Recorder {
    pub(super) gateway: Gateway,
    pub(super) strangers: Strangers,
    issuer: Issuer,
    /// Since when devices have been able to push, if they are.
    serving_since: Option<Time>,
    /// Why the last write failed, if it did.
    failure: Option<String>,
    strangers_noted_at: Time,
    history_aged_at: Time,
    interval: Duration,
    revision: i64,
    /// For each device, the outcome that was last written in full, and when its last pass ends.
    recorded: HashMap<DeviceId, (i64, Option<Time>)>,
    /// The latest failure, the latest evidence and any silence after it. They stay here until a write succeeds.
    urgent: BTreeMap<DeviceId, Vec<Report>>,
    gathered: BTreeMap<DeviceId, Sighting>,
    renewed_at: Time,
    /// When the first stored pass ends whose renewal is waiting.
    renewal_needed_by: Option<Time>,
    lapses: Lapses,
    /// The policy file as it was at the last look, and whether it has been adopted or complained of.
    policy_seen: (Result<String, String>, bool),
}

fn outcome_of(report: &Report) -> i64 {
    match report {
        Report::Evidence(_, sighting, _) => sighting.fingerprint,
        Report::Silence(trouble) => BuildHasherDefault::<DefaultHasher>::default().hash_one(trouble) as i64,
    }
}

impl Recorder {
    pub(super) fn start(mut gateway: Gateway, now: Time, is_serving: bool) -> Result<Self> {
        let interval = gateway.config.interval();
        gateway.store.write(|store| {
            store.set_running_interval(interval)?;
            store.shorten_passes(interval * PASS_INTERVALS)
        })?;
        let (recorded, urgent, gathered) = Default::default();
        let mut recorder = Self {
            issuer: gateway.issuer()?,
            gateway,
            strangers: Strangers::default(),
            serving_since: is_serving.then_some(now),
            failure: None,
            strangers_noted_at: Time::default(),
            history_aged_at: Time::default(),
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
        recorder.write(now).map(|_| recorder)
    }

    /// Forgets what was last written of the device, if a command has replaced it since the last tick.
    fn compare_with_store(&mut self, id: DeviceId) {
        let mut stored = || self.gateway.store.read(|view| view.fingerprint(id)).ok().flatten();
        if self.recorded.get(&id).is_some_and(|(outcome, _)| Some(*outcome) != stored()) {
            self.recorded.remove(&id);
        }
    }

    pub(super) fn take(&mut self, id: DeviceId, report: Report) {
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
        let last = self.recorded.insert(id, (outcome, pass.map(|pass| pass.expires_at)));
        let last_pass_ends = last.and_then(|(_, end)| end);
        let has_lapsed = last_pass_ends.zip(pass).is_some_and(|(end, pass)| end <= pass.seen_at);
        match report {
            _ if has_lapsed || last.is_none_or(|(last_outcome, _)| last_outcome != outcome) => {
                let waiting = self.urgent.entry(id).or_default();
                waiting.retain(|earlier| match (earlier, &report) {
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
                waiting.push(report);
            }
            Report::Evidence(_, new, _) => {
                self.renewal_needed_by = self.renewal_needed_by.into_iter().chain(last_pass_ends).min();
                let held = self.gathered.entry(id).or_insert(new);
                if held.fingerprint != new.fingerprint || !held.pass.follows(new.pass) {
                    *held = new;
                }
            }
            Report::Silence(_) => {}
        }
    }

    /// Writes what is due, and ends passes that have run out. After an error, the next call tries again.
    pub(super) fn write(&mut self, now: Time) -> Result<Vec<Event>> {
        let (is_outdated, mut ending) = (self.lapses.is_outdated(now), self.lapses.due(now));
        // This holds when the clock has been set back, too.
        let has_gathered_long =
            now - self.renewed_at >= LONGEST_GATHERING.min(self.interval / 2) || now < self.renewed_at;
        let is_pressing = self.renewal_needed_by.is_some_and(|end| end <= now + 2 * TICK);
        let renews = (is_outdated || has_gathered_long || is_pressing) && !self.gathered.is_empty();
        if self.urgent.is_empty() && !renews && !is_outdated && ending.is_empty() {
            return Ok(Vec::new());
        }
        let (transitions, ends) = self.gateway.change(now, |ledger| {
            // What came before a change goes first, so that a silent device keeps the pass that it has earned.
            for (id, reports) in &self.urgent {
                let earlier = |sighting: &&Sighting| outcome_of(&reports[0]) != sighting.fingerprint;
                self.gathered
                    .get(id)
                    .filter(earlier)
                    .map(|sighting| ledger.store.renew(*id, *sighting, now))
                    .transpose()?;
                reports.iter().try_for_each(|report| ledger.record(*id, report).map(drop))?;
            }
            // Or the next evidence like it would be taken for a mere renewal.
            ledger.passed_over.iter().for_each(|id| _ = self.recorded.remove(id));
            for (id, sighting) in renews.then_some(&self.gathered).into_iter().flatten() {
                if !self.urgent.contains_key(id) && !ledger.store.renew(*id, *sighting, now)? {
                    self.recorded.remove(id);
                }
            }
            if is_outdated {
                ending = ledger.store.passes_ending_before(now, now + self.interval)?;
                self.serving_since
                    .iter()
                    .try_for_each(|since| upkeep::give_up_on_silent(ledger, *since, self.interval))?;
            }
            let mut ends = Vec::new();
            for id in &ending {
                match ledger.store.pass(*id)? {
                    Some(pass) if pass.is_current(now) => ends.push((pass.expires_at, *id)),
                    Some(_) => {
                        ledger.reconsider(*id)?;
                        self.recorded.remove(id);
                    }
                    None => {}
                }
            }
            Ok((std::mem::take(&mut ledger.transitions), ends))
        })?;
        if is_outdated {
            self.lapses.begin(now, self.interval);
        } else if !ending.is_empty() {
            self.lapses.forget_due(now);
        }
        ends.into_iter().for_each(|(end, id)| self.lapses.note(end, id));
        for id in std::mem::take(&mut self.urgent).keys() {
            self.gathered.remove(id);
        }
        if renews {
            (self.gathered, self.renewed_at, self.renewal_needed_by) = (BTreeMap::new(), now, None);
        }
        Ok(transitions)
    }

    /// Adopts a changed policy file once it has been the same at two looks, so that a half-saved one never applies.
    fn follow_policy(&mut self, now: Time) -> Result<Vec<Event>> {
        let found = Policy::read(&self.gateway.dir).map_err(|error| format!("{error:#}"));
        let (seen, is_settled) = &mut self.policy_seen;
        match found {
            _ if found != *seen => (*seen, *is_settled) = (found, false),
            Ok(text) => return self.gateway.adopt_policy(&text, now),
            Err(error) if !std::mem::replace(is_settled, true) => {
                tracing::error!("{error}; the last good policy still holds")
            }
            Err(_) => {}
        }
        Ok(Vec::new())
    }

    /// The next piece of what commands have changed. The first calls give the whole fleet.
    fn poll_update(&mut self) -> Result<Option<Update>> {
        let (changes, appraiser, is_last) = self.gateway.store.read(|view| {
            let changes = view.changes_since(self.revision, CHANGES_AT_ONCE)?;
            let appraiser = changes.releases.then(|| load_appraiser(view)).transpose()?;
            let is_last = !view.has_changes_since(changes.revision)?;
            Ok((changes, appraiser, is_last))
        })?;
        for (id, _) in &changes.devices {
            self.recorded.remove(id);
        }
        let is_news = std::mem::replace(&mut self.revision, changes.revision) != changes.revision;
        Ok(is_news.then_some(Update { appraiser, devices: changes.devices, is_last }))
    }
}
