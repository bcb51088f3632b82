use std::collections::HashMap;

use super::*;

const INTERVAL: Duration = Duration::from_secs(60);
const START: Time = Time(1_800_000_000_000);

/// A verifier whose rounds are answered at once, and take `cost` of its time.
struct Run {
    schedule: Schedule<()>,
    now: Time,
    cost: Duration,
    devices: i64,
    untrusted: BTreeSet<i64>,
    behind_for: Duration,
    /// When each device was asked.
    asked: HashMap<i64, Vec<Time>>,
}

impl Run {
    fn new(devices: i64, cost_in_millis: u64) -> Self {
        let mut run = Self {
            schedule: Schedule::new(INTERVAL),
            now: START,
            cost: Duration::from_millis(cost_in_millis),
            devices,
            untrusted: BTreeSet::new(),
            behind_for: Duration::ZERO,
            asked: HashMap::new(),
        };
        run.restart();
        run
    }

    fn restart(&mut self) {
        self.schedule = Schedule::new(INTERVAL);
        for id in 1..=self.devices {
            let last = self.asked.get(&id).and_then(|times| times.last()).map(|&asked_at| LastRound {
                state: State::Trusted,
                asked_at,
                expires_at: asked_at + 3 * INTERVAL,
            });
            self.schedule.add(DeviceId(id), (), INTERVAL, last);
        }
        self.schedule.start_added(self.now);
    }

    fn pause(&mut self, intervals: f64) {
        self.now = self.now + INTERVAL.mul_f64(intervals);
    }

    /// Returns whom it has asked, in order.
    fn work(&mut self, intervals: f64) -> Vec<i64> {
        let (end, mut asked) = (self.now + INTERVAL.mul_f64(intervals), Vec::new());
        while let Some(due) = self.schedule.next_due(false).filter(|due| self.now.max(*due) < end) {
            self.behind_for = if due > self.now { Duration::ZERO } else { self.behind_for + self.cost };
            self.now = self.now.max(due);
            let Some(id) = self.schedule.pop(self.now, self.behind_for, false) else { continue };
            self.schedule.finish(self.now, id, self.now, Outcome::Token);
            if self.untrusted.contains(&id.0) {
                self.schedule.note_failure(id);
            }
            self.asked.entry(id.0).or_default().push(self.now);
            asked.push(id.0);
            self.now = self.now + self.cost;
        }
        self.now = self.now.max(end);
        asked
    }

    fn gaps(&self, id: i64) -> impl Iterator<Item = Duration> {
        self.asked[&id].windows(2).map(|pair| pair[1] - pair[0])
    }

    fn lost_passes(&self) -> usize {
        (1..=self.devices).flat_map(|id| self.gaps(id)).filter(|gap| *gap >= 3 * INTERVAL).count()
    }

    fn passes(&self) -> BTreeSet<i64> {
        let has_pass = |id: &i64| self.asked[id].last().is_some_and(|last| self.now - *last < 3 * INTERVAL);
        self.asked.keys().copied().filter(|id| has_pass(id) && !self.untrusted.contains(id)).collect()
    }
}

#[test]
fn devices_enrolled_together_are_spread_over_the_interval_and_keep_their_slots() {
    for (devices, usual) in [(1200, 20), (36_000, 600)] {
        let mut run = Run::new(devices, 0);
        for second in 0..130 {
            let count = run.work(1.0 / 60.0).len();
            assert!(count.abs_diff(usual) <= usual / 10 + 2, "{count} challenges in second {second}");
        }
        assert!(run.gaps(77).all(|gap| gap == INTERVAL), "{:?}", run.asked[&77]);
    }
}

#[test]
fn a_small_fleet_is_asked_at_once() {
    assert_eq!(BTreeSet::from_iter(Run::new(8, 0).work(2.0 / 60.0)).len(), 8);
}

#[test]
fn each_device_is_asked_at_its_own_interval_and_first_within_the_verifiers() {
    let mut run = Run::new(0, 0);
    for (id, seconds) in [(1, 10), (2, 60), (3, 600)] {
        run.schedule.add(DeviceId(id), (), Duration::from_secs(seconds), None);
    }
    run.schedule.start_added(run.now);
    run.work(30.0);
    assert_eq!([1, 2, 3].map(|id| run.gaps(id).last().unwrap().as_secs()), [10, 60, 600]);
    assert!(run.asked[&3][0] < START + INTERVAL);
}

