//! The attester's own responder, pusher and endpoint, from one boot of a device to the next.

use std::collections::VecDeque;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use avow_attester::joiner::join_request;
use avow_attester::limits::{CONCURRENT_TOKENS, pushing_config, serving_config};
use avow_attester::requester::{Granted, RequestError, Requester, Step};
use avow_attester::{Challenge, Decision, Pusher, Responder};
use avow_proto::binding::request::Purpose;
use avow_transport::{DtlsEngine, Endpoint, Event, Instant, Peer, Psk, Request, RequestId, Uri};
use rand::RngExt;
use rand::rngs::StdRng;

use super::credentials::purpose_number;
use super::network::{self, Datagram, VERIFIER};
use super::scenario::Group;
use super::sim_device::SimDevice;

/// Makes the token for a nonce.
pub(super) type Sign<'a> = &'a mut dyn FnMut(&[u8]) -> Result<Vec<u8>>;

pub(super) struct Node<'a> {
    group: &'a Group,
    address: SocketAddrV4,
    endpoint: Endpoint,
    role: Role,
    /// How far into its cycle of waking and sleeping it is at the start of the run.
    phase: Duration,
    last_sent: Instant,
}

enum Role {
    Serving {
        responder: Responder,
        signing: VecDeque<(Instant, RequestId, Challenge, Vec<u8>)>,
    },
    Pushing {
        pusher: Box<Pusher>,
        psk: Option<Psk>,
        stage: Stage,
    },
    /// It joins, or asks for credentials. `not_before` is the end of the interval since its last answer.
    Requesting {
        requester: Box<Requester>,
        stage: Stage,
        not_before: Instant,
        outcome: Option<Outcome>,
    },
}

/// How a bound request has ended.
pub(super) type Outcome = Result<Box<Granted>, RequestError>;

enum Stage {
    Idle,
    AwaitingNonce,
    Signing(Instant, Vec<u8>),
    AwaitingResult,
}

/// Where a group's devices call.
pub(super) fn verifier_for(group: &Group) -> Result<Uri> {
    Ok(format!("{}://{VERIFIER}", if group.dtls { "coaps" } else { "coap" }).parse()?)
}

impl<'a> Node<'a> {
    pub(super) fn boot(
        now: Instant,
        ip: Ipv4Addr,
        sim: &SimDevice,
        group: &'a Group,
        engine: DtlsEngine,
        rng: &mut StdRng,
    ) -> Result<Self> {
        let config = if group.pushes { pushing_config() } else { serving_config() }.with_dtls_engine(engine);
        let mut endpoint =
            Endpoint::new(config.with_block_size(group.block_size).with_predictable_dtls(), rng.random());
        let (format, psk) = (sim.profile.content_format(), group.dtls.then(|| sim.psk()).transpose()?);
        let (role, port) = if sim.invite.is_some() || group.asks {
            let requester = match &sim.invite {
                Some((invite, name)) => {
                    join_request(now, invite.clone(), name, sim.public_key().as_bytes(), rng.random())?
                }
                None => Requester::new(now, verifier_for(group)?, purpose_number(0), sim.verifier, psk, rng.random()),
            };
            let role =
                Role::Requesting { requester: requester.into(), stage: Stage::Idle, not_before: now, outcome: None };
            (role, rng.random_range(32_768..61_000))
        } else if group.pushes {
            let pusher = Pusher::new(now, verifier_for(group)?, format, group.interval, rng.random()).into();
            (Role::Pushing { pusher, psk, stage: Stage::Idle }, rng.random_range(32_768..61_000))
        } else {
            if let Some(psk) = psk {
                endpoint.serve_dtls(0, Arc::new(psk));
            }
            let responder =
                Responder::new(format, rng.random()).with_allowed_network(format!("{VERIFIER}/32").parse()?);
            (Role::Serving { responder, signing: VecDeque::new() }, network::port(group.dtls))
        };
        let phase =
            network::random_span(rng, group.sleep.map_or(Duration::ZERO, |sleep| sleep.awake.0 + sleep.asleep.0));
        Ok(Self { group, address: SocketAddrV4::new(ip, port), endpoint, role, phase, last_sent: now })
    }

