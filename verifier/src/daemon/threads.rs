//! The threads behind the socket's: a worker for each core, the store's writer, and those for devices that call.

use std::num::NonZero;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use avow_transport::KeyRequest;
use crossbeam_channel::{Receiver, Sender};
use tokio::sync::mpsc;

use super::enrolments::Call;
use super::panics::PanicMonitor;
use super::psk_lookup::{FoundKey, PskLookup};
use super::throttle::Backlog;
use super::watermarks::WatermarkRunner;
use super::worker::{Job, Worker};
use super::writer::{StoreWriter, Update, WriterIo};
use super::{CallerServices, TICK};
use crate::pipeline::{WriterHandle, WriterQueue};
use crate::store::Store;

/// A worker that waits for the database appraises nothing, so it does not wait long.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) struct WorkerPool {
    jobs: Sender<Job>,
    writer: WriterHandle,
    /// Rounds that have been handed over and not yet appraised.
    appraising: Arc<AtomicUsize>,
    writer_thread: JoinHandle<Result<()>>,
    watermarks: WatermarkRunner,
    /// None if no device can call.
    psk_lookup: Option<PskLookup>,
    enrolments: Option<Sender<Call>>,
    panics: PanicMonitor,
}

impl WriterIo for mpsc::Sender<Update> {
    fn update(&mut self, update: Update) {
        let _daemon_stopping = self.blocking_send(update);
    }
}

pub(super) fn worker_count() -> usize {
    std::thread::available_parallelism().map_or(1, NonZero::get)
}

impl WorkerPool {
    /// Returns the changes that the writer finds, too. That channel closes if the writer has to stop.
    ///
    /// `services` is None if no device can call.
    pub(super) fn start(
        store_writer: StoreWriter,
        worker: &Worker,
        services: Option<CallerServices>,
    ) -> Result<(Self, mpsc::Receiver<Update>)> {
        let (jobs, job_queue) = crossbeam_channel::unbounded();
        let (writer, writer_queue) = WriterHandle::new();
        let (appraising, panics) = (Arc::<AtomicUsize>::default(), PanicMonitor::default());
        let watermarks = WatermarkRunner::new(worker.clone(), writer.clone(), panics.clone());
        let start = |CallerServices { enrolments, credentials }| {
            credentials.start(&panics)?;
            enrolments.start(&panics)
        };
        let enrolments = services.map(start).transpose()?;
        let psk_lookup = enrolments.is_some().then(|| PskLookup::start(store_writer.gateway(), &panics)).transpose()?;

        for _ in 0..worker_count() {
            let store = store_writer.gateway().connect_again()?.with_timeout(LOOKUP_TIMEOUT);
            let (worker, job_queue, watermarks) = (worker.clone(), job_queue.clone(), watermarks.clone());
            let (writer, appraising) = (writer.clone(), appraising.clone());
            panics.spawn("appraiser", move || {
                run_worker(&worker, store, job_queue, &watermarks, &writer, &appraising);
            })?;
        }

        let (updates, update_queue) = mpsc::channel(4);
        let run = move || run_writer(store_writer, writer_queue, updates);
        let writer_thread = std::thread::Builder::new().name("writer".into()).spawn(run)?;
        Ok((Self { jobs, writer, appraising, writer_thread, watermarks, psk_lookup, enrolments, panics }, update_queue))
    }

    pub(super) fn submit(&self, job: Job) {
        self.appraising.fetch_add(job.rounds(), Ordering::Relaxed);
        let _workers_gone = self.jobs.send(job);
    }

    pub(super) fn enrol(&self, call: Call) {
        if let Some(enrolments) = &self.enrolments {
            let _thread_gone = enrolments.send(call);
        }
    }

    pub(super) fn look_up_key(&self, request: KeyRequest) {
        if let Some(lookup) = &self.psk_lookup {
            lookup.submit(request);
        }
    }

    pub(super) async fn next_key(&mut self) -> Option<FoundKey> {
        self.psk_lookup.as_mut()?.next().await
    }

    /// The way to the writer for evidence from HTTP. [`Self::finish`] waits until it is dropped.
    pub(super) fn writer_handle(&self) -> WriterHandle {
        self.writer.clone()
    }

    pub(super) fn backlog(&self) -> Backlog {
        Backlog { appraising: self.appraising.load(Ordering::Relaxed), writing: self.writer.backlog() }
    }

    /// Ends when a worker has panicked.
    pub(super) fn panicked(&self) -> impl Future<Output = bool> + use<> {
        self.panics.panicked()
    }

    /// Waits until everything that was handed over is on disk.
    pub(super) fn finish(self) -> Result<()> {
        drop((self.jobs, self.writer, self.psk_lookup, self.enrolments));
        self.watermarks.close();
        self.writer_thread.join().map_err(|_| anyhow!("the thread that writes the store has failed"))??;
        ensure!(!self.panics.has_panicked(), "a thread that appraises evidence has failed; start the verifier again");
        Ok(())
    }
}

fn run_worker(
    worker: &Worker,
    mut store: Store,
    jobs: Receiver<Job>,
    watermarks: &WatermarkRunner,
    writer: &WriterHandle,
    appraising: &AtomicUsize,
) {
    for job in jobs {
        let rounds = job.rounds();
        let output = worker.work(job, &mut store);
        for job in output.watermarks {
            watermarks.submit(job);
        }
        writer.submit(output.observed);
        appraising.fetch_sub(rounds, Ordering::Relaxed);
    }
}

fn run_writer(mut writer: StoreWriter, mut queue: WriterQueue, mut updates: mpsc::Sender<Update>) -> Result<()> {
    let mut next_tick = Instant::now();
    while let Some(observed) = queue.receive(next_tick) {
        let is_tick = Instant::now() >= next_tick;
        if is_tick {
            next_tick = Instant::now() + TICK;
        }
        writer.turn(observed, is_tick, &mut updates)?;
    }
    writer.finish()
}
