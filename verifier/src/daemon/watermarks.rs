//! Runs watermark commands, which may hang for seconds. Each program has a queue and threads of its own, so it can
//! hold up only the devices that need it.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::panics::PanicMonitor;
use super::worker::{WatermarkJob, Worker};
use crate::model::DeviceId;
use crate::pipeline::WriterHandle;

const THREADS_FOR_A_PROGRAM: usize = 4;
/// A push is turned away behind this many, since it must leave room for those of other devices. The schedule's rounds
/// need no cap: each device has one place at most.
const MOST_WAITING_FOR_A_PROGRAM: usize = 256;

struct Queue<T> {
    order: VecDeque<DeviceId>,
    jobs: HashMap<DeviceId, T>,
    threads: usize,
}

/// `T` is a job.
struct Queues<T> {
    by_program: HashMap<String, Queue<T>>,
    /// The devices that have a job waiting or running.
    busy: HashSet<DeviceId>,
    is_closed: bool,
}

impl<T> Queues<T> {
    fn new() -> Self {
        Self { by_program: HashMap::new(), busy: HashSet::new(), is_closed: false }
    }

    /// Returns the job that has to be given up, if any.
    fn add(&mut self, program: &str, id: DeviceId, is_push: bool, job: T) -> Option<T> {
        let mut queue = self.by_program.get_mut(program);
        // A newer round takes the place of one that still waits, so that no token is old by its turn.
        if !is_push && let Some(waiting) = queue.as_mut().and_then(|queue| queue.jobs.get_mut(&id)) {
            return Some(std::mem::replace(waiting, job));
        }
        let is_full = is_push && queue.is_some_and(|queue| queue.jobs.len() >= MOST_WAITING_FOR_A_PROGRAM);
        if self.is_closed || is_full || !self.busy.insert(id) {
            return Some(job);
        }
        let empty = || Queue { order: VecDeque::new(), jobs: HashMap::new(), threads: 0 };
        let queue = self.by_program.entry(program.into()).or_insert_with(empty);
        queue.order.push_back(id);
        queue.jobs.insert(id, job);
        None
    }

    /// None ends the thread that asks.
    fn next(&mut self, program: &str) -> Option<T> {
        let queue = self.by_program.get_mut(program)?;
        let job = queue.order.pop_front().and_then(|id| queue.jobs.remove(&id));
        if job.is_none() {
            queue.threads -= 1;
            if queue.threads == 0 {
                self.by_program.remove(program);
            }
        }
        job
    }
}

#[derive(Clone)]
pub(super) struct WatermarkRunner {
    queues: Arc<Mutex<Queues<WatermarkJob>>>,
    worker: Worker,
    writer: WriterHandle,
    panics: PanicMonitor,
}

impl WatermarkRunner {
    pub(super) fn new(worker: Worker, writer: WriterHandle, panics: PanicMonitor) -> Self {
        Self { queues: Arc::new(Queues::new().into()), worker, writer, panics }
    }

    fn lock(&self) -> MutexGuard<'_, Queues<WatermarkJob>> {
        self.queues.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn submit(&self, job: WatermarkJob) {
        let (program, mut queues) = (job.submission.watermark_program().to_string(), self.lock());
        if let Some(abandoned) = queues.add(&program, job.submission.id(), job.is_push(), job) {
            drop(queues);
            return self.writer.submit(self.worker.abandon(abandoned));
        }
        if let Some(queue) = queues.by_program.get_mut(&program).filter(|queue| queue.threads < THREADS_FOR_A_PROGRAM) {
            let runner = self.clone();
            // If no thread can be made now, the program's next job tries again.
            let is_spawned = self.panics.spawn("watermark", move || runner.run(&program)).is_ok();
            queue.threads += usize::from(is_spawned);
        }
    }

    fn run(&self, program: &str) {
        loop {
            let Some(job) = self.lock().next(program) else { return };
            let id = job.submission.id();
            let observed = self.worker.check_watermark(job);
            self.lock().busy.remove(&id);
            self.writer.submit(observed);
        }
    }

    /// Gives up the jobs that wait, so that stopping takes no longer than one command.
    pub(super) fn close(self) {
        let mut queues = self.lock();
        queues.is_closed = true;
        for (_, job) in queues.by_program.values_mut().flat_map(|queue| queue.jobs.drain()) {
            self.writer.submit(self.worker.abandon(job));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_whole_fleet_can_wait_in_its_order_and_each_device_with_its_newest_round() {
        let mut queues = Queues::new();
        for id in 0..2000 {
            assert_eq!(queues.add("slow", DeviceId(id), false, id), None);
        }
        assert_eq!(queues.add("slow", DeviceId(1), false, -1), Some(1));
        assert_eq!(
            ["slow", "other"].map(|program| queues.add(program, DeviceId(2000), true, 2000)),
            [Some(2000), None]
        );
        assert_eq!([(); 3].map(|()| queues.next("slow")), [0, -1, 2].map(Some));
        // Its command is running.
        assert_eq!(queues.add("slow", DeviceId(1), false, -2), Some(-2));
    }
}