    /// The first moment from `at` on at which it is awake by its cycle.
    fn awake_from(&self, at: Instant) -> Instant {
        let Some(sleep) = self.group.sleep else { return at };
        let cycle = sleep.awake.0 + sleep.asleep.0;
        let into_cycle = Duration::from_micros((at + self.phase).as_micros() % cycle.as_micros() as u64);
        if into_cycle < sleep.awake.0 { at } else { at + (cycle - into_cycle) }
    }

    fn has_lost_its_port(&self, now: Instant) -> bool {
        self.group.pushes && self.group.link.rebinding.is_some_and(|idle_limit| now - self.last_sent >= idle_limit)
    }

    /// Call [`Self::advance`] after it.
    pub(super) fn receive(&mut self, now: Instant, datagram: &Datagram) {
        // A device does not sleep in the middle of an exchange.
        let is_busy = match &self.role {
            Role::Serving { signing, .. } => !signing.is_empty(),
            Role::Pushing { stage, .. } | Role::Requesting { stage, .. } => !matches!(stage, Stage::Idle),
        };
        if datagram.to == self.address && !self.has_lost_its_port(now) && (is_busy || self.awake_from(now) == now) {
            self.endpoint.handle_datagram(now, Peer::new(datagram.from.into()), &datagram.bytes);
        }
    }

    /// When to call [`Self::advance`] at the latest.
    pub(super) fn deadline(&self) -> Option<Instant> {
        let own = match &self.role {
            Role::Serving { signing, .. } => signing.front().map(|(done, ..)| *done),
            Role::Pushing { pusher, stage: Stage::Idle, .. } => Some(self.awake_from(pusher.due())),
            Role::Requesting { requester, stage: Stage::Idle, not_before, .. } => {
                Some(self.awake_from(requester.due().max(*not_before)))
            }
            Role::Pushing { stage: Stage::Signing(done, _), .. }
            | Role::Requesting { stage: Stage::Signing(done, _), .. } => Some(*done),
            Role::Pushing { .. } | Role::Requesting { .. } => None,
        };
        own.into_iter().chain(self.endpoint.poll_timeout()).min()
    }

    /// Does all that is due.
    pub(super) fn advance(&mut self, now: Instant, sign: Sign<'_>) -> Result<()> {
        self.endpoint.handle_timeout(now);
        match self.role {
            Role::Serving { .. } => self.serve(now, sign),
            Role::Pushing { .. } => self.push(now, sign),
            Role::Requesting { .. } => self.request(now, sign),
        }
    }

    /// How its last bound request has ended, once. After it has joined, it must be booted again.
    pub(super) fn take_outcome(&mut self) -> Option<Outcome> {
        if let Role::Requesting { outcome, .. } = &mut self.role { outcome.take() } else { None }
    }

    fn request(&mut self, now: Instant, sign: Sign<'_>) -> Result<()> {
        let Role::Requesting { requester, not_before, .. } = &self.role else { return Ok(()) };
        let due = self.awake_from(requester.due().max(*not_before));
        let Role::Requesting { requester, stage, not_before, outcome } = &mut self.role else { return Ok(()) };
        let mut request = (matches!(stage, Stage::Idle) && due <= now).then(|| requester.begin());
        while let Some(event) = self.endpoint.poll_event() {
            let Event::Response(_, response) = event else { continue };
            *stage = Stage::Idle;
            match requester.handle(now, response) {
                Ok(Step::Sign(challenge)) => {
                    *stage = Stage::Signing(now + self.group.sign_time, sign(challenge.nonce())?)
                }
                Ok(Step::Ask(next)) => request = Some(next),
                Ok(Step::Granted(granted)) => *outcome = Some(Ok(granted)),
                Err(refusal @ RequestError::Refused(_)) => *outcome = Some(Err(refusal)),
                Err(_tried_again) => {}
            }
        }
        if outcome.is_some() && !matches!(requester.purpose, Purpose::Enrol(_)) {
            *not_before = now + self.group.interval * 9 / 10;
            requester.purpose = purpose_number(usize::from(matches!(requester.purpose, Purpose::Secret(_))));
        }
        if let Stage::Signing(done, token) = stage
            && *done <= now
        {
            request = Some(requester.bound_request(std::mem::take(token)));
        }
        if let Some(request) = request {
            let verifier = Peer::new((VERIFIER, network::port(self.group.dtls)).into());
            self.endpoint.request(now, verifier, request, requester.timeout());
            *stage = Stage::AwaitingResult;
        }
        Ok(())
    }

