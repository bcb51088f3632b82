//! How long each fault goes unnoticed: from the moment it strikes until the device loses the state it no longer deserves.

use std::collections::BTreeMap;
use std::time::Duration;

use avow_transport::Instant;
use avow_verifier::State;

use super::board::Merit;
use super::scenario::Action;

struct Case {
    action: Action,
    since: Instant,
    interval: Duration,
    may_keep_a_warning: bool,
    /// Whether the device has had a better state than it deserves.
    was_overrated: bool,
}

impl Case {
    fn is_overrated(&self, state: State) -> bool {
        state == State::Trusted || state == State::Warning && !self.may_keep_a_warning
    }
}

/// How the faults of one kind have ended.
#[derive(Default, Clone)]
pub(super) struct Endings {
    /// The time to each detection.
    pub(super) times: Vec<Duration>,
    pub(super) within_two_intervals: u32,
    /// Found only in that the pass ran out.
    pub(super) by_lapse: u32,
    /// Still unnoticed after two intervals, when the fault or the run ended.
    pub(super) missed: u32,
    /// The fault or the run ended sooner, or the device had no pass to lose.
    pub(super) untested: u32,
}

#[derive(Default)]
pub(super) struct Detection {
    open: BTreeMap<usize, Case>,
    endings: BTreeMap<Action, Endings>,
}

impl Detection {
    pub(super) fn open(
        &mut self,
        now: Instant,
        device: usize,
        action: Action,
        merit: Merit,
        interval: Duration,
        state: State,
    ) {
        let may_keep_a_warning = merit != Merit::Refusal;
        let case = Case { action, since: now, interval, may_keep_a_warning, was_overrated: false };
        self.open.insert(device, Case { was_overrated: case.is_overrated(state), ..case });
    }

    /// Takes a change of the device's state.
    pub(super) fn observe(&mut self, now: Instant, device: usize, state: State) {
        let Some(case) = self.open.get_mut(&device) else { return };
        if case.is_overrated(state) {
            case.was_overrated = true;
        } else if case.was_overrated {
            let (endings, time) = (self.endings.entry(case.action).or_default(), now - case.since);
            endings.times.push(time);
            endings.within_two_intervals += u32::from(time <= 2 * case.interval);
            endings.by_lapse += u32::from(state == State::Unreachable);
            self.open.remove(&device);
        }
    }

    /// The device's fault has ended.
    pub(super) fn close(&mut self, now: Instant, device: usize) {
        let Some(case) = self.open.remove(&device) else { return };
        let endings = self.endings.entry(case.action).or_default();
        let is_missed = case.was_overrated && now - case.since > 2 * case.interval;
        *if is_missed { &mut endings.missed } else { &mut endings.untested } += 1;
    }

    pub(super) fn finish(mut self, now: Instant) -> BTreeMap<Action, Endings> {
        while let Some(&device) = self.open.keys().next() {
            self.close(now, device);
        }
        self.endings
    }
}
