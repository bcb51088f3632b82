//! The threads behind the socket's: one for each core to check signatures, and one for the store.

use std::num::NonZero;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread::JoinHandle;
use std::time::Instant;

use anyhow::{Result, anyhow};
use avow_host::output::printable;
use avow_transport::{RequestId, Response};
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use tokio::sync::mpsc;

use super::TICK;
use super::recorder::{Recorder, Update};
use super::worker::{Assessed, Job, Worker};
use crate::appraisal::Appraiser;
use crate::gateway::Round;
use crate::model::{Event, Reason};
use crate::push::{Dispenser, Push};
use crate::store::Store;
use crate::time::Time;

pub(super) struct Crew {
    jobs: Sender<(Job, Arc<Appraiser>)>,
    /// Rounds that have been handed over and not yet reached the recorder.
    backlog: Arc<AtomicUsize>,
    recorder: JoinHandle<Result<()>>,
}

/// What comes back to the socket's thread.
pub(super) struct Inbox {
    pub(super) updates: mpsc::Receiver<Update>,
    /// One for each push that was submitted.
    pub(super) replies: mpsc::UnboundedReceiver<(RequestId, Response)>,
}

struct Outbox {
    updates: mpsc::Sender<Update>,
    replies: mpsc::UnboundedSender<(RequestId, Response)>,
}

impl Crew {
    pub(super) fn start(recorder: Recorder, dispenser: &Arc<Dispenser>) -> Result<(Self, Inbox)> {
        let (jobs, job_queue) = crossbeam_channel::unbounded::<(Job, Arc<Appraiser>)>();
        let (reports, report_queue) = crossbeam_channel::unbounded();
        let (replies, reply_queue) = mpsc::unbounded_channel();
        for _ in 0..std::thread::available_parallelism().map_or(1, NonZero::get) {
            let (job_queue, reports, replies) = (job_queue.clone(), reports.clone(), replies.clone());
            let mut worker = Worker {
                store: Store::open(&recorder.gateway.dir)?,
                nonces: recorder.gateway.nonces.clone(),
                dispenser: dispenser.clone(),
                strangers: recorder.strangers.clone(),
                interval: recorder.gateway.config.interval(),
            };
            std::thread::Builder::new().name("appraiser".into()).spawn(move || {
                for (job, appraiser) in job_queue {
                    let _daemon_stopping = match worker.work(job, &appraiser) {
                        Ok(assessed) => reports.send(assessed).is_err(),
                        Err(reply) => replies.send(reply).is_err(),
                    };
                }
            })?;
        }
        let (updates, update_queue) = mpsc::channel(4);
        let backlog = Arc::new(AtomicUsize::new(0));
        let counter = backlog.clone();
        let keep = move || keep_records(recorder, &report_queue, &Outbox { updates, replies }, &counter);
        let recorder = std::thread::Builder::new().name("recorder".into()).spawn(keep)?;
        Ok((Self { jobs, backlog, recorder }, Inbox { updates: update_queue, replies: reply_queue }))
    }

    pub(super) fn submit(&self, rounds: Vec<Round>, appraiser: &Arc<Appraiser>) {
        if !rounds.is_empty() {
            self.backlog.fetch_add(rounds.len(), Ordering::Relaxed);
            let _workers_gone = self.jobs.send((Job::Pulled(rounds), appraiser.clone()));
        }
    }

    pub(super) fn submit_push(&self, push: Push, appraiser: &Arc<Appraiser>) {
        let _workers_gone = self.jobs.send((Job::Pushed(push), appraiser.clone()));
    }

    pub(super) fn backlog(&self) -> usize {
        self.backlog.load(Ordering::Relaxed)
    }

    /// Waits until everything that was handed over is on disk.
    pub(super) fn finish(self) -> Result<()> {
        drop(self.jobs);
        self.recorder.join().map_err(|_| anyhow!("the thread that writes the store has failed"))?
    }
}

fn keep_records(
    mut recorder: Recorder,
    reports: &Receiver<Assessed>,
    outbox: &Outbox,
    backlog: &AtomicUsize,
) -> Result<()> {
    let (mut next_tick, mut callers) = (Instant::now(), Vec::new());
    loop {
        let first = match reports.recv_deadline(next_tick) {
            Ok(first) => Some(first),
            Err(RecvTimeoutError::Timeout) => None,
            Err(RecvTimeoutError::Disconnected) => {
                let outcome = recorder.finish(Time::now()).map(|last| log(&last));
                recorder.note_outcome(&outcome);
                return outcome;
            }
        };
        for assessed in first.into_iter().chain(reports.try_iter().take(reports.len())) {
            match assessed {
                Assessed::Pulled(batch) => {
                    backlog.fetch_sub(batch.len(), Ordering::Relaxed);
                    batch.into_iter().for_each(|(id, report)| recorder.take(id, report));
                }
                Assessed::Pushed(report, caller) => {
                    recorder.take(caller.id, *report);
                    callers.push(caller);
                }
            }
        }
        let is_tick = Instant::now() >= next_tick;
        if is_tick {
            next_tick = Instant::now() + TICK;
        }
        // A failing store is tried once a tick.
        if is_tick || !recorder.is_failing() {
            let followed = if is_tick { follow(&mut recorder, outbox) } else { Ok(()) };
            let outcome = recorder.write(Time::now()).map(|transitions| log(&transitions)).and(followed);
            recorder.note_outcome(&outcome);
        }
        for caller in callers.drain(..) {
            let _daemon_stopping = outbox.replies.send((caller.ticket.request, recorder.answer(&caller, Time::now())));
        }
    }
}

/// Takes in what commands and the passing of time have changed.
fn follow(recorder: &mut Recorder, outbox: &Outbox) -> Result<()> {
    while let Some(update) = recorder.poll_update()? {
        let _daemon_stopping = outbox.updates.blocking_send(update);
    }
    log(&recorder.follow_policy(Time::now())?);
    log(&recorder.gateway.follow_dates(Time::now())?);
    recorder.tidy(Time::now())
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
