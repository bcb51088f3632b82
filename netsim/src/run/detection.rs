//! How long each fault goes unnoticed: from the moment it strikes until the device loses the state it no longer deserves.

use std::collections::BTreeMap;
use std::time::Duration;

use avow_transport::Instant;
use avow_verifier::State;

use super::scenario::Action;
use super::sim_device::ExpectedStatus;

/// The number of a group, and a fault.
pub(super) type FaultKind = (usize, Action);

struct OpenFault {
    kind: FaultKind,
    since: Instant,
    interval: Duration,
    may_keep_a_warning: bool,
    /// Whether the device has had a better state than it deserves.
    was_overrated: bool,
}

impl OpenFault {
    fn is_overrated(&self, state: State) -> bool {
        state == State::Trusted || state == State::Warning && !self.may_keep_a_warning
    }
}

/// How the faults of one kind have ended.
#[derive(Default, Clone)]
pub(super) struct FaultOutcomes {
    /// The time to each detection.
    pub(super) times: Vec<Duration>,
    pub(super) within_two_intervals: u32,
    /// Faults that were detected only because the pass expired.
    pub(super) by_lapse: u32,
    /// Still unnoticed after two intervals, when the fault or the run ended.
    pub(super) missed: u32,
    /// The fault or the run ended sooner, or the device had no pass to lose.
    pub(super) untested: u32,
}

#[derive(Default)]
pub(super) struct Detection {
    open: BTreeMap<usize, OpenFault>,
    outcomes: BTreeMap<FaultKind, FaultOutcomes>,
}

impl Detection {
    pub(super) fn open(
        &mut self,
        now: Instant,
        device: usize,
        kind: FaultKind,
        expected_status: ExpectedStatus,
        interval: Duration,
        state: State,
    ) {
        let may_keep_a_warning = expected_status != ExpectedStatus::Untrusted;
        let fault = OpenFault { kind, since: now, interval, may_keep_a_warning, was_overrated: false };
        self.open.insert(device, OpenFault { was_overrated: fault.is_overrated(state), ..fault });
    }

    /// Takes a change of the device's state.
    pub(super) fn observe(&mut self, now: Instant, device: usize, state: State) {
        let Some(fault) = self.open.get_mut(&device) else { return };
        if fault.is_overrated(state) {
            fault.was_overrated = true;
        } else if fault.was_overrated {
            let (outcomes, time) = (self.outcomes.entry(fault.kind).or_default(), now - fault.since);
            outcomes.times.push(time);
            outcomes.within_two_intervals += u32::from(time <= 2 * fault.interval);
            outcomes.by_lapse += u32::from(state == State::Unreachable);
            self.open.remove(&device);
        }
    }

    /// The device's fault has ended.
    pub(super) fn close(&mut self, now: Instant, device: usize) {
        let Some(fault) = self.open.remove(&device) else { return };
        let outcomes = self.outcomes.entry(fault.kind).or_default();
        let is_missed = fault.was_overrated && now - fault.since > 2 * fault.interval;
        if is_missed {
            outcomes.missed += 1;
        } else {
            outcomes.untested += 1;
        }
    }

    pub(super) fn finish(mut self, now: Instant) -> BTreeMap<FaultKind, FaultOutcomes> {
        while let Some(&device) = self.open.keys().next() {
            self.close(now, device);
        }
        self.outcomes
    }
}
