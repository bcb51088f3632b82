//! Whom to ask next. It does no I/O, and its times must come from a clock that never jumps.
//!
//! A device falls due at its slot, once an interval. While the verifier keeps up, it is asked at once. After a gap or
//! under overload many are due, and the one whose pass ends first is asked first. A device with no pass gets a turn
//! only while every pass has time to spare, so the same devices keep theirs from one lap to the next.

mod slots;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::time::Duration;

use avow_appraisal::time::Time;

use self::slots::{Slots, spread};
use super::pace::Pace;
use crate::model::{DeviceId, DeviceMap, State};
use crate::state::{LastRound, pass_lifetime};

/// Up to this many devices a second are asked as soon as they join, so a small fleet need not wait for its verdicts.
const FIRST_RATE: f64 = 4.0;
/// The least time between two devices of a verifier that has failed.
const TAKEOVER_SPACING: Duration = Duration::from_micros(400);
/// After a gap, devices with a pass are asked at up to this many times the usual rate. More would flood shared links.
const RENEWAL_SPEED_UP: f64 = 8.0;
/// The same for devices that have no pass to lose.
const OTHER_SPEED_UP: f64 = 1.25;
const BURST: Duration = Duration::from_millis(20);
/// However pressing the passes are, one turn in this many goes to a device that is new, untrusted or silent.
const PROBE_EVERY: u32 = 64;

/// How a device's last round has ended.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Outcome {
    /// With a token, which counts as good until [`Schedule::note_failure`] is called.
    Token,
    NoToken,
}

#[derive(Clone, Copy, PartialEq)]
enum Queue {
    /// Not due yet.
    Upcoming,
    /// Due, with a pass.
    Renewals,
    /// Due, and new, untrusted or silent.
    Probes,
    /// Due, and without a pass only since it was not asked in time.
    Lapsed,
}

struct Entry<T> {
    value: T,
    interval: Duration,
    /// When it falls due. During a round, when that began.
    turn: Time,
    pass_end: Time,
    /// None during a round, and before [`Schedule::start_added`].
    queue: Option<Queue>,
    /// Whether its last round gave a good token.
    is_sound: bool,
}

impl<T> Entry<T> {
    /// Its place in a queue. In that of renewals, this is when its pass becomes pressing.
    fn key(&self, queue: Queue) -> Time {
        if queue == Queue::Renewals { self.pass_end.back(self.interval / 3) } else { self.turn }
    }

    fn queue_without_pass(&self) -> Queue {
        if self.is_sound { Queue::Lapsed } else { Queue::Probes }
    }
}

/// `T` is whatever the caller keeps of a device.
pub(super) struct Schedule<T> {
    /// The verifier's own.
    interval: Duration,
    entries: DeviceMap<Entry<T>>,
    /// In the order of [`Queue`].
    queues: [BTreeSet<(Time, DeviceId)>; 4],
    /// The devices that have no turn yet, and whether each has ever answered.
    added: Vec<(DeviceId, bool)>,
    /// The rounds a second that the intervals ask for.
    demand: f64,
    renewal_pace: Pace,
    other_pace: Pace,
    /// Until then, a takeover sets the pace.
    unpaced_until: Time,
    turns_since_probe: u32,
}

