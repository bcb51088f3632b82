//! One turn of the store's thread.

use anyhow::Result;
use avow_host::output::printable;
use avow_transport::{RequestId, Response};

use super::{Origin, Recorder, Update};
use crate::daemon::worker::Assessed;
use crate::model::{Event, Reason};
use crate::time::{Clock, Time};

const MOST_HELD_BACK: usize = 4096;

/// Where a turn's results go, and its clock. A turn may wait long for the store, so it asks for the time at each step.
pub(in crate::daemon) trait Surroundings {
    fn now(&self) -> Time;
    fn update(&mut self, update: Update);
    fn reply(&mut self, reply: (RequestId, Response));
    fn announce(&mut self, transitions: &[Event]) {
        log(transitions);
    }
}

impl Recorder {
    /// Records what the workers have found, and answers those who pushed it. At a tick it also looks for other changes.
    pub(in crate::daemon) fn turn(
        &mut self,
        found: impl Iterator<Item = Assessed>,
        is_tick: bool,
        around: &mut impl Surroundings,
    ) {
        let (mut pushes, mut uploaders) = (Vec::new(), Vec::new());
        for assessed in found {
            match assessed {
                Assessed::Pulled(batch) => batch.into_iter().for_each(|(id, report)| self.take(id, report)),
                Assessed::Pushed(report, caller) => pushes.push((report, caller)),
                Assessed::Uploaded(id, report, reply) => {
                    reply.iter().for_each(|_| self.compare_with_store(id));
                    self.take_from(Origin::Caller, id, *report);
                    uploaders.extend(reply.map(|reply| (id, reply)));
                }
            }
        }
        let callers = self.admit(pushes, around);
        // All verifiers wait for each write to a database, so there the rest is written once a tick.
        let is_due = self.share.is_none() || self.has_news || self.urgent.len() >= MOST_HELD_BACK;
        // A failing store is tried once a tick, and a database not before it answers again: each try could take seconds.
        let is_away = || self.share.as_ref().is_some_and(|share| share.membership.is_cut_off());
        let writes = if self.is_failing() { is_tick && !is_away() } else { is_tick || is_due };
        if writes {
            let followed = if is_tick { self.follow(around) } else { Ok(()) };
            let outcome = self.write(|| around.now()).map(|transitions| around.announce(&transitions)).and(followed);
            self.note_outcome(&outcome);
        }
        self.answer(&callers, uploaders, around);
    }

    /// Takes in what commands and the passing of time have changed.
    fn follow(&mut self, around: &mut impl Surroundings) -> Result<()> {
        while let Some(update) = self.poll_update()? {
            around.update(update);
        }
        self.follow_share(around)?;
        let by_policy = self.follow_policy(|| around.now())?;
        around.announce(&by_policy);
        let by_date = self.gateway.follow_dates(|| around.now())?;
        around.announce(&by_date);
        self.tidy(around.now())
    }

    /// Writes everything that is left.
    pub(in crate::daemon) fn finish(&mut self, clock: impl Clock) -> Result<()> {
        self.lapses = Default::default();
        let outcome = self.write(clock).map(|last| log(&last));
        self.note_outcome(&outcome);
        outcome
    }
}

fn log(transitions: &[Event]) {
    for Event { device, state, reasons, .. } in transitions {
        let (state, reasons) =
            (state.map_or("removed", |state| state.name()), reasons.iter().map(Reason::to_string).collect::<Vec<_>>());
        if reasons.is_empty() {
            tracing::info!("{device} is {state}");
        } else {
            tracing::warn!("{device} is {state}: {}", printable(&reasons.join("; ")));
        }
    }
}
