//! The way to the recorder.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crossbeam_channel::Sender;
use tokio::sync::oneshot;

use super::worker::Assessed;
use crate::gateway::Report;
use crate::http::{Objections, Registrar};
use crate::store::DeviceId;

/// For each device, how many reports with reasons are on their way to the store.
#[derive(Clone, Default)]
pub(super) struct Doubts(Arc<Mutex<HashMap<DeviceId, u32>>>);

impl Doubts {
    fn lock(&self) -> MutexGuard<'_, HashMap<DeviceId, u32>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes how many of each device's have been written.
    pub(super) fn settle(&self, written: HashMap<DeviceId, u32>) {
        for (id, count) in written {
            let mut doubts = self.lock();
            let left = doubts.remove(&id).unwrap_or(0).saturating_sub(count);
            doubts.extend((left > 0).then_some((id, left)));
        }
    }
}

#[derive(Clone)]
pub(super) struct Tray {
    pub(super) reports: Sender<Assessed>,
    /// The recorder is not woken for these, and takes them at its next turn.
    pub(super) renewals: Sender<(DeviceId, Box<Report>)>,
    pub(super) doubts: Doubts,
}

impl Tray {
    pub(super) fn put(&self, assessed: Assessed) {
        assessed.doubted().into_iter().for_each(|id| *self.doubts.lock().entry(id).or_default() += 1);
        let _daemon_stopping = self.reports.send(assessed);
    }
}

impl Registrar for Tray {
    fn record(&self, id: DeviceId, report: Report, is_renewal: bool) -> Option<Objections> {
        if is_renewal && !self.doubts.lock().contains_key(&id) {
            let _daemon_stopping = self.renewals.send((id, report.into()));
            return None;
        }
        let (reply, objections) = oneshot::channel();
        self.put(Assessed::Uploaded(id, report.into(), Some(reply)));
        Some(objections)
    }
}
