//! Turns what comes over the network into jobs for the workers. It does no I/O, so the simulator runs it too.

use std::net::IpAddr;
use std::net::SocketAddr;
use std::sync::Arc;

use avow_transport::{Code, Event, Incoming, Instant, RequestId, Response};

use super::challenger::{Challenger, Lookup, Transport};
use super::throttle::Backlog;
use super::worker::Job;
use super::writer::Update;
use crate::clock::Moment;
use crate::cluster::Membership;
use crate::coap::push::{self, ReplyTo};
use crate::coap::{credentials, enrol};
use crate::fleet::SharedResultKeys;
use crate::metrics::Metrics;
use crate::pipeline::{EnrolRequest, Push, PushNonceIssuer};

/// Pushes are counted apart from challenges, so that a flood of them cannot stop those.
const MAX_PUSHES: usize = 512;
/// Likewise for requests to enrol.
const MAX_ENROLMENTS: usize = 256;
const MAX_ENROLMENTS_OF_ONE_ADDRESS: usize = 32;
/// Few enough that every core gets a share of a burst.
const ROUNDS_IN_A_JOB: usize = 64;

/// The response to a request that was handed to another thread.
pub(super) enum Finished {
    Push(RequestId, Response),
    Enrolment(RequestId, Response),
}

pub(super) struct CoapFrontend {
    challenger: Challenger,
    push_nonces: Arc<PushNonceIssuer>,
    /// None if no other verifier can share the store.
    membership: Option<Membership>,
    requests: u64,
    open_pushes: usize,
    /// Those that have not been handed to the workers yet.
    pushes: Vec<(Push, ReplyTo)>,
    listing_requests: Vec<Incoming>,
    open_enrolments: Vec<(RequestId, IpAddr)>,
    enrolments: Vec<(EnrolRequest, RequestId)>,
    result_keys: SharedResultKeys,
}

impl CoapFrontend {
    pub(super) fn new(
        challenger: Challenger,
        push_nonces: Arc<PushNonceIssuer>,
        membership: Option<Membership>,
        result_keys: SharedResultKeys,
    ) -> Self {
        Self {
            challenger,
            push_nonces,
            membership,
            requests: 0,
            open_pushes: 0,
            pushes: Vec::new(),
            listing_requests: Vec::new(),
            open_enrolments: Vec::new(),
            enrolments: Vec::new(),
            result_keys,
        }
    }

    /// Takes the endpoint's events.
    pub(super) fn receive(&mut self, now: Moment, transport: &mut impl Transport) {
        while let Some(event) = transport.endpoint().poll_event() {
            match event {
                Event::Response(exchange, outcome) => {
                    self.challenger.handle_response(now, transport, exchange, outcome)
                }
                Event::Request(incoming) => self.serve(now, transport, incoming),
                _ => {}
            }
        }
    }

    /// Starts up to `limit` rounds. What it returns must be looked up, and given to [`Self::resolved_address`].
    pub(super) fn challenge(
        &mut self,
        now: Moment,
        transport: &mut impl Transport,
        limit: usize,
        backlog: Backlog,
    ) -> Vec<Lookup> {
        self.challenger.start_due(now, transport, limit, backlog);
        self.challenger.take_lookups()
    }

    pub(super) fn resolved_address(
        &mut self,
        now: Moment,
        transport: &mut impl Transport,
        lookup: Lookup,
        address: std::io::Result<SocketAddr>,
    ) {
        self.challenger.resolved_address(now, transport, lookup, address);
    }

    pub(super) fn next_due(&self, now: Instant) -> Option<Instant> {
        self.challenger.next_due(now)
    }

    /// How many requests have come in all.
    pub(super) fn requests(&self) -> u64 {
        self.requests
    }

    /// Tells the metrics how the schedule and the transport stand.
    pub(super) fn gauge(&self, now: Instant, transport: &mut impl Transport, metrics: &Metrics) {
        metrics.note_schedule(self.challenger.gauges(now));
        metrics.note_transport(transport.endpoint());
    }

    /// What has become ready for appraisal since the last call.
    pub(super) fn take_jobs(&mut self) -> Vec<Job> {
        let (mut jobs, mut ended, mut pushes) =
            (Vec::new(), self.challenger.take_ended().into_iter(), self.pushes.drain(..));
        while ended.len() > 0 {
            jobs.push(Job::Challenges(ended.by_ref().take(ROUNDS_IN_A_JOB).collect()));
        }
        while pushes.len() > 0 {
            jobs.push(Job::Pushes(pushes.by_ref().take(ROUNDS_IN_A_JOB).collect()));
        }
        jobs
    }

    pub(super) fn take_listing_requests(&mut self) -> Vec<Incoming> {
        std::mem::take(&mut self.listing_requests)
    }

    pub(super) fn take_enrolments(&mut self) -> Vec<(EnrolRequest, RequestId)> {
        std::mem::take(&mut self.enrolments)
    }

    fn has_room_to_enrol(&self, source: IpAddr) -> bool {
        self.open_enrolments.len() < MAX_ENROLMENTS
            && self.open_enrolments.iter().filter(|(_, other)| *other == source).count() < MAX_ENROLMENTS_OF_ONE_ADDRESS
    }

    fn serve(&mut self, now: Moment, transport: &mut impl Transport, incoming: Incoming) {
        self.requests += 1;
        let is_cut_off = |membership: &Membership| !membership.is_in_touch(std::time::Instant::now());
        let received = if !transport.is_served(incoming.peer()) {
            // The socket that challenges devices is open on every address, whatever the operator chose to serve on.
            Err(Response::error(Code::NOT_FOUND, "nothing here").repeatable())
        } else if self.membership.as_ref().is_some_and(is_cut_off) {
            // Without the database no nonce can be spent, and our clock may be wrong.
            Err(push::unavailable().repeatable())
        } else if incoming.request().is_for("/listing") {
            return self.listing_requests.push(incoming);
        } else if incoming.request().is_for("/key") {
            Err(enrol::handover(incoming.request(), &self.result_keys.get()))
        } else if incoming.request().is_for("/enrol") {
            match enrol::receive(now, &incoming) {
                Ok(request) if self.has_room_to_enrol(request.source) => {
                    self.open_enrolments.push((incoming.id(), request.source));
                    return self.enrolments.push((request, incoming.id()));
                }
                Ok(_) => Err(push::unavailable().repeatable()),
                Err(response) => Err(response),
            }
        } else if credentials::is_for_credential(incoming.request()) {
            credentials::receive(now, &incoming)
        } else {
            push::receive(now, &incoming, &self.push_nonces, self.requests)
        };
        let response = match received {
            Ok((push, reply_to)) if self.open_pushes < MAX_PUSHES => {
                self.open_pushes += 1;
                return self.pushes.push((push, reply_to));
            }
            Ok(_) => push::unavailable().repeatable(),
            Err(response) => response,
        };
        transport.endpoint().respond(now.instant, incoming.id(), response);
    }

    pub(super) fn reply(&mut self, now: Instant, transport: &mut impl Transport, finished: Finished) {
        let (request, response) = match finished {
            Finished::Push(request, response) => {
                self.open_pushes -= 1;
                (request, response)
            }
            Finished::Enrolment(request, response) => {
                self.open_enrolments.retain(|(open, _)| *open != request);
                (request, response)
            }
        };
        transport.endpoint().respond(now, request, response);
    }

    pub(super) fn update(&mut self, now: Moment, update: Update) {
        self.challenger.update(now, update);
    }
}
