//! Checks signatures. There is one for each core.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;
use std::time::Duration;

use avow_transport::{RequestId, Response};
use tokio::sync::oneshot;

use super::recorder::{Caller, Recorder};
use super::strangers::Strangers;
use crate::appraisal::{Appraiser, Receipts};
use crate::gateway::{Report, Round, pass_for, staleness, unknown_device};
use crate::meter::Meter;
use crate::model::Reason;
use crate::protocol::nonce::Nonces;
use crate::protocol::push::{self, Admission, Dispenser, Push};
use crate::store::{DeviceId, Store};

pub(super) struct Job {
    pub(super) task: Task,
    /// The releases and the policy as they were when the answer came.
    pub(super) appraiser: Arc<Appraiser>,
}

pub(super) enum Task {
    Pulled(Vec<Round>),
    Pushed(Push),
}

/// What a worker hands to the recorder.
pub(super) enum Assessed {
    Pulled(Vec<(DeviceId, Report)>),
    Pushed(Box<Report>, Caller),
    /// Evidence from HTTP, and where to say what the store holds against its device once it is on record.
    Uploaded(DeviceId, Box<Report>, Option<oneshot::Sender<anyhow::Result<Vec<Reason>>>>),
}

impl Assessed {
    /// The devices for which it has a failure or a warning.
    pub(super) fn doubted(&self) -> Vec<DeviceId> {
        match self {
            Self::Pulled(batch) => batch.iter().filter(|(_, report)| report.has_reasons()).map(|(id, _)| *id).collect(),
            Self::Pushed(report, Caller { id, .. }) | Self::Uploaded(id, report, _) => {
                report.has_reasons().then_some(*id).into_iter().collect()
            }
        }
    }
}

pub(super) struct Worker {
    /// For looking up devices that push.
    store: Store,
    nonces: Nonces,
    dispenser: Arc<Dispenser>,
    strangers: Strangers,
    interval: Duration,
    meter: Arc<Meter>,
}

impl Worker {
    pub(super) fn new(recorder: &Recorder, store: Store, dispenser: Arc<Dispenser>) -> Self {
        let (nonces, interval) = (recorder.gateway.nonces.clone(), recorder.gateway.config.interval());
        let (strangers, meter) = (recorder.strangers.clone(), recorder.gateway.meter.clone());
        Self { store, nonces, dispenser, strangers, interval, meter }
    }

    /// A push that can change no state is answered at once.
    pub(super) fn work(&mut self, Job { task, appraiser }: Job) -> Result<Assessed, (RequestId, Response)> {
        let appraiser = &*appraiser;
        match task {
            Task::Pulled(rounds) => {
                let assess = |round: Round| {
                    if round.answer.is_ok() {
                        self.meter.note_round_trip(round.ended_at - round.asked_at);
                    }
                    (round.id, round.assess(appraiser, &self.nonces, self.interval, Receipts::default(), &self.meter))
                };
                Ok(Assessed::Pulled(rounds.into_iter().map(assess).collect()))
            }
            Task::Pushed(push) => {
                self.assess(&push, appraiser).map_err(|response| (push.ticket.request, response.repeatable()))
            }
        }
    }

    fn refuse(&self, reason: Reason) -> Response {
        self.meter.count_refusal(reason.code());
        push::refusal(&[reason])
    }

    fn assess(&mut self, push: &Push, appraiser: &Appraiser) -> Result<Assessed, Response> {
        let admission = push.admit(&self.dispenser, |wanted| self.store.read(|view| view.device_with(wanted)));
        let (round, receipts) = match admission.map_err(|_| push::unavailable())? {
            Admission::Admitted(round, receipts) => (round, receipts),
            Admission::Refused(reason) => {
                tracing::debug!(
                    "refused evidence from {}: {}",
                    push.source,
                    avow_host::output::printable(&reason.to_string())
                );
                return Err(self.refuse(reason));
            }
            Admission::Unknown(instance_id) => {
                self.strangers.note(instance_id, push.source, push.received.time);
                return Err(self.refuse(unknown_device()));
            }
        };
        if let Some(reason) = staleness(pass_for(&round.device, [round.asked_at, round.ended_at], self.interval)) {
            return Err(self.refuse(reason));
        }
        let (id, device, nonce) = (round.id, round.device.clone(), round.nonce);
        let Report::Evidence(evidence, mut sighting, _) =
            round.assess(appraiser, &self.nonces, self.interval, receipts, &self.meter)
        else {
            return Err(push::unavailable());
        };
        // So that a new address is written down.
        sighting.fingerprint ^= BuildHasherDefault::<DefaultHasher>::default().hash_one(push.source) as i64;
        let shared_since = self.dispenser.shared_since(&nonce);
        let caller = Caller { ticket: push.ticket, id, device, nonce, shared_since, sighting };
        Ok(Assessed::Pushed(Report::Evidence(evidence, sighting, Some(push.source)).into(), caller))
    }
}
