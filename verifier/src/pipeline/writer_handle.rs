//! The way from any thread to the one that commits.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use avow_appraisal::Reason;
use avow_appraisal::nonce::Nonce;
use avow_appraisal::time::Time;
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};

use super::{Accepted, gather};
use crate::model::{DeviceId, Enrolment};
use crate::state::{Observation, Origin};

/// Why a caller gets no result.
#[derive(Debug)]
pub(crate) enum NotAccepted {
    Refused(Reason),
    /// The store cannot be read or written. The caller may try again.
    Unavailable,
}

/// Called once, on the thread that commits, when the fate of a caller's evidence is known.
pub(crate) type Reply = Box<dyn FnOnce(Result<Accepted, NotAccepted>) + Send>;

/// An observation of a device, on its way to the store.
pub(crate) struct PendingWrite {
    pub(super) id: DeviceId,
    pub(super) device: Arc<Enrolment>,
    pub(super) observation: Observation,
    /// The nonce and its time of issue, if it is yet to be spent in a shared database.
    pub(super) shared_nonce: Option<(Time, Nonce)>,
    pub(super) reply: Option<Reply>,
}

impl PendingWrite {
    pub(crate) fn with_reply(self, reply: Option<Reply>) -> Self {
        Self { reply, ..self }
    }

    pub(crate) fn id(&self) -> DeviceId {
        self.id
    }

    pub(crate) fn observation(&self) -> &Observation {
        &self.observation
    }
}

#[derive(Clone)]
pub(crate) struct WriterHandle {
    sender: Sender<Vec<PendingWrite>>,
    scheduled: Arc<AtomicUsize>,
}

pub(crate) struct WriterQueue {
    receiver: Receiver<Vec<PendingWrite>>,
    scheduled: Arc<AtomicUsize>,
    /// How many callers the last batch had.
    last_callers: usize,
}

fn count_scheduled(batch: &[PendingWrite]) -> usize {
    batch.iter().filter(|observed| observed.observation.origin == Origin::Schedule).count()
}

impl WriterHandle {
    pub(crate) fn new() -> (Self, WriterQueue) {
        let ((sender, receiver), scheduled) = (crossbeam_channel::unbounded(), Arc::<AtomicUsize>::default());
        (Self { sender, scheduled: scheduled.clone() }, WriterQueue { receiver, scheduled, last_callers: 0 })
    }

    pub(crate) fn submit(&self, batch: Vec<PendingWrite>) {
        if !batch.is_empty() {
            self.scheduled.fetch_add(count_scheduled(&batch), Ordering::Relaxed);
            let _daemon_stopping = self.sender.send(batch);
        }
    }

    /// How many of the schedule's rounds wait here. Callers are bounded where they come in.
    pub(crate) fn backlog(&self) -> usize {
        self.scheduled.load(Ordering::Relaxed)
    }
}

impl WriterQueue {
    /// All that has come, or nothing at the deadline. None once every handle is gone and the queue is empty.
    pub(crate) fn receive(&mut self, deadline: Instant) -> Option<Vec<PendingWrite>> {
        let is_busy = self.last_callers > 1 || (self.last_callers > 0 && !self.receiver.is_empty());
        let mut batch = match self.receiver.recv_deadline(deadline) {
            Ok(first) => first,
            Err(RecvTimeoutError::Timeout) => Vec::new(),
            Err(RecvTimeoutError::Disconnected) => return None,
        };
        if is_busy && !batch.is_empty() {
            gather(|| self.receiver.len());
        }
        batch.extend(self.receiver.try_iter().take(self.receiver.len()).flatten());
        self.scheduled.fetch_sub(count_scheduled(&batch), Ordering::Relaxed);
        self.last_callers = batch.iter().filter(|observed| observed.reply.is_some()).count();
        Some(batch)
    }
}
