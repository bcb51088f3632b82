//! One turn of the store's thread.

use anyhow::Result;
use avow_host::output::printable;
use avow_transport::{RequestId, Response};

use super::{Recorder, Update};
use crate::daemon::worker::Assessed;
use crate::model::{Event, Reason};
use crate::time::Time;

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
        let (mut callers, mut uploaders) = (Vec::new(), Vec::new());
        for assessed in found {
            match assessed {
                Assessed::Pulled(batch) => batch.into_iter().for_each(|(id, report)| self.take(id, report)),
                Assessed::Pushed(report, caller) => {
                    self.take(caller.id, *report);
                    callers.push(caller);
                }
                Assessed::Uploaded(id, report, reply) => {
                    reply.iter().for_each(|_| self.compare_with_store(id));
                    self.take(id, *report);
                    uploaders.extend(reply.map(|reply| (id, reply)));
                }
            }
        }
        // A failing store is tried once a tick.
        if is_tick || !self.is_failing() {
            let followed = if is_tick { self.follow(around) } else { Ok(()) };
            let outcome = self.write(around.now()).map(|transitions| around.announce(&transitions)).and(followed);
            self.note_outcome(&outcome);
        }
        for caller in callers {
            let response = self.answer(&caller, around.now());
            around.reply((caller.ticket.request, response));
        }
        for (id, reply) in uploaders {
            let _client_gone = reply.send(self.objections(id));
        }
    }

    /// Takes in what commands and the passing of time have changed.
    fn follow(&mut self, around: &mut impl Surroundings) -> Result<()> {
        while let Some(update) = self.poll_update()? {
            around.update(update);
        }
        let by_policy = self.follow_policy(around.now())?;
        around.announce(&by_policy);
        let by_date = self.gateway.follow_dates(around.now())?;
        around.announce(&by_date);
        self.tidy(around.now())
    }

    /// Writes everything that is left.
    pub(in crate::daemon) fn finish(&mut self, now: Time) -> Result<()> {
        self.lapses = Default::default();
        let outcome = self.write(now).map(|last| log(&last));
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