#[test]
fn a_restart_asks_the_same_devices_in_the_same_order_as_a_pause() {
    for gap in [0.0, 0.3, 1.5, 2.0, 2.6] {
        let [paused, restarted] = [false, true].map(|restarts| {
            let mut run = Run::new(400, 1);
            run.work(2.3);
            run.pause(gap);
            if restarts {
                run.restart();
            }
            run.work(1.0)
        });
        assert_eq!(paused, restarted, "after {gap} intervals");
    }
}

#[test]
fn gaps_of_one_and_a_half_intervals_cost_no_pass_however_often_they_recur() {
    for (uptime, gap) in [(0.6, 0.0), (0.15, 1.5), (0.5, 1.5), (0.99, 1.5), (1.2, 1.5)] {
        let mut run = Run::new(400, 1);
        run.work(1.0);
        for _ in 0..12 {
            run.pause(gap);
            run.restart();
            run.work(uptime);
        }
        assert_eq!((run.lost_passes(), run.passes().len()), (0, 400), "up for {uptime}, and down for {gap}");
    }
}

#[test]
fn after_two_intervals_the_pass_that_ends_first_is_asked_first() {
    let mut run = Run::new(400, 1);
    let order = run.work(1.0);
    run.pause(2.0);
    assert_eq!(run.work(0.2)[..400], order);
    assert_eq!(run.lost_passes(), 0);
}

#[test]
fn twice_the_load_doubles_every_interval() {
    let mut run = Run::new(600, 200);
    run.work(12.0);
    assert!((1..=600).all(|id| run.gaps(id).last() == Some(2 * INTERVAL)));
    assert_eq!(run.lost_passes(), 0);
}

#[test]
fn under_overload_the_same_devices_keep_their_passes_and_others_are_still_asked() {
    for (load, cost) in [(3, 60), (5, 100), (20, 400)] {
        let mut run = Run::new(3000, 1);
        run.untrusted.insert(7);
        run.work(2.0);
        run.cost = Duration::from_millis(cost);
        run.work(6.0);
        let (renewable, before) = (3000 * 3 / load, run.passes());
        run.schedule.add(DeviceId(3001), (), INTERVAL, None);
        run.schedule.start_added(run.now);
        let mut asked = Vec::new();
        for _ in 0..60 {
            asked.extend(run.work(0.25));
            let kept = run.passes().intersection(&before).count();
            assert!(kept * 100 >= renewable * 85, "{kept} of {renewable} at {load} times the load");
        }
        assert!(asked.contains(&7) && asked.contains(&3001));
        run.cost = Duration::from_millis(1);
        run.work(1.0);
        assert_eq!(run.passes().len(), 3000);
    }
}

#[test]
fn a_crowd_of_new_devices_costs_no_pass() {
    let mut run = Run::new(500, 50);
    run.work(2.0);
    for id in 501..=3000 {
        run.schedule.add(DeviceId(id), (), INTERVAL, None);
    }
    run.schedule.start_added(run.now);
    run.work(9.0);
    assert_eq!((run.lost_passes(), run.passes().len()), (0, 3000));
}

#[test]
fn the_devices_of_a_failed_verifier_are_asked_soon_but_no_sooner_than_a_crowd_allows() {
    for (devices, seconds) in [(1000, 4.0), (25_000, 10.0)] {
        let mut run = Run::new(devices, 0);
        run.schedule.hasten(run.now, &(1..=devices).map(DeviceId).collect::<Vec<_>>(), Duration::from_secs(4));
        run.work(0.5);
        let last = run.asked.values().map(|times| times[0]).max().unwrap();
        assert_eq!((run.asked.len() as i64, (last - START).as_secs_f64().round()), (devices, seconds));
    }
}

#[test]
fn a_device_that_is_removed_is_not_asked_again() {
    let mut run = Run::new(2, 0);
    run.work(1.0);
    run.schedule.remove_where(|id, ()| id.0 == 1);
    assert_eq!(run.work(2.0), [2, 2]);
}

#[test]
fn a_pass_from_a_shorter_interval_is_renewed_before_it_ends() {
    let mut run = Run::new(400, 1);
    run.work(2.0);
    for id in 1..=400 {
        let asked_at = *run.asked[&id].last().unwrap();
        let last = LastRound { state: State::Trusted, asked_at, expires_at: asked_at + 3 * INTERVAL };
        run.schedule.add(DeviceId(id), (), 60 * INTERVAL, Some(last));
    }
    run.schedule.start_added(run.now);
    assert_eq!(BTreeSet::from_iter(run.work(1.6)).len(), 400);
    assert_eq!(run.lost_passes(), 0);
}