impl<T> Schedule<T> {
    pub(super) fn new(interval: Duration) -> Self {
        Self {
            interval,
            entries: DeviceMap::default(),
            queues: Default::default(),
            added: Vec::new(),
            demand: 0.0,
            renewal_pace: Pace::default(),
            other_pace: Pace::default(),
            unpaced_until: Time::default(),
            turns_since_probe: 0,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn demand(&self) -> f64 {
        self.demand
    }

    pub(super) fn get_mut(&mut self, id: DeviceId) -> Option<&mut T> {
        self.entries.get_mut(&id).map(|entry| &mut entry.value)
    }

    pub(super) fn has_pass(&self, id: DeviceId, now: Time) -> bool {
        self.entries.get(&id).is_some_and(|entry| entry.pass_end > now)
    }

    /// Adds a device, or replaces it. It gets its first turn from [`Self::start_added`].
    pub(super) fn add(&mut self, id: DeviceId, value: T, interval: Duration, last: Option<LastRound>) {
        self.remove(id);
        let entry = Entry {
            value,
            interval,
            turn: last.map_or(Time::default(), |last| last.asked_at),
            pass_end: last.filter(|last| last.state.is_pass()).map_or(Time::default(), |last| last.expires_at),
            queue: None,
            is_sound: last.is_some_and(|last| last.state != State::Untrusted),
        };
        self.entries.insert(id, entry);
        self.added.push((id, last.is_some()));
        self.demand += 1.0 / interval.as_secs_f64();
    }

    /// Gives the added devices the turns that they would have had with no gap.
    pub(super) fn start_added(&mut self, now: Time) {
        let (added, slots) = (std::mem::take(&mut self.added), Slots::for_rate(self.demand));
        let first_span = Duration::from_secs_f64(added.len() as f64 / FIRST_RATE);
        for (id, has_answered) in added {
            let Some(entry) = self.entries.get_mut(&id).filter(|entry| entry.queue.is_none()) else { continue };
            let asked_at = entry.turn.min(now);
            entry.turn = if has_answered {
                next_turn(slots, id, asked_at, entry.interval)
            } else {
                slots.after(now, id, entry.interval.min(self.interval))
            };
            // The pass may have been earned under a shorter interval, and end before the next slot.
            if entry.pass_end > now {
                entry.turn = entry.turn.min(asked_at + (entry.pass_end - asked_at) / 2);
            }
            // A long interval of its own is meant to spare the device, also when the verifier restarts.
            let is_spared = entry.interval > self.interval && entry.pass_end > now;
            if first_span <= self.interval / 2 && !is_spared {
                entry.turn = entry.turn.min(now + spread(id.0, first_span));
            }
            self.enqueue(id, Queue::Upcoming);
        }
    }

    /// Has these devices asked within `span`, or within a time that grows with their number.
    pub(super) fn hasten(&mut self, now: Time, ids: &[DeviceId], span: Duration) {
        let span = span.max(TAKEOVER_SPACING.saturating_mul(ids.len().try_into().unwrap_or(u32::MAX)));
        self.unpaced_until = now + span;
        for &id in ids {
            self.ask_by(now + spread(id.0, span), id);
        }
    }

    /// Makes a device due at `time` at the latest, unless it is being asked.
    pub(super) fn ask_by(&mut self, time: Time, id: DeviceId) {
        if self.dequeue(id)
            && let Some(entry) = self.entries.get_mut(&id)
        {
            entry.turn = entry.turn.min(time);
            self.enqueue(id, Queue::Upcoming);
        }
    }

    pub(super) fn remove(&mut self, id: DeviceId) {
        self.dequeue(id);
        if let Some(entry) = self.entries.remove(&id) {
            self.demand = (self.demand - 1.0 / entry.interval.as_secs_f64()).max(0.0);
        }
    }

    pub(super) fn remove_where(&mut self, is_gone: impl Fn(DeviceId, &T) -> bool) {
        let gone = self.entries.iter().filter(|(id, entry)| is_gone(**id, &entry.value));
        for id in gone.map(|(id, _)| *id).collect::<Vec<_>>() {
            self.remove(id);
        }
        self.entries.shrink_to_fit();
    }

    /// Begins a round for the device that needs it most. Call [`Self::finish`] when that has ended.
    ///
    /// `behind_for` is how long the verifier has been unable to catch up. With `is_renewals_only`, only a device with
    /// a pass is chosen, since any other is likely to cost a write.
    pub(super) fn pop(&mut self, now: Time, behind_for: Duration, is_renewals_only: bool) -> Option<DeviceId> {
        self.sort_due(now);
        self.give_up_late_passes(now, behind_for);
        let (queue, id) = self.choose(now, is_renewals_only)?;
        self.dequeue(id);
        self.entries.get_mut(&id)?.turn = now;
        self.turns_since_probe = if queue == Queue::Probes { 0 } else { self.turns_since_probe.saturating_add(1) };
        if now >= self.unpaced_until {
            let usual = self.demand.max(self.entries.len() as f64 / self.interval.as_secs_f64());
            let (pace, speed_up) = match queue {
                Queue::Renewals => (&mut self.renewal_pace, RENEWAL_SPEED_UP),
                _ => (&mut self.other_pace, OTHER_SPEED_UP),
            };
            pace.count(now, (usual * speed_up).max(FIRST_RATE), BURST);
        }
        Some(id)
    }

    fn sort_due(&mut self, now: Time) {
        while let Some((_, id)) = self.first(Queue::Upcoming).filter(|(turn, _)| *turn <= now) {
            let entry = &self.entries[&id];
            self.move_to(id, if entry.pass_end > now { Queue::Renewals } else { entry.queue_without_pass() });
        }
    }

    /// Under overload, a round that starts just before the pass ends is stored too late, and makes the next one late
    /// too. After a mere gap there is no such delay, so the margin grows only while the verifier stays behind.
    fn give_up_late_passes(&mut self, now: Time, behind_for: Duration) {
        while let Some((_, id)) = self.first(Queue::Renewals) {
            let entry = &self.entries[&id];
            if entry.pass_end > now + (entry.interval / 8).min(behind_for / 4) {
                return;
            }
            self.move_to(id, entry.queue_without_pass());
        }
    }

    fn choose(&self, now: Time, is_renewals_only: bool) -> Option<(Queue, DeviceId)> {
        let candidate = |queue: Queue| {
            let is_open = self.pace_of(queue).next_start() <= now && (queue == Queue::Renewals || !is_renewals_only);
            self.first(queue).filter(|_| is_open).map(|(key, id)| (key, (queue, id)))
        };
        let candidates = [Queue::Renewals, Queue::Probes, Queue::Lapsed].map(candidate);
        match candidates {
            [_, Some((_, probe)), _] if self.turns_since_probe + 1 >= PROBE_EVERY => Some(probe),
            [Some((pressing_from, renewal)), ..] if pressing_from <= now => Some(renewal),
            // No pass is in danger, so all wait alike.
            _ => candidates.into_iter().flatten().map(|(_, choice)| choice).min_by_key(|(_, id)| self.entries[id].turn),
        }
    }

    /// Ends a round. `asked_at` is when its last nonce was made.
    pub(super) fn finish(&mut self, now: Time, id: DeviceId, asked_at: Time, outcome: Outcome) {
        self.dequeue(id);
        let Some(entry) = self.entries.get_mut(&id) else { return };
        entry.is_sound = outcome == Outcome::Token;
        if entry.is_sound {
            entry.pass_end = asked_at + pass_lifetime(None, entry.interval);
        }
        entry.turn = next_turn(Slots::for_rate(self.demand), id, asked_at, entry.interval).max(now);
        self.enqueue(id, Queue::Upcoming);
    }

    /// The device's last token has failed, so it has no pass to keep.
    pub(super) fn note_failure(&mut self, id: DeviceId) {
        let was_queued = self.dequeue(id);
        if let Some(entry) = self.entries.get_mut(&id) {
            entry.pass_end = Time::default();
            entry.is_sound = false;
        }
        if was_queued {
            self.enqueue(id, Queue::Upcoming);
        }
    }

    /// When [`Self::pop`] should next be called.
    pub(super) fn next_due(&self, is_renewals_only: bool) -> Option<Time> {
        let open: &[Queue] =
            if is_renewals_only { &[Queue::Renewals] } else { &[Queue::Renewals, Queue::Probes, Queue::Lapsed] };
        let waiting = open.iter().filter(|queue| self.first(**queue).is_some());
        let upcoming = self.first(Queue::Upcoming).map(|(turn, _)| turn);
        waiting.map(|queue| self.pace_of(*queue).next_start()).chain(upcoming).min()
    }

    /// Whether any device is known to be due.
    pub(super) fn has_waiting(&self) -> bool {
        [Queue::Renewals, Queue::Probes, Queue::Lapsed].into_iter().any(|queue| self.first(queue).is_some())
    }

    /// How long the next device has been due.
    pub(super) fn lag(&self, now: Time) -> Duration {
        let queues = [Queue::Renewals, Queue::Probes, Queue::Lapsed, Queue::Upcoming];
        let next = queues.into_iter().find_map(|queue| self.first(queue));
        next.map_or(Duration::ZERO, |(_, id)| now - self.entries[&id].turn)
    }

    fn pace_of(&self, queue: Queue) -> &Pace {
        if queue == Queue::Renewals { &self.renewal_pace } else { &self.other_pace }
    }

    fn first(&self, queue: Queue) -> Option<(Time, DeviceId)> {
        self.queues[queue as usize].first().copied()
    }

    fn move_to(&mut self, id: DeviceId, queue: Queue) {
        self.dequeue(id);
        self.enqueue(id, queue);
    }

    fn enqueue(&mut self, id: DeviceId, queue: Queue) {
        if let Some(entry) = self.entries.get_mut(&id) {
            entry.queue = Some(queue);
            self.queues[queue as usize].insert((entry.key(queue), id));
        }
    }

    /// Returns whether it was in a queue. An entry's times may change only while it is in none.
    fn dequeue(&mut self, id: DeviceId) -> bool {
        let Some(entry) = self.entries.get_mut(&id) else { return false };
        entry.queue.take().is_some_and(|queue| self.queues[queue as usize].remove(&(entry.key(queue), id)))
    }
}

/// A device that was asked late returns to its slot, unless that follows at once.
fn next_turn(slots: Slots, id: DeviceId, asked_at: Time, interval: Duration) -> Time {
    slots.after(asked_at + interval / 16, id, interval)
}
