//! Finds the pre-shared keys of devices that call, on a thread of its own, so that a slow store stops no other traffic.

use std::time::Duration;

use anyhow::Result;
use avow_appraisal::time::Time;
use avow_proto::binding::invite::id_in_dtls_identity;
use avow_transport::KeyRequest;
use crossbeam_channel::{Receiver, Sender};
use tokio::sync::mpsc;

use super::panics::PanicMonitor;
use crate::clock::Clock;
use crate::fleet::{Gateway, lookup_device};
use crate::model::{DeviceId, Enrolment, SHORT_IDENTITY};
use crate::store::{Store, Transaction};

/// How long a statement may take. It does not limit the search for a database among several hosts.
const TIMEOUT: Duration = Duration::from_secs(2);
/// A handshake that finds no room asks again with its next retransmission.
const MOST_WAITING: usize = 1024;

/// The key is None if no device has one under that identity.
pub(super) type FoundKey = (KeyRequest, Option<Vec<u8>>);

pub(super) struct PskLookup {
    requests: Sender<KeyRequest>,
    found: mpsc::UnboundedReceiver<FoundKey>,
}

impl PskLookup {
    pub(super) fn start(gateway: &Gateway, panics: &PanicMonitor) -> Result<Self> {
        let (store, clock) = (gateway.connect_again()?.with_timeout(TIMEOUT), gateway.clock().clone());
        let (requests, request_queue) = crossbeam_channel::bounded(MOST_WAITING);
        let (answers, found) = mpsc::unbounded_channel();
        panics.spawn("psk-lookup", move || run(store, &clock, &request_queue, &answers))?;
        Ok(Self { requests, found })
    }

    pub(super) fn submit(&self, request: KeyRequest) {
        let _queue_full = self.requests.try_send(request);
    }

    pub(super) async fn next(&mut self) -> Option<FoundKey> {
        self.found.recv().await
    }
}

fn run(mut store: Store, clock: &Clock, requests: &Receiver<KeyRequest>, answers: &mpsc::UnboundedSender<FoundKey>) {
    for request in requests {
        match store.read(|view| find_key(view, request.identity(), clock.now())) {
            Ok(key) => _ = answers.send((request, key)),
            // A refusal would blame the device's key for the store's fault, so the handshake gets no answer.
            Err(error) => tracing::debug!(cause = format!("{error:#}"), "cannot look up a pre-shared key"),
        }
    }
}

pub(super) fn find_key(view: &Transaction<'_>, identity: &[u8], now: Time) -> Result<Option<Vec<u8>>> {
    // Such a session is no device's, so it is good for nothing but enrolling.
    if let Some(id) = id_in_dtls_identity(identity)
        && let Some(invite) = view.invite_with(&id)?
    {
        return Ok(Some(invite.secret()?.dtls_key()).filter(|_| !invite.revoked));
    }
    // PostgreSQL takes no text with a null character in it.
    let Some(name) = str::from_utf8(identity).ok().filter(|name| !name.contains('\0')) else { return Ok(None) };
    let key_of = |found: Option<(DeviceId, Enrolment)>| found.and_then(|(_, device)| device.key_under(identity, now));
    if let Some(key) = key_of(lookup_device(view, name)?) {
        return Ok(Some(key));
    }
    if let Some(key) = key_of(view.device_with_psk_identity(identity)?) {
        return Ok(Some(key));
    }
    match hex::decode(identity) {
        Ok(prefix) if identity.len() == SHORT_IDENTITY => Ok(key_of(view.device_with_id_prefix(&prefix)?)),
        _ => Ok(None),
    }
}
