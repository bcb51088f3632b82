//! Gets listings from devices, on threads of its own, so that no round waits for one.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use avow_transport::{Code, Incoming, OCTET_STREAM, Psk, RequestId, Response};
use bytes::Bytes;
use crossbeam_channel::{Receiver, Sender};
use tokio::sync::mpsc;

use crate::coap::push::unavailable;
use crate::fleet::Gateway;
use crate::model::{DeviceId, DeviceMap};

/// Devices that push are listened to this many at a time. The others are told to come again.
const MOST_CONVERSATIONS: usize = 8;
const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);

/// A failed round is reported before it is stored.
const WRITE_DELAY: Duration = Duration::from_millis(300);
/// A device that keeps failing is looked at this often, and no more than one in each pause.
const REVISIT: Duration = Duration::from_secs(30);
const PAUSE: Duration = Duration::from_millis(20);
const MOST_WAITING: usize = 1024;

/// Lends out connections to the store. None is made before it is needed.
struct Gateways {
    idle: Mutex<Vec<Gateway>>,
    open: Box<dyn Fn() -> Result<Gateway> + Send + Sync>,
}

impl Gateways {
    fn with<T>(&self, work: impl FnOnce(&mut Gateway) -> Result<T>) -> Result<T> {
        let idle = || self.idle.lock().unwrap_or_else(PoisonError::into_inner);
        let kept = idle().pop();
        let mut gateway = kept.map_or_else(&self.open, Ok)?;
        let outcome = work(&mut gateway);
        idle().push(gateway);
        outcome
    }
}

/// Who offers listings: the instance ID that it gives, and the session that must bear that out.
#[derive(Clone)]
struct Caller {
    instance_id: Vec<u8>,
    session: Option<Psk>,
}

struct Conversation {
    caller: Caller,
    answers: Sender<(RequestId, Bytes)>,
    thread: JoinHandle<()>,
}

pub(super) struct ListingCollector {
    gateways: Arc<Gateways>,
    failed: Sender<(DeviceId, Instant)>,
    /// When each device that has failed lately was put in the queue.
    queued_at: DeviceMap<Instant>,
    pruned_at: Instant,
    /// By instance ID and DTLS identity.
    conversations: HashMap<(Vec<u8>, Option<Vec<u8>>), Conversation>,
    responses: mpsc::UnboundedSender<(RequestId, Response)>,
    response_queue: mpsc::UnboundedReceiver<(RequestId, Response)>,
}

impl ListingCollector {
    pub(super) fn start(gateway: &Gateway) -> Result<Self> {
        let gateways = Arc::new(Gateways { idle: Mutex::default(), open: Box::new(gateway.opener()) });
        let ((failed, queue), for_thread) = (crossbeam_channel::bounded(MOST_WAITING), gateways.clone());
        std::thread::Builder::new().name("listings".into()).spawn(move || pull_each(&for_thread, &queue))?;
        let (responses, response_queue) = mpsc::unbounded_channel();
        let (queued_at, conversations) = Default::default();
        Ok(Self { gateways, failed, queued_at, pruned_at: Instant::now(), conversations, responses, response_queue })
    }

    /// Has the devices asked for what differs. One that finds no room gets its turn at a later failure.
    pub(super) fn note_failures(&mut self, devices: &[DeviceId]) {
        let now = Instant::now();
        if now - self.pruned_at >= Duration::from_secs(1) {
            self.queued_at.retain(|_, queued| now - *queued < REVISIT);
            self.pruned_at = now;
        }
        for id in devices {
            if !self.queued_at.contains_key(id) && self.failed.try_send((*id, now)).is_ok() {
                self.queued_at.insert(*id, now);
            }
        }
    }

    /// Takes a request for `/listing`. Its response comes from [`Self::next_response`].
    pub(super) fn serve(&mut self, incoming: &Incoming) {
        if let Err(refusal) = self.admit(incoming) {
            let _own_receiver = self.responses.send((incoming.id(), refusal.repeatable()));
        }
    }

