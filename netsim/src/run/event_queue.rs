//! The queue of future events, ordered by time. Events at the same time keep the order in which they were scheduled.

use std::collections::BTreeMap;

use avow_transport::Instant;

use super::network::Datagram;
use super::scenario::Event;

/// Devices are given by number.
pub(super) enum SimEvent<'a> {
    ReachesVerifier(Datagram),
    ReachesIntruder(Datagram),
    ReachesDevice(usize, Datagram),
    Wake(usize),
    /// The device's state is checked, since its pass may have ended.
    CheckState(usize),
    /// With the number of the step.
    StepEnds(u32),
    Scripted(ScriptedEvent<'a>),
}

/// What the scenario has scripted.
pub(super) enum ScriptedEvent<'a> {
    Begin(&'a Event),
    /// The event takes effect on this device.
    Apply(&'a Event, usize),
    /// The event's effect on this device ends.
    End(&'a Event, usize),
    /// With the number of the datagram.
    Flood(&'a Event, u64),
    RegularReboot(usize),
    DeviceUp(usize),
    VerifierUp,
}

#[derive(Default)]
pub(super) struct EventQueue<'a> {
    sequence: u64,
    events: BTreeMap<(Instant, u64), SimEvent<'a>>,
}

impl<'a> EventQueue<'a> {
    pub(super) fn schedule(&mut self, at: Instant, event: SimEvent<'a>) {
        self.sequence += 1;
        self.events.insert((at, self.sequence), event);
    }

    /// Schedules the event only if it is earlier than `pending`, so that postponing a timer adds no entries.
    pub(super) fn schedule_earliest(&mut self, pending: &mut Option<Instant>, at: Instant, event: SimEvent<'a>) {
        if pending.is_none_or(|pending| at < pending) {
            *pending = Some(at);
            self.schedule(at, event);
        }
    }

    pub(super) fn pop_until(&mut self, latest: Instant) -> Option<(Instant, SimEvent<'a>)> {
        let first = self.events.first_entry().filter(|first| first.key().0 <= latest)?;
        Some((first.key().0, first.remove()))
    }
}
