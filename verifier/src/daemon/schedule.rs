//! When each device is due. Each has a fixed place in the interval, so that the load is even.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use avow_transport::Instant;

use crate::store::DeviceId;

/// New devices are first asked this far apart, so a small fleet need not wait a whole interval for its verdicts.
const FIRST_SPACING: Duration = Duration::from_millis(250);

pub(super) struct Schedule {
    interval: Duration,
    queue: BTreeSet<(Instant, DeviceId)>,
    due: HashMap<DeviceId, Instant>,
}

/// A device's place in `span`. Steps of the golden ratio spread any run of IDs evenly.
fn place(id: DeviceId, span: Duration) -> Duration {
    let fraction = (id.0 as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
    Duration::from_micros(((span.as_micros() * u128::from(fraction)) >> 32) as u64)
}

impl Schedule {
    pub(super) fn new(interval: Duration) -> Self {
        Self { interval, queue: BTreeSet::new(), due: HashMap::new() }
    }

    /// Makes a device due soon. `crowd` is the number of devices that join with it.
    pub(super) fn add(&mut self, now: Instant, id: DeviceId, crowd: usize) {
        let span = FIRST_SPACING.saturating_mul(crowd.try_into().unwrap_or(u32::MAX));
        self.set(id, if span > self.interval / 2 { self.next_turn(now, id) } else { now + place(id, span) });
    }

    pub(super) fn remove(&mut self, id: DeviceId) {
        if let Some(due) = self.due.remove(&id) {
            self.queue.remove(&(due, id));
        }
    }

    /// The device that has waited longest. Turns that were missed are dropped, so overload stretches all intervals alike.
    pub(super) fn pop(&mut self, now: Instant) -> Option<DeviceId> {
        let (_, id) = *self.queue.first().filter(|(due, _)| *due <= now)?;
        self.set(id, self.next_turn(now, id));
        Some(id)
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        self.queue.first().map(|(due, _)| *due)
    }

    fn next_turn(&self, now: Instant, id: DeviceId) -> Instant {
        let interval = self.interval.as_micros() as u64;
        let turn = Instant::from_micros(now.as_micros() / interval * interval) + place(id, self.interval);
        if turn > now { turn } else { turn + self.interval }
    }

    pub(super) fn set(&mut self, id: DeviceId, due: Instant) {
        if let Some(earlier) = self.due.insert(id, due) {
            self.queue.remove(&(earlier, id));
        }
        self.queue.insert((due, id));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const INTERVAL: Duration = Duration::from_secs(60);

    fn turns(devices: i64, seconds: u64) -> Vec<(u64, DeviceId)> {
        let mut schedule = Schedule::new(INTERVAL);
        (1..=devices).for_each(|id| schedule.add(Instant::ZERO, DeviceId(id), devices as usize));
        let mut turns = Vec::new();
        while let Some(now) = schedule.next_due().filter(|due| due.as_micros() < seconds * 1_000_000) {
            turns.push((now.as_micros() / 1_000_000, schedule.pop(now).unwrap()));
        }
        turns
    }

    #[test]
    fn devices_enrolled_together_are_spread_over_the_interval() {
        let turns = turns(6000, 180);
        for second in 0..180 {
            let count = turns.iter().filter(|turn| turn.0 == second).count();
            assert!((95..=105).contains(&count), "{count} challenges in second {second}");
        }
        let of_one: Vec<_> = turns.iter().filter(|turn| turn.1 == DeviceId(77)).map(|turn| turn.0).collect();
        assert_eq!(of_one, [of_one[0], of_one[0] + 60, of_one[0] + 120]);
    }

    #[test]
    fn a_small_fleet_is_asked_at_once() {
        let asked: BTreeSet<_> = turns(8, 2).into_iter().map(|turn| turn.1).collect();
        assert_eq!(asked.len(), 8);
    }

    #[test]
    fn a_pause_is_not_made_up_for() {
        let mut schedule = Schedule::new(INTERVAL);
        schedule.add(Instant::ZERO, DeviceId(1), 1);
        let late = Instant::ZERO + 10 * INTERVAL;
        assert_eq!([schedule.pop(late), schedule.pop(late)], [Some(DeviceId(1)), None]);
        schedule.remove(DeviceId(1));
        assert_eq!(schedule.next_due(), None);
    }
}
