//! The threads behind the socket's: one for each core to check signatures, and one for the store.

use std::collections::HashMap;
use std::num::NonZero;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use avow_transport::{RequestId, Response};
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use tokio::sync::mpsc;

use super::TICK;
use super::recorder::{Recorder, Surroundings, Update};
use super::tray::{Doubts, Tray};
use super::worker::{Assessed, Job, Task, Worker};
use crate::gateway::Report;
use crate::http::Registrar;
use crate::protocol::push::Dispenser;
use crate::store::DeviceId;
use crate::time::Time;

/// A worker that waits for the database appraises nothing.
const LOOKUP_PATIENCE: Duration = Duration::from_secs(2);

pub(super) struct Crew {
    jobs: Sender<Job>,
    tray: Tray,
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

impl Surroundings for Outbox {
    fn now(&self) -> Time {
        Time::now()
    }

    fn update(&mut self, update: Update) {
        let _daemon_stopping = self.updates.blocking_send(update);
    }

    fn reply(&mut self, reply: (RequestId, Response)) {
        let _daemon_stopping = self.replies.send(reply);
    }
}

impl Crew {
    pub(super) fn start(recorder: Recorder, dispenser: &Arc<Dispenser>) -> Result<(Self, Inbox)> {
        let (jobs, job_queue) = crossbeam_channel::unbounded();
        let (reports, report_queue) = crossbeam_channel::unbounded();
        let (renewals, renewal_queue) = crossbeam_channel::unbounded();
        let tray = Tray { reports, renewals, doubts: Doubts::default() };
        let (replies, reply_queue) = mpsc::unbounded_channel();
        for _ in 0..std::thread::available_parallelism().map_or(1, NonZero::get) {
            let (job_queue, tray, replies) = (job_queue.clone(), tray.clone(), replies.clone());
            let mut worker = Worker::new(
                &recorder,
                recorder.gateway.store.another()?.with_patience(LOOKUP_PATIENCE),
                dispenser.clone(),
            );
            std::thread::Builder::new().name("appraiser".into()).spawn(move || {
                for job in job_queue {
                    match worker.work(job) {
                        Ok(assessed) => tray.put(assessed),
                        Err(reply) => _ = replies.send(reply),
                    }
                }
            })?;
        }
        let (updates, update_queue) = mpsc::channel(4);
        let backlog = Arc::new(AtomicUsize::new(0));
        let (counter, doubts) = (backlog.clone(), tray.doubts.clone());
        let keep = move || {
            keep_records(recorder, (&report_queue, &renewal_queue), Outbox { updates, replies }, (&counter, &doubts))
        };
        let recorder = std::thread::Builder::new().name("recorder".into()).spawn(keep)?;
        Ok((Self { jobs, tray, backlog, recorder }, Inbox { updates: update_queue, replies: reply_queue }))
    }

    pub(super) fn submit(&self, job: Job) {
        if let Task::Pulled(rounds) = &job.task {
            self.backlog.fetch_add(rounds.len(), Ordering::Relaxed);
        }
        let _workers_gone = self.jobs.send(job);
    }

    /// The way to the recorder for evidence from HTTP. [`Self::finish`] waits until it is dropped.
    pub(super) fn registrar(&self) -> Box<dyn Registrar> {
        Box::new(self.tray.clone())
    }

    pub(super) fn backlog(&self) -> usize {
        self.backlog.load(Ordering::Relaxed)
    }

    /// Waits until everything that was handed over is on disk.
    pub(super) fn finish(self) -> Result<()> {
        drop((self.jobs, self.tray));
        self.recorder.join().map_err(|_| anyhow!("the thread that writes the store has failed"))?
    }
}

fn keep_records(
    mut recorder: Recorder,
    (reports, renewals): (&Receiver<Assessed>, &Receiver<(DeviceId, Box<Report>)>),
    mut outbox: Outbox,
    (backlog, doubts): (&AtomicUsize, &Doubts),
) -> Result<()> {
    let (mut next_tick, mut doubted) = (Instant::now(), HashMap::new());
    loop {
        let first = match reports.recv_deadline(next_tick) {
            Ok(first) => Some(first),
            Err(RecvTimeoutError::Disconnected) if renewals.is_empty() => return recorder.finish(Time::now),
            Err(_) => None,
        };
        let found = first.into_iter().chain(reports.try_iter().take(reports.len())).inspect(|assessed| {
            assessed.doubted().into_iter().for_each(|id| *doubted.entry(id).or_default() += 1);
            if let Assessed::Pulled(batch) = assessed {
                backlog.fetch_sub(batch.len(), Ordering::Relaxed);
            }
        });
        let renewed = renewals.try_iter().take(renewals.len()).map(|(id, report)| Assessed::Uploaded(id, report, None));
        let is_tick = Instant::now() >= next_tick;
        if is_tick {
            next_tick = Instant::now() + TICK;
        }
        recorder.turn(renewed.chain(found), is_tick, &mut outbox);
        if recorder.has_caught_up() {
            doubts.settle(std::mem::take(&mut doubted));
        }
    }
}
