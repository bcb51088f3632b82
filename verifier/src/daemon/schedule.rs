//! When each device is due. Each has a fixed slot on a wheel that turns once an interval, so that the load is even.
//!
//! A verifier that falls behind holds the wheel back, so overload stretches all intervals alike.

use std::collections::BTreeSet;
use std::ops::Bound;
use std::time::Duration;

use avow_transport::Instant;

use crate::model::DeviceId;

/// New devices are first asked this far apart, so a small fleet need not wait a whole interval for its verdicts.
const FIRST_SPACING: Duration = Duration::from_millis(250);
const URGENT_SPACING: Duration = Duration::from_micros(400);
const LEAST_TOLERANCE: Duration = Duration::from_millis(100);
/// The longest cycle, in half intervals, that leaves time to renew a pass.
const SLOWEST_CYCLE: u32 = 5;

/// Microseconds from the start of a cycle, and who is there.
type Slot = (u64, DeviceId);

/// When a device that another verifier has had should be asked.
#[derive(Clone, Copy)]
pub(super) enum Due {
    /// When its turn would have come there.
    After(Duration),
    /// That verifier has failed.
    Within(Duration),
}

pub(super) struct Schedule {
    interval: Duration,
    wheel: BTreeSet<Slot>,
    cycle_start: Instant,
    /// The last slot that has had its turn in this cycle.
    cursor: Slot,
    /// The slot after the cursor.
    next: Option<Slot>,
    /// Turns besides the regular ones.
    extra: BTreeSet<(Instant, DeviceId)>,
    slipped: Duration,
    /// How far the wheel has lately fallen behind the pace of the slowest cycle.
    lag: Duration,
    /// What is left of a stall to make up for.
    catching_up: Duration,
}