    fn serve(&mut self, now: Instant, sign: Sign<'_>) -> Result<()> {
        let Role::Serving { responder, signing } = &mut self.role else { return Ok(()) };
        while let Some(Event::Request(incoming)) = self.endpoint.poll_event() {
            match responder.handle(now, incoming.peer(), incoming.request()) {
                Decision::Respond(response) => self.endpoint.respond(now, incoming.id(), response),
                Decision::Attest(challenge) if signing.len() >= CONCURRENT_TOKENS => {
                    self.endpoint.respond(now, incoming.id(), responder.answer(&challenge, None));
                }
                Decision::Attest(challenge) => {
                    let (begin, token) = (signing.back().map_or(now, |last| last.0.max(now)), sign(challenge.nonce())?);
                    signing.push_back((begin + self.group.sign_time, incoming.id(), challenge, token));
                }
            }
        }
        let done = signing.partition_point(|(done, ..)| *done <= now);
        for (_, id, challenge, token) in signing.drain(..done) {
            self.endpoint.respond(now, id, responder.answer(&challenge, Some(token)));
        }
        Ok(())
    }

    fn push(&mut self, now: Instant, sign: Sign<'_>) -> Result<()> {
        let due = if let Role::Pushing { pusher, .. } = &self.role { self.awake_from(pusher.due()) } else { now };
        let Role::Pushing { pusher, psk, stage } = &mut self.role else { return Ok(()) };
        let verifier = Peer::new((VERIFIER, network::port(self.group.dtls)).into());
        let timeout = pusher.timeout();
        let ask = |endpoint: &mut Endpoint, mut request: Request| {
            if let Some(psk) = psk.clone() {
                request = request.with_psk(psk);
            }
            endpoint.request(now, verifier, request, timeout);
        };
        if matches!(stage, Stage::Idle) && due <= now {
            ask(&mut self.endpoint, pusher.nonce_request());
            *stage = Stage::AwaitingNonce;
        }
        while let Some(event) = self.endpoint.poll_event() {
            let Event::Response(_, outcome) = event else { continue };
            if !matches!(std::mem::replace(stage, Stage::Idle), Stage::AwaitingNonce) {
                let _scored_at_the_verifier = pusher.take_result(now, outcome);
            } else if let Ok(challenge) = pusher.take_nonce(now, outcome) {
                *stage = Stage::Signing(now + self.group.sign_time, sign(challenge.nonce())?);
            }
        }
        if let Stage::Signing(done, token) = stage
            && *done <= now
        {
            ask(&mut self.endpoint, pusher.evidence_request(std::mem::take(token)));
            *stage = Stage::AwaitingResult;
        }
        Ok(())
    }

    /// The next datagram to send, as it looks beyond any NAT.
    pub(super) fn poll_transmit(&mut self, now: Instant) -> Option<Datagram> {
        let transmit = self.endpoint.poll_transmit()?;
        let SocketAddr::V4(to) = transmit.peer().address() else { return None };
        if self.has_lost_its_port(now) {
            self.address.set_port(self.address.port().checked_add(1).unwrap_or(32_768));
        }
        self.last_sent = now;
        Some(Datagram { from: self.address, to, bytes: transmit.datagram().into() })
    }

    pub(super) fn retransmissions(&self) -> u64 {
        self.endpoint.retransmissions()
    }
}
