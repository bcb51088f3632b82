//! Which passes are about to end, and how many of those ends to write at a time.
//!
//! The store is searched once an interval, however many devices fall silent. Readers see a pass end on time whether or
//! not that has been written; only its event waits.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use avow_appraisal::time::Time;

use crate::model::DeviceId;

/// Passes that end within this time of each other are ended in one write.
const QUIET_TIME: Duration = Duration::from_millis(250);
/// More in one write would hold up the renewals behind it.
const MOST_AT_ONCE: usize = 2048;
/// An end costs almost as much as a round. Under overload, writing them all at once would cost further passes, and so on
/// until none is left. So one is written for this many rounds.
const ROUNDS_FOR_AN_END: usize = 8;
/// They are then saved up for this long, since neighbours share pages of the store.
const SAVING_TIME: Duration = Duration::from_millis(500);
const MOST_AT_ONCE_UNDER_OVERLOAD: usize = 256;

#[derive(Default)]
pub(super) struct ExpiryQueue {
    /// The time that `ends` covers.
    period: Range<Time>,
    ends: BTreeSet<(Time, DeviceId)>,
    quiet_until: Time,
    /// Passes that are known to have ended, and were too many for their write.
    postponed: BTreeSet<(Time, DeviceId)>,
    /// While the verifier counts as overloaded.
    overload: Range<Time>,
    /// The rounds under overload for which no end has been written yet.
    rounds: usize,
    saving: Range<Time>,
}

impl ExpiryQueue {
    /// Also true when the clock has been set back.
    pub(super) fn is_outdated(&self, now: Time) -> bool {
        !self.period.contains(&now)
    }

    /// Has the store searched again.
    pub(super) fn invalidate(&mut self) {
        self.period = Range::default();
    }

    /// Begins a period of `length`. Every pass that ends in it, or has ended, must then be noted or postponed.
    pub(super) fn begin(&mut self, now: Time, length: Duration) {
        self.period = now..now + length;
        self.ends.clear();
        self.postponed.clear();
        self.quiet_until = Time::default();
    }

    pub(super) fn note(&mut self, end: Time, id: DeviceId) {
        if end < self.period.end {
            self.ends.insert((end, id));
        }
    }

    /// Counts rounds that have ended under overload, which is taken to last for `interval` more.
    pub(super) fn count_overloaded_rounds(&mut self, rounds: usize, now: Time, interval: Duration) {
        self.overload = now..now + interval;
        self.rounds = (self.rounds + rounds).min(MOST_AT_ONCE_UNDER_OVERLOAD * ROUNDS_FOR_AN_END);
    }

    pub(super) fn is_overloaded(&self, now: Time) -> bool {
        self.overload.contains(&now)
    }

    /// How many ends the next write may hold.
    pub(super) fn allowance(&self, now: Time) -> usize {
        if !self.is_overloaded(now) {
            return MOST_AT_ONCE;
        }
        if self.saving.contains(&now) { 0 } else { self.rounds / ROUNDS_FOR_AN_END }
    }

    /// The devices whose passes have ended, unless they have been renewed. `count` of them are postponed ones.
    pub(super) fn due(&self, now: Time, count: usize) -> Vec<DeviceId> {
        let ended = self.ends.iter().take_while(|(end, _)| now >= self.quiet_until.max(*end));
        self.postponed.iter().take(count).chain(ended).map(|(_, id)| *id).collect()
    }

    /// Call it once what [`Self::due`] gave has been dealt with.
    pub(super) fn forget_due(&mut self, now: Time, count: usize) {
        for _ in 0..count.min(self.postponed.len()) {
            self.postponed.pop_first();
        }
        if now >= self.quiet_until {
            self.ends = self.ends.split_off(&(now, DeviceId(i64::MAX)));
            self.quiet_until = now + QUIET_TIME;
        }
    }

    /// Takes note of a write that has held `written` ends, and had no room for the others.
    pub(super) fn postpone(&mut self, now: Time, written: usize, others: Vec<(Time, DeviceId)>) {
        if written > 0 {
            self.saving = now..now + SAVING_TIME;
        }
        self.rounds = self.rounds.saturating_sub(written * ROUNDS_FOR_AN_END);
        self.postponed.extend(others);
    }

    /// When the oldest pass ended whose end has been postponed.
    pub(super) fn oldest_postponed(&self) -> Option<Time> {
        self.postponed.first().map(|(end, _)| *end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn under_overload_postponed_ends_get_a_share_of_the_writes_and_afterwards_all_of_them() {
        let (mut queue, interval) = (ExpiryQueue::default(), Duration::from_secs(60));
        queue.begin(Time(1000), interval);
        queue.postpone(Time(1000), 0, (0..5000).map(|id| (Time(id / 10), DeviceId(id))).collect());
        let mut write = |now: Time, rounds: usize| {
            if rounds > 0 {
                queue.count_overloaded_rounds(rounds, now, interval);
            }
            let allowance = queue.allowance(now);
            let due = queue.due(now, allowance);
            queue.forget_due(now, allowance);
            queue.postpone(now, due.len(), Vec::new());
            (due.len(), queue.oldest_postponed())
        };
        assert_eq!([(1000, 80), (1100, 12), (2000, 1)].map(|(now, rounds)| write(Time(now), rounds).0), [10, 0, 1]);
        let later = Time(2000) + interval;
        assert_eq!([(); 3].map(|()| write(later, 0)), [(2048, Some(Time(205))), (2048, Some(Time(410))), (893, None)]);
    }
}
