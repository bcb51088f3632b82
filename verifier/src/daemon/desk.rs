//! Turns what comes over the network into jobs for the workers. It does no I/O, so the simulator runs it too.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use avow_transport::{Code, Endpoint, Event, Incoming, Instant, Peer, RequestId, Response, Uri};

use super::puller::Puller;
use super::recorder::Update;
use super::worker::{Job, Task};
use crate::appraisal::Appraiser;
use crate::meter::Meter;
use crate::protocol::push::{self, Dispenser};
use crate::store::DeviceId;
use crate::time::Moment;

/// Pushes are counted apart from challenges, so that a flood of them cannot stop those.
const MAX_PUSHES: usize = 512;
/// Few enough that every core gets a share of a burst.
const ROUNDS_IN_A_JOB: usize = 64;

/// An endpoint, and what only the owner of its sockets knows.
pub(super) trait Wire {
    fn endpoint(&mut self) -> &mut Endpoint;
    /// The peer to send challenges for `address` to.
    fn peer(&mut self, address: SocketAddr) -> std::io::Result<Peer>;
    /// Whether the peer wrote to an address that the operator chose to serve on.
    fn is_served(&self, peer: Peer) -> bool;
}

/// A device whose address has a name in it.
pub(super) type Lookup = (DeviceId, Uri);

pub(super) struct Desk {
    puller: Puller,
    dispenser: Arc<Dispenser>,
    appraiser: Arc<Appraiser>,
    requests: u64,
    open_pushes: usize,
    jobs: Vec<Job>,
}

impl Desk {
    pub(super) fn new(puller: Puller, dispenser: Arc<Dispenser>) -> Self {
        Self { puller, dispenser, appraiser: Arc::default(), requests: 0, open_pushes: 0, jobs: Vec::new() }
    }

    /// Takes the endpoint's events.
    pub(super) fn receive(&mut self, now: Moment, wire: &mut impl Wire) {
        while let Some(event) = wire.endpoint().poll_event() {
            match event {
                Event::Response(exchange, outcome) => {
                    self.puller.handle_response(now, wire.endpoint(), exchange, outcome)
                }
                Event::Request(incoming) => self.serve(now, wire, &incoming),
                _ => {}
            }
        }
    }

    /// Starts up to `limit` rounds. What it returns must be looked up, and given to [`Self::located`].
    pub(super) fn challenge(&mut self, now: Moment, wire: &mut impl Wire, limit: usize) -> Vec<Lookup> {
        self.puller.start_due(now, wire.endpoint(), limit);
        let mut named = Vec::new();
        while let Some(lookup) = self.puller.poll_lookup() {
            match lookup.1.literal() {
                Some(address) => self.located(now, wire, lookup, Ok(address)),
                None => named.push(lookup),
            }
        }
        named
    }

    pub(super) fn located(
        &mut self,
        now: Moment,
        wire: &mut impl Wire,
        lookup: Lookup,
        address: std::io::Result<SocketAddr>,
    ) {
        let peer = address.and_then(|address| wire.peer(address));
        self.puller.located(now, wire.endpoint(), lookup, peer);
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        self.puller.next_due()
    }

    /// Tells the meter how the schedule stands.
    pub(super) fn gauge(&self, now: Instant, wire: &mut impl Wire, meter: &Meter) {
        let lag = self.next_due().map_or(Duration::ZERO, |due| now - due);
        meter.note_pace(lag, self.puller.slipped(), wire.endpoint().retransmissions());
    }

    /// What has become ready for appraisal since the last call.
    pub(super) fn take_jobs(&mut self) -> Vec<Job> {
        let mut ended = self.puller.take_ended().into_iter();
        while ended.len() > 0 {
            self.add_job(Task::Pulled(ended.by_ref().take(ROUNDS_IN_A_JOB).collect()));
        }
        std::mem::take(&mut self.jobs)
    }

    fn add_job(&mut self, task: Task) {
        self.jobs.push(Job { task, appraiser: self.appraiser.clone() });
    }

    fn serve(&mut self, now: Moment, wire: &mut impl Wire, incoming: &Incoming) {
        self.requests += 1;
        // The socket that challenges devices is open on every address, whatever the operator chose to serve on.
        let received = match wire.is_served(incoming.peer()) {
            true => push::receive(now, incoming, &self.dispenser, self.requests),
            false => Err(Response::error(Code::NOT_FOUND, "nothing here").repeatable()),
        };
        let response = match received {
            Ok(push) if self.open_pushes < MAX_PUSHES => {
                self.open_pushes += 1;
                return self.add_job(Task::Pushed(push));
            }
            Ok(_) => push::unavailable().repeatable(),
            Err(response) => response,
        };
        wire.endpoint().respond(now.instant, incoming.id(), response);
    }

    /// Ends a push.
    pub(super) fn reply(&mut self, now: Instant, wire: &mut impl Wire, (request, response): (RequestId, Response)) {
        self.open_pushes -= 1;
        wire.endpoint().respond(now, request, response);
    }

    pub(super) fn update(&mut self, now: Instant, update: Update) {
        if let Some(appraiser) = update.appraiser {
            self.appraiser = appraiser.into();
        }
        self.puller.release(&update.released);
        self.puller.update(update.devices, update.due);
        if update.is_last {
            self.puller.schedule_newcomers(now);
        }
    }
}
