//! Enrols the devices that call, on a thread of its own, so that neither a chain nor a flood of them delays a round.

use anyhow::Result;
use avow_transport::RequestId;
use crossbeam_channel::Sender;
use tokio::sync::mpsc::UnboundedSender;

use super::frontend::Finished;
use super::panics::PanicMonitor;
use crate::coap::{enrol, push};
use crate::fleet::Gateway;
use crate::pipeline::{EnrolRequest, Enroller, Welcome};

/// So many requests share a transaction at most.
pub(super) const BATCH: usize = 64;

pub(super) type Call = (EnrolRequest, RequestId);

pub(super) struct EnrolmentService {
    pub(super) enroller: Enroller,
    pub(super) gateway: Gateway,
    pub(super) responses: UnboundedSender<Finished>,
}

impl EnrolmentService {
    /// The thread ends when the sender is dropped. The frontend bounds what is sent.
    pub(super) fn start(mut self, panics: &PanicMonitor) -> Result<Sender<Call>> {
        let (sender, calls) = crossbeam_channel::unbounded();
        panics.spawn("enrolment", move || {
            while let Ok(first) = calls.recv() {
                self.serve(&[first].into_iter().chain(calls.try_iter().take(BATCH - 1)).collect::<Vec<_>>());
            }
        })?;
        Ok(sender)
    }

    /// Answers each call, and returns the names of the devices that were told that they are enrolled.
    pub(super) fn serve(&mut self, calls: &[Call]) -> Vec<String> {
        let requests: Vec<_> = calls.iter().map(|(request, _)| request).collect();
        let outcomes = if self.gateway.fault_markers().any() {
            Vec::new()
        } else {
            let outcomes = self.enroller.enrol(&mut self.gateway, &requests);
            outcomes
                .inspect_err(|error| tracing::error!(cause = format!("{error:#}"), "cannot enrol devices"))
                .unwrap_or_default()
        };
        let (mut outcomes, mut names) = (outcomes.into_iter(), Vec::new());
        for (request, id) in calls {
            let source = request.source;
            let response = match outcomes.next() {
                Some(Ok(Welcome { device, answer })) => {
                    tracing::info!(device, %source, "{device} has asked to join, and is enrolled");
                    names.push(device);
                    enrol::response(Ok(answer))
                }
                Some(Err(refusal)) => {
                    tracing::debug!(%source, cause = refusal.name(), "did not enrol a caller");
                    enrol::response(Err(refusal))
                }
                None => push::unavailable().repeatable(),
            };
            let _daemon_stopping = self.responses.send(Finished::Enrolment(*id, response));
        }
        names
    }
}
