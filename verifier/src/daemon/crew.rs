//! The threads behind the socket's: one for each core to check signatures, and one for the store.

use std::num::NonZero;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use avow_host::output::printable;
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use tokio::sync::mpsc;

use super::TICK;
use super::recorder::{Recorder, Update};
use crate::appraisal::Appraiser;
use crate::gateway::{Report, Round, Transition};
use crate::model::Reason;
use crate::nonce::Nonces;
use crate::store::DeviceId;
use crate::time::Time;

type Job = (Vec<Round>, Arc<Appraiser>);
type Reports = Vec<(DeviceId, Report)>;

pub(super) struct Crew {
    jobs: Sender<Job>,
    /// Rounds that have been handed over and not yet reached the recorder.
    backlog: Arc<AtomicUsize>,
    recorder: JoinHandle<Result<()>>,
}

impl Crew {
    pub(super) fn start(
        recorder: Recorder,
        nonces: &Nonces,
        lifetime: Duration,
    ) -> Result<(Self, mpsc::Receiver<Update>)> {
        let (jobs, job_queue) = crossbeam_channel::unbounded::<Job>();
        let (reports, report_queue) = crossbeam_channel::unbounded();
        for _ in 0..std::thread::available_parallelism().map_or(1, NonZero::get) {
            let (job_queue, reports, nonces) = (job_queue.clone(), reports.clone(), nonces.clone());
            std::thread::Builder::new().name("appraiser".into()).spawn(move || {
                for (rounds, appraiser) in job_queue {
                    let assess = |round: Round| (round.id, round.assess(&appraiser, &nonces, lifetime));
                    let _recorder_gone = reports.send(rounds.into_iter().map(assess).collect());
                }
            })?;
        }
        let (updates, update_queue) = mpsc::channel(4);
        let backlog = Arc::new(AtomicUsize::new(0));
        let counter = backlog.clone();
        let keep = move || keep_records(recorder, &report_queue, &updates, &counter);
        let recorder = std::thread::Builder::new().name("recorder".into()).spawn(keep)?;
        Ok((Self { jobs, backlog, recorder }, update_queue))
    }

    pub(super) fn submit(&self, rounds: Vec<Round>, appraiser: &Arc<Appraiser>) {
        if !rounds.is_empty() {
            self.backlog.fetch_add(rounds.len(), Ordering::Relaxed);
            let _workers_gone = self.jobs.send((rounds, appraiser.clone()));
        }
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
    reports: &Receiver<Reports>,
    updates: &mpsc::Sender<Update>,
    backlog: &AtomicUsize,
) -> Result<()> {
    let (mut next_tick, mut failure) = (Instant::now(), None);
    loop {
        match reports.recv_deadline(next_tick) {
            Ok(first) => {
                for batch in [first].into_iter().chain(reports.try_iter().take(reports.len())) {
                    backlog.fetch_sub(batch.len(), Ordering::Relaxed);
                    batch.into_iter().for_each(|(id, report)| recorder.take(id, report));
                }
            }
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return recorder.finish(Time::now()).map(|last| log(&last)),
        }
        let is_tick = Instant::now() >= next_tick;
        if is_tick {
            next_tick = Instant::now() + TICK;
        }
        // A failing store is tried once a tick, and complained of once.
        if is_tick || failure.is_none() {
            let read = if is_tick { pass_on_updates(&mut recorder, updates) } else { Ok(()) };
            let outcome = recorder.write(Time::now()).map(|transitions| log(&transitions)).and(read);
            match (outcome.err().map(|error| format!("{error:#}")), failure.take()) {
                (Some(now), before) => {
                    if before.as_ref() != Some(&now) {
                        tracing::error!("{now}");
                    }
                    failure = Some(now);
                }
                (None, Some(_)) => tracing::info!("the store works again"),
                (None, None) => {}
            }
        }
    }
}

fn pass_on_updates(recorder: &mut Recorder, updates: &mpsc::Sender<Update>) -> Result<()> {
    log(&recorder.follow_policy(Time::now())?);
    while let Some(update) = recorder.poll_update()? {
        let _daemon_stopping = updates.blocking_send(update);
    }
    Ok(())
}

fn log(transitions: &[Transition]) {
    for Transition { device, state, reasons } in transitions {
        let reasons: Vec<_> = reasons.iter().map(Reason::to_string).collect();
        if reasons.is_empty() {
            tracing::info!("{device} is {state}");
        } else {
            tracing::warn!("{device} is {state}: {}", printable(&reasons.join("; ")));
        }
    }
}
