//! Answers the bound requests whose evidence has been accepted, on a thread of its own, so that none delays a verdict.

use avow_transport::RequestId;
use crossbeam_channel::Receiver;
use tokio::sync::mpsc::UnboundedSender;

use super::frontend::Finished;
use super::panics::PanicMonitor;
use crate::coap::{credentials, push};
use crate::fleet::Gateway;
use crate::pipeline::{Accepted, CredentialIssuer, CredentialRequest};

/// So many requests share a transaction at most.
const BATCH: usize = 256;

pub(super) struct CredentialCall {
    pub(super) id: RequestId,
    pub(super) accepted: Accepted,
    pub(super) request: Box<CredentialRequest>,
}

pub(super) struct CredentialService {
    pub(super) issuer: CredentialIssuer,
    pub(super) gateway: Gateway,
    /// The frontend bounds what is sent.
    pub(super) calls: Receiver<CredentialCall>,
    pub(super) responses: UnboundedSender<Finished>,
}

impl CredentialService {
    /// The thread ends when the last sender is dropped.
    pub(super) fn start(mut self, panics: &PanicMonitor) -> std::io::Result<()> {
        panics.spawn("credentials", move || {
            self.issuer.unlock(&mut self.gateway);
            while let Ok(first) = self.calls.recv() {
                self.serve_from(first);
            }
        })
    }

    /// Answers this call and those that wait behind it. Returns how many they were.
    pub(super) fn serve_from(&mut self, first: CredentialCall) -> usize {
        let calls: Vec<_> = [first].into_iter().chain(self.calls.try_iter().take(BATCH - 1)).collect();
        let requests: Vec<_> = calls.iter().map(|call| (&call.accepted, &*call.request)).collect();
        let mut outcomes = Vec::new();
        // Evidence that could not be stored may be a failure of one of these very devices.
        if !self.gateway.fault_markers().any() {
            match self.issuer.serve(&mut self.gateway, &requests) {
                Ok(served) => outcomes = served,
                Err(error) => tracing::error!(cause = format!("{error:#}"), "cannot hand out secrets and certificates"),
            }
        }
        let mut outcomes = outcomes.into_iter();
        for call in &calls {
            let response = outcomes.next().map_or_else(push::unavailable, credentials::response);
            let _daemon_stopping = self.responses.send(Finished::Push(call.id, response));
        }
        calls.len()
    }
}