    fn admit(&mut self, incoming: &Incoming) -> Result<(), Response> {
        let (id, request) = (incoming.id(), incoming.request());
        if request.psk().is_none() && !incoming.peer().address().ip().to_canonical().is_loopback() {
            return Err(Response::error(Code::UNAUTHORIZED, "only over DTLS or loopback"));
        }
        if request.method() != Code::POST {
            return Err(Response::error(Code::METHOD_NOT_ALLOWED, "use POST"));
        }
        let parts = request.payload().split_first().and_then(|(length, rest)| rest.split_at_checked((*length).into()));
        let (instance_id, answer) = parts.ok_or_else(|| Response::error(Code::BAD_REQUEST, "no instance ID"))?;
        let caller = Caller { instance_id: instance_id.into(), session: request.psk().cloned() };
        let key = (caller.instance_id.clone(), caller.session.as_ref().map(|psk| psk.identity().to_vec()));
        self.conversations.retain(|_, conversation| !conversation.thread.is_finished());
        if !answer.is_empty() {
            let own = self.conversations.get(&key).filter(|conversation| conversation.caller.session == caller.session);
            let is_taken = own.is_some_and(|own| own.answers.try_send((id, Bytes::copy_from_slice(answer))).is_ok());
            return if is_taken { Ok(()) } else { Err(unavailable()) };
        }
        // A new offer ends the conversation that the device has given up.
        self.conversations.remove(&key);
        // Each thread holds the gateways, also one whose conversation was ended. So do we, and the one that pulls.
        if Arc::strong_count(&self.gateways) >= MOST_CONVERSATIONS + 2 {
            return Err(unavailable());
        }
        let (answers, answer_queue) = crossbeam_channel::bounded(1);
        let (gateways, responses, own_caller) = (self.gateways.clone(), self.responses.clone(), caller.clone());
        let work = move || converse(&gateways, &own_caller, id, &answer_queue, &responses);
        let thread = std::thread::Builder::new().name("listings".into()).spawn(work).map_err(|_| unavailable())?;
        self.conversations.insert(key, Conversation { caller, answers, thread });
        Ok(())
    }

    pub(super) async fn next_response(&mut self) -> Option<(RequestId, Response)> {
        self.response_queue.recv().await
    }
}

fn pull_each(gateways: &Gateways, queue: &Receiver<(DeviceId, Instant)>) {
    for (id, queued) in queue {
        std::thread::sleep(WRITE_DELAY.saturating_sub(queued.elapsed()).max(PAUSE));
        let outcome = gateways.with(|gateway| {
            let device = gateway.read(|view| if view.has_nodes()? { view.device(id) } else { Ok(None) })?;
            let Some(device) = device else { return Ok(()) };
            let report = gateway.device_report(&device.name)?;
            gateway.pull_difference(&report).map(drop)
        });
        if let Err(error) = outcome {
            tracing::debug!(device_id = id.0, "cannot list a device's files: {error:#}");
        }
    }
}

/// The device cannot be called, so each query is the response to its last request. An empty one ends it.
fn converse(
    gateways: &Gateways,
    caller: &Caller,
    offer: RequestId,
    answers: &Receiver<(RequestId, Bytes)>,
    responses: &mpsc::UnboundedSender<(RequestId, Response)>,
) {
    let respond = |request: RequestId, response: Response| {
        let _daemon_stopping = responses.send((request, response));
    };
    let changed =
        |payload: Vec<u8>| Response::new(Code::CHANGED).with_content_format(OCTET_STREAM).with_payload(payload);
    let mut open = Some(offer);
    let mut ask = |query: Vec<u8>| {
        respond(open.take().ok_or("the device has gone")?, changed(query));
        let (request, answer) = answers.recv_timeout(ANSWER_TIMEOUT).map_err(|_| "the device has stopped answering")?;
        open = Some(request);
        Ok(answer)
    };
    let outcome = gateways.with(|gateway| {
        let found = gateway.read(|view| view.device_known_as(&caller.instance_id))?;
        let Some((_, device)) = found.filter(|(_, device)| !device.revoked) else { return Ok(()) };
        let is_own = caller.session.as_ref().is_none_or(|session| device.owns_session(session, gateway.now()));
        ensure!(is_own, "the offer for {} came over another device's session", device.name);
        let report = gateway.device_report(&device.name)?;
        gateway.take_listings(&report, &mut ask, caller.session.is_some())
    });
    if let Err(error) = outcome {
        tracing::debug!("cannot list a device's files: {error:#}");
    }
    if let Some(request) = open {
        respond(request, changed(Vec::new()));
    }
}
