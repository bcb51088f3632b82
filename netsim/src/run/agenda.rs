//! What is still to happen, in the order of time, and within one moment in the order of planning.

use std::collections::BTreeMap;

use avow_transport::Instant;

use super::network::Datagram;
use super::scenario::Event;

/// Devices are given by number.
pub(super) enum Happening<'a> {
    ReachesVerifier(Datagram),
    ReachesDevice(usize, Datagram),
    Wake(usize),
    /// The device's pass may have ended.
    Look(usize),
    /// With the number of the step.
    StepEnds(u32),
    Cue(Cue<'a>),
}

/// What the scenario has scripted.
pub(super) enum Cue<'a> {
    Begin(&'a Event),
    Strike(&'a Event, usize),
    Release(&'a Event, usize),
    /// With the number of the datagram.
    Flood(&'a Event, u64),
    RegularReboot(usize),
    DeviceUp(usize),
    VerifierUp,
}

#[derive(Default)]
pub(super) struct Agenda<'a> {
    planned: u64,
    queue: BTreeMap<(Instant, u64), Happening<'a>>,
}

impl<'a> Agenda<'a> {
    pub(super) fn plan(&mut self, at: Instant, happening: Happening<'a>) {
        self.planned += 1;
        self.queue.insert((at, self.planned), happening);
    }

    /// Plans it only if it comes before the one in `pending`, so that a timer that keeps moving back costs nothing.
    pub(super) fn plan_earliest(&mut self, pending: &mut Option<Instant>, at: Instant, happening: Happening<'a>) {
        if pending.is_none_or(|pending| at < pending) {
            *pending = Some(at);
            self.plan(at, happening);
        }
    }

    pub(super) fn pop_until(&mut self, latest: Instant) -> Option<(Instant, Happening<'a>)> {
        let first = self.queue.first_entry().filter(|first| first.key().0 <= latest)?;
        Some((first.key().0, first.remove()))
    }
}
