//! Runs watermark commands, which may hang for seconds. Each program has a queue and threads of its own, so it can
//! hold up only the devices that need it.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::panics::PanicMonitor;
use super::worker::{WatermarkJob, Worker};
use crate::model::DeviceId;
use crate::pipeline::WriterHandle;

const THREADS_FOR_A_PROGRAM: usize = 4;
/// Pushes wait here too, and must leave room for those of other devices.
const MOST_WAITING_FOR_A_PROGRAM: usize = 256;

#[derive(Default)]
struct Queue {
    jobs: VecDeque<WatermarkJob>,
    threads: usize,
}

#[derive(Default)]
struct Queues {
    by_program: HashMap<String, Queue>,
    /// The devices that have a job waiting or running.
    busy: HashSet<DeviceId>,
    is_closed: bool,
}

#[derive(Clone)]
pub(super) struct WatermarkRunner {
    queues: Arc<Mutex<Queues>>,
    worker: Worker,
    writer: WriterHandle,
    panics: PanicMonitor,
}

impl WatermarkRunner {
    pub(super) fn new(worker: Worker, writer: WriterHandle, panics: PanicMonitor) -> Self {
        Self { queues: Arc::default(), worker, writer, panics }
    }

    fn lock(&self) -> MutexGuard<'_, Queues> {
        self.queues.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn submit(&self, job: WatermarkJob) {
        let (program, mut queues) = (job.submission.watermark_program().to_string(), self.lock());
        let is_full =
            queues.by_program.get(&program).is_some_and(|queue| queue.jobs.len() >= MOST_WAITING_FOR_A_PROGRAM);
        if queues.is_closed || is_full || !queues.busy.insert(job.submission.id()) {
            drop(queues);
            return self.writer.submit(self.worker.abandon(job));
        }
        let queue = queues.by_program.entry(program.clone()).or_default();
        queue.jobs.push_back(job);
        if queue.threads < THREADS_FOR_A_PROGRAM {
            let runner = self.clone();
            // If no thread can be made now, the program's next job tries again.
            let is_spawned = self.panics.spawn("watermark", move || runner.run(&program)).is_ok();
            queue.threads += usize::from(is_spawned);
        }
    }

    fn run(&self, program: &str) {
        while let Some(job) = self.next_job(program) {
            let id = job.submission.id();
            let observed = self.worker.check_watermark(job);
            self.lock().busy.remove(&id);
            self.writer.submit(observed);
        }
    }

    /// None ends the thread.
    fn next_job(&self, program: &str) -> Option<WatermarkJob> {
        let mut queues = self.lock();
        let queue = queues.by_program.get_mut(program)?;
        let job = queue.jobs.pop_front();
        if job.is_none() {
            queue.threads -= 1;
            if queue.threads == 0 {
                queues.by_program.remove(program);
            }
        }
        job
    }

    /// Gives up the jobs that wait, so that stopping takes no longer than one command.
    pub(super) fn close(self) {
        let mut queues = self.lock();
        queues.is_closed = true;
        for job in queues.by_program.values_mut().flat_map(|queue| queue.jobs.drain(..)) {
            self.writer.submit(self.worker.abandon(job));
        }
    }
}