/// Steps of the golden ratio spread any run of IDs evenly over `span`.
fn slot(id: DeviceId, span: Duration) -> Slot {
    let fraction = (id.0 as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
    (((span.as_micros() * u128::from(fraction)) >> 32) as u64, id)
}

impl Schedule {
    pub(super) fn new(interval: Duration) -> Self {
        Self {
            interval,
            wheel: BTreeSet::new(),
            cycle_start: Instant::ZERO,
            cursor: (0, DeviceId(0)),
            next: None,
            extra: BTreeSet::new(),
            slipped: Duration::ZERO,
            lag: Duration::ZERO,
            catching_up: Duration::ZERO,
        }
    }

    /// Makes devices due soon.
    pub(super) fn add(&mut self, now: Instant, ids: &[DeviceId]) {
        if self.next_regular().is_none_or(|due| due > now) {
            // The cursor has rested at the last turn, and a slot between there and now would seem overdue.
            let position = (now - self.cycle_start).as_micros() as u64 % self.interval.as_micros() as u64;
            self.cycle_start = Instant::from_micros(now.as_micros() - position);
            self.cursor = (position, DeviceId(i64::MAX));
        }
        let slots = ids.iter().map(|id| slot(*id, self.interval));
        // One by one, each device of a large fleet would miss the processor's cache.
        if ids.len() > self.wheel.len() {
            self.wheel.append(&mut slots.collect());
        } else {
            self.wheel.extend(slots);
        }
        self.find_next();
        let span = FIRST_SPACING.saturating_mul(ids.len().try_into().unwrap_or(u32::MAX));
        if span <= self.interval / 2 {
            self.extra.extend(ids.iter().map(|id| (now + Duration::from_micros(slot(*id, span).0), *id)));
        }
    }

    /// Gives devices that have been added an earlier turn where their regular one would be late, since each handover
    /// could otherwise put it off again. The urgent ones are spread over a time that grows with their number.
    pub(super) fn take_over(&mut self, now: Instant, devices: &[(DeviceId, Due)]) {
        let pressing =
            devices.iter().filter(|(_, due)| matches!(due, Due::Within(_) | Due::After(Duration::ZERO))).count();
        let bearable = URGENT_SPACING.saturating_mul(pressing.try_into().unwrap_or(u32::MAX));
        for &(id, due) in devices {
            let within = |span: Duration| Duration::from_micros(slot(id, span.max(bearable)).0);
            let turn = now
                + match due {
                    Due::Within(span) => within(span),
                    Due::After(Duration::ZERO) => within(Duration::ZERO),
                    Due::After(wait) => wait,
                };
            let regular = slot(id, self.interval);
            if turn < self.start_of_cycle_with(regular) + Duration::from_micros(regular.0) {
                self.extra.insert((turn, id));
            }
        }
    }

    pub(super) fn add_turn(&mut self, due: Instant, id: DeviceId) {
        self.extra.insert((due, id));
    }

    /// Ends its regular turns.
    pub(super) fn remove(&mut self, id: DeviceId) {
        if self.wheel.remove(&slot(id, self.interval)) {
            self.find_next();
        }
    }

    /// The device that has waited longest.
    pub(super) fn pop(&mut self, now: Instant) -> Option<DeviceId> {
        let due = self.next_due().filter(|due| *due <= now)?;
        if self.next_regular() != Some(due) {
            return self.extra.pop_first().map(|(_, id)| id);
        }
        let next = self.next?;
        let slip = self.slip(now - due, due - (self.cycle_start + Duration::from_micros(self.cursor.0)));
        self.cycle_start = self.start_of_cycle_with(next) + slip;
        self.cursor = next;
        self.find_next();
        Some(next.1)
    }

    /// How much to delay all later turns, when this one is `late`. `advance` is its distance from the turn before.
    fn slip(&mut self, late: Duration, advance: Duration) -> Duration {
        let tolerance = (self.interval / 8).max(LEAST_TOLERANCE);
        // Holding the wheel back for a whole stall would add it to every device's wait, so most of a cycle is made up for.
        let has_stalled = late > self.catching_up.max(tolerance) + self.interval / 2;
        self.catching_up = late.min(if has_stalled { self.interval * 7 / 8 } else { self.catching_up });
        let slip = late.saturating_sub(self.catching_up.max(tolerance));
        self.slipped += slip;
        let owed = self.lag + if has_stalled { Duration::ZERO } else { slip };
        self.lag = owed.saturating_sub(advance * (SLOWEST_CYCLE - 2) / 2).min(self.interval / 4);
        slip
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        self.next_regular().into_iter().chain(self.extra.first().map(|(due, _)| *due)).min()
    }

    /// Whether passes would run out at this pace.
    pub(super) fn is_too_slow(&self) -> bool {
        // Slots are not evenly apart, so some lag comes and goes at any pace.
        self.lag > self.interval / 32
    }

    /// How long the wheel has been held back in all.
    pub(super) fn slipped(&self) -> Duration {
        self.slipped
    }

    fn next_regular(&self) -> Option<Instant> {
        self.next.map(|next| self.start_of_cycle_with(next) + Duration::from_micros(next.0))
    }

    fn start_of_cycle_with(&self, slot: Slot) -> Instant {
        if slot > self.cursor { self.cycle_start } else { self.cycle_start + self.interval }
    }

    fn find_next(&mut self) {
        let ahead = self.wheel.range((Bound::Excluded(self.cursor), Bound::Unbounded)).next();
        self.next = ahead.or(self.wheel.first()).copied();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const INTERVAL: Duration = Duration::from_secs(60);

    fn ids(range: std::ops::RangeInclusive<i64>) -> Vec<DeviceId> {
        range.map(DeviceId).collect()
    }

    /// The second of each turn, if a turn takes `cost`.
    fn turns(devices: i64, seconds: u64, cost: Duration) -> Vec<(u64, DeviceId)> {
        let mut schedule = Schedule::new(INTERVAL);
        schedule.add(Instant::ZERO, &ids(1..=devices));
        let (mut turns, mut free) = (Vec::new(), Instant::ZERO);
        while let Some(now) =
            schedule.next_due().map(|due| due.max(free)).filter(|now| now.as_micros() < seconds * 1_000_000)
        {
            turns.push((now.as_micros() / 1_000_000, schedule.pop(now).unwrap()));
            free = now + cost;
        }
        turns
    }

    fn turns_of(turns: &[(u64, DeviceId)], id: i64) -> Vec<u64> {
        turns.iter().filter(|turn| turn.1 == DeviceId(id)).map(|turn| turn.0).collect()
    }

    #[test]
    fn devices_enrolled_together_are_spread_over_the_interval() {
        let turns = turns(6000, 180, Duration::ZERO);
        for second in 0..180 {
            let count = turns.iter().filter(|turn| turn.0 == second).count();
            assert!((95..=105).contains(&count), "{count} challenges in second {second}");
        }
        let of_one = turns_of(&turns, 77);
        assert_eq!(of_one, [of_one[0], of_one[0] + 60, of_one[0] + 120]);
    }

    #[test]
    fn a_device_that_is_taken_over_is_asked_when_it_is_due_and_never_sooner_than_a_crowd_allows() {
        let last_first_turn = |count: i64, due: Due| {
            let (mut schedule, ids) = (Schedule::new(INTERVAL), ids(1..=count));
            schedule.add(Instant::ZERO, &ids);
            schedule.take_over(Instant::ZERO, &ids.iter().map(|id| (*id, due)).collect::<Vec<_>>());
            let (mut waiting, mut now) = (BTreeSet::from_iter(ids), Instant::ZERO);
            while !waiting.is_empty() {
                now = schedule.next_due().unwrap();
                waiting.remove(&schedule.pop(now).unwrap());
            }
            (now - Instant::ZERO).as_secs_f64().round()
        };
        let (after, within) = (|seconds| Due::After(Duration::from_secs(seconds)), Due::Within(Duration::from_secs(4)));
        let cases = [(1000, after(7)), (1000, after(900)), (5000, after(0)), (1000, within), (25_000, within)];
        assert_eq!(cases.map(|(count, due)| last_first_turn(count, due)), [7.0, 60.0, 2.0, 4.0, 10.0]);
    }

    #[test]
    fn a_small_fleet_is_asked_at_once() {
        let asked: BTreeSet<_> = turns(8, 2, Duration::ZERO).into_iter().map(|turn| turn.1).collect();
        assert_eq!(asked.len(), 8);
    }

    #[test]
    fn twice_the_load_doubles_every_interval() {
        let turns = turns(600, 600, Duration::from_millis(200));
        for id in 1..=600 {
            let of_one = turns_of(&turns, id);
            assert!(of_one.len() >= 4 && of_one.windows(2).all(|pair| pair[1] - pair[0] == 120), "{of_one:?}");
        }
    }

    #[test]
    fn a_pause_is_not_made_up_for() {
        let mut schedule = Schedule::new(INTERVAL);
        schedule.add(Instant::ZERO, &ids(1..=1));
        schedule.extra.clear();
        let late = Instant::ZERO + 10 * INTERVAL;
        assert_eq!([schedule.pop(late), schedule.pop(late)], [Some(DeviceId(1)), None]);
        schedule.remove(DeviceId(1));
        assert_eq!(schedule.next_due(), None);
    }

    #[test]
    fn after_a_stall_those_who_have_waited_longest_are_asked_at_once() {
        let mut schedule = Schedule::new(INTERVAL);
        schedule.add(Instant::ZERO, &ids(1..=800));
        let asked: Vec<_> = std::iter::from_fn(|| schedule.pop(Instant::ZERO + 2 * INTERVAL)).collect();
        assert!((698..=702).contains(&asked.len()) && !schedule.is_too_slow(), "{}", asked.len());
    }

    #[test]
    fn a_device_that_joins_later_is_not_overdue_and_moves_nobody() {
        let mut schedule = Schedule::new(INTERVAL);
        let at = |seconds: u64| Instant::ZERO + Duration::from_secs(seconds);
        schedule.add(at(600), &ids(1..=1));
        schedule.extra.clear();
        let first = schedule.next_due().unwrap();
        schedule.add(at(630), &ids(2..=200));
        let mut seen = Vec::new();
        while let Some(now) = schedule.next_due().filter(|due| *due <= at(690)) {
            seen.push((now, schedule.pop(now).unwrap()));
        }
        assert!(seen.len() == 200 && seen[0].0 > at(630) && seen.contains(&(first, DeviceId(1))));
    }
}
