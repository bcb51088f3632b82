//! Counts traffic and states as the run goes.

use std::time::Duration;

use avow_host::config::Named;
use avow_transport::Instant;
use avow_verifier::State;
use serde::Serialize;

use super::network::{Datagram, HEADERS};

/// Datagrams are those that the verifier and the devices send, whether or not they arrive.
#[derive(Default, Clone, Copy, Serialize)]
pub(super) struct Traffic {
    /// Tokens that the verifier has appraised as a device's.
    pub(super) attestations: u64,
    pub(super) datagrams: u64,
    /// With the headers of IPv4 and UDP.
    pub(super) bytes: u64,
    /// Of CoAP requests.
    pub(super) retransmissions: u64,
}

impl Traffic {
    pub(super) fn count(&mut self, datagram: &Datagram) {
        self.datagrams += 1;
        self.bytes += (datagram.bytes.len() + HEADERS) as u64;
    }

    pub(super) fn sum(steps: &[Step]) -> Self {
        let sum = |amount: fn(&Self) -> u64| steps.iter().map(|step| amount(&step.traffic)).sum();
        Self {
            attestations: sum(|traffic| traffic.attestations),
            datagrams: sum(|traffic| traffic.datagrams),
            bytes: sum(|traffic| traffic.bytes),
            retransmissions: sum(|traffic| traffic.retransmissions),
        }
    }
}

/// A count for each state.
#[derive(Clone, Copy, Default)]
pub(super) struct StateCounts([u32; State::CHOICES.len()]);

impl StateCounts {
    pub(super) fn counts(&self) -> impl Iterator<Item = (State, u32)> {
        State::CHOICES.iter().copied().zip(self.0)
    }

    pub(super) fn get(mut self, state: State) -> u32 {
        *self.of(state)
    }

    pub(super) fn of(&mut self, state: State) -> &mut u32 {
        &mut self.0[State::CHOICES.iter().position(|one| *one == state).unwrap_or_default()]
    }
}

impl Serialize for StateCounts {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.counts())
    }
}

/// A hundredth of the run: its traffic, and the states at its end.
#[derive(Serialize)]
pub(super) struct Step {
    pub(super) until: f64,
    pub(super) states: StateCounts,
    #[serde(flatten)]
    pub(super) traffic: Traffic,
}

#[derive(Default)]
pub(super) struct RunStats {
    pub(super) states: StateCounts,
    /// Since the last step.
    pub(super) traffic: Traffic,
    pub(super) steps: Vec<Step>,
    pub(super) intruder_datagrams: u64,
    current_second: u64,
    datagrams_in_current_second: u64,
    pub(super) busiest_second: u64,
}

impl RunStats {
    pub(super) fn count(&mut self, now: Instant, datagram: &Datagram) {
        self.traffic.count(datagram);
        let second = (now - Instant::ZERO).as_secs();
        if second != self.current_second {
            self.current_second = second;
            self.datagrams_in_current_second = 0;
        }
        self.datagrams_in_current_second += 1;
        self.busiest_second = self.busiest_second.max(self.datagrams_in_current_second);
    }

    pub(super) fn end_step(&mut self, now: Instant) {
        let until = seconds(now - Instant::ZERO);
        let traffic = std::mem::take(&mut self.traffic);
        self.steps.push(Step { until, states: self.states, traffic });
    }
}

/// To the millisecond.
pub(super) fn seconds(duration: Duration) -> f64 {
    duration.as_millis() as f64 / 1000.0
}
