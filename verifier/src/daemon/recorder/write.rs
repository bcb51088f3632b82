//! The transaction that records rounds and ends passes.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use anyhow::Result;

use super::{Origin, Recorder, Waiting, outcome_of, upkeep};
use crate::daemon::TICK;
use crate::gateway::{Ledger, Report};
use crate::model::{Event, code_list};
use crate::store::{CLOCK_SLACK, DeviceId, Pass, Sighting};
use crate::time::{Clock, Time};

const LONGEST_GATHERING: Duration = Duration::from_secs(30);
/// On a database, since all other writers wait for as long as a batch takes.
const MOST_GATHERED: usize = 16_384;

type Urgent = BTreeMap<DeviceId, Vec<Waiting>>;

impl Recorder {
    fn must_renew(&self, now: Time) -> bool {
        // This holds when the clock has been set back, too.
        let has_gathered_long =
            now - self.renewed_at >= LONGEST_GATHERING.min(self.interval / 2) || now < self.renewed_at;
        // Another verifier ends a pass by its own clock.
        let margin = 2 * TICK + self.share.as_ref().map_or(Duration::ZERO, |_| 2 * CLOCK_SLACK);
        let is_pressing = self.renewal_needed_by.is_some_and(|end| end <= now + margin);
        has_gathered_long || is_pressing || (self.share.is_some() && self.gathered.len() >= MOST_GATHERED)
    }

    /// Writes what is due, and ends passes that have run out. After an error, the next call tries again.
    pub(in crate::daemon) fn write(&mut self, clock: impl Clock) -> Result<Vec<Event>> {
        let now = clock.read();
        let (is_outdated, mut ending) = (self.lapses.is_outdated(now), self.lapses.due(now));
        let renews = (is_outdated || self.must_renew(now)) && !self.gathered.is_empty();
        if self.urgent.is_empty() && !renews && !is_outdated && ending.is_empty() {
            return Ok(Vec::new());
        }
        let own_id = self.share.as_ref().map(|share| share.membership.id.as_str());
        let (transitions, ends, unrecorded) = self.gateway.change(clock, |ledger| {
            // What came before a change goes first, so that a silent device keeps the pass that it has earned.
            let earlier = self.urgent.iter().filter_map(|(id, waiting)| {
                let differs = |fingerprint: i64| outcome_of(&waiting[0].report) != fingerprint;
                self.gathered.get(id).filter(|held| differs(held.fingerprint)).map(|held| (*id, *held))
            });
            ledger.store.renew(earlier, true, ledger.now)?;
            match own_id {
                Some(own_id) => record_among_others(ledger, &self.urgent, own_id),
                None => record(ledger, &self.urgent),
            }?;
            let gathered = renews.then_some(&self.gathered).into_iter().flatten().map(|(id, held)| (*id, *held));
            let gathered = gathered.filter(|(id, _)| !self.urgent.contains_key(id));
            let mut unrecorded = ledger.store.renew(gathered, true, ledger.now)?;
            if is_outdated {
                ending = ledger.store.passes_ending_before(ledger.now, ledger.now + self.interval)?;
                self.serving_since
                    .iter()
                    .try_for_each(|since| upkeep::give_up_on_silent(ledger, *since, self.interval))?;
            }
            let ends = end_passes(ledger, &ending, &mut unrecorded)?;
            unrecorded.extend(&ledger.passed_over);
            Ok((std::mem::take(&mut ledger.transitions), ends, unrecorded))
        })?;
        // Or the next evidence like theirs would be taken for a mere renewal.
        unrecorded.iter().for_each(|id| _ = self.recorded.remove(id));
        if is_outdated {
            self.lapses.begin(now, self.interval);
        } else if !ending.is_empty() {
            self.lapses.forget_due(now);
        }
        ends.into_iter().for_each(|(id, pass)| self.lapses.note(pass.expires_at, id));
        for id in std::mem::take(&mut self.urgent).keys() {
            self.gathered.remove(id);
        }
        if renews {
            (self.gathered, self.renewed_at, self.renewal_needed_by) = (BTreeMap::new(), now, None);
        }
        self.has_news = false;
        Ok(transitions)
    }
}

fn record(ledger: &mut Ledger<'_>, urgent: &Urgent) -> Result<()> {
    for (id, waiting) in urgent {
        waiting.iter().try_for_each(|Waiting { report, .. }| ledger.record(*id, report).map(drop))?;
    }
    Ok(())
}

/// Only the database knows what other verifiers have recorded, so it decides what is a mere renewal, and what is stale.
fn record_among_others(ledger: &mut Ledger<'_>, urgent: &Urgent, own_id: &str) -> Result<()> {
    let lone_sighting = |waiting: &[Waiting]| match waiting {
        [Waiting { report: Report::Evidence(_, sighting, _), .. }] => Some(*sighting),
        _ => None,
    };
    let (store, mut ids) = (ledger.store, Vec::from_iter(urgent.keys().copied()));
    let sightings = urgent.iter().filter_map(|(id, waiting)| Some((*id, lone_sighting(waiting)?)));
    let changed = store.renew(sightings, false, ledger.now)?;
    ids.retain(|id| changed.contains(id) || lone_sighting(&urgent[id]).is_none());
    let held_since = store.held_since(own_id, &ids)?;
    store.with_each(&ids, |id| {
        let Some(device) = store.device(id)? else { return Ok(()) };
        let on_record = store.dossier(id)?.pass;
        for waiting in &urgent[&id] {
            if !waiting.is_outrun(on_record, held_since.get(&id).copied()) {
                ledger.record(id, &waiting.report)?;
                continue;
            }
            ledger.passed_over.push(id);
            if let Report::Evidence(evidence, Sighting { is_failure: true, pass, .. }, _) = &waiting.report {
                let codes = code_list(&ledger.judge(&device, evidence, None)?.reasons);
                tracing::warn!("{} failed at {} ({codes}), but newer evidence is on record", device.name, pass.seen_at);
            }
        }
        Ok(())
    })
}

impl Waiting {
    /// Whether it would overwrite what another verifier has found since. `held_since` is the start of our lease.
    fn is_outrun(&self, on_record: Option<Pass>, held_since: Option<Time>) -> bool {
        let is_before_record = |time: Time| on_record.is_some_and(|pass| time < pass.asked_at);
        let is_holder = |asked_at: Time| held_since.is_some_and(|since| since <= asked_at);
        match (&self.report, self.origin) {
            (Report::Silence(_, asked_at), _) => !is_holder(*asked_at),
            // If nobody has asked since, it is still the latest that is known, and may be a failure.
            (Report::Evidence(_, new, _), Origin::Challenge) => {
                !is_holder(new.pass.asked_at) && is_before_record(new.pass.asked_at)
            }
            // A device may sign an old nonce late, so only the time of arrival shows that a failure is past.
            (Report::Evidence(_, new, _), Origin::Caller) => is_before_record(new.pass.seen_at + CLOCK_SLACK),
        }
    }
}

/// Ends those of the passes that have run out, and adds their devices to `ended`. Returns the others.
fn end_passes(
    ledger: &mut Ledger<'_>,
    ids: &[DeviceId],
    ended: &mut HashSet<DeviceId>,
) -> Result<Vec<(DeviceId, Pass)>> {
    let mut passes = ledger.store.passes_among(ids)?;
    let over: Vec<_> = passes.extract_if(.., |(_, pass)| !pass.is_current(ledger.now)).map(|(id, _)| id).collect();
    ledger.reconsider_all(&over)?;
    ended.extend(over);
    Ok(passes)
}
