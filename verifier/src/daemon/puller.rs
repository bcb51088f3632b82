//! Challenges devices as they fall due. It does no I/O: it is given the time and an endpoint.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use avow_transport::{Endpoint, ExchangeId, Failure, Instant, Peer, Response, Uri};
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::schedule::Schedule;
use super::strain::Strain;
use crate::gateway::Round;
use crate::model::Enrolment;
use crate::nonce::{Nonce, Nonces};
use crate::pull::{self, Answer, Manner, Step, Target};
use crate::store::DeviceId;
use crate::time::{Moment, Time};

struct Member {
    device: Arc<Enrolment>,
    /// Forgotten after a silent round, since the name may have moved.
    peer: Option<Peer>,
    manner: Manner,
    /// Whether a look-up or a challenge is out.
    busy: bool,
    /// Whether its turn came meanwhile.
    is_owed: bool,
}

struct Flight {
    id: DeviceId,
    device: Arc<Enrolment>,
    manner: Manner,
    nonce: Nonce,
    asked_at: Time,
}

pub(super) struct Puller {
    schedule: Schedule,
    strain: Strain,
    timeout: Duration,
    nonces: Nonces,
    rng: StdRng,
    members: HashMap<DeviceId, Member>,
    flights: HashMap<ExchangeId, Flight>,
    lookups: VecDeque<(DeviceId, Uri)>,
    ended: Vec<Round>,
}

impl Puller {
    pub(super) fn new(interval: Duration, timeout: Duration, nonces: Nonces, seed: [u8; 32]) -> Self {
        Self {
            schedule: Schedule::new(interval),
            strain: Strain::new(interval),
            timeout,
            nonces,
            rng: StdRng::from_seed(seed),
            members: HashMap::new(),
            flights: HashMap::new(),
            lookups: VecDeque::new(),
            ended: Vec::new(),
        }
    }

    /// Takes devices that were added, changed or removed.
    pub(super) fn update(&mut self, now: Instant, devices: Vec<(DeviceId, Option<Enrolment>)>) {
        let crowd = devices.len();
        for (id, device) in devices {
            let Some(device) = device.filter(|device| device.address.is_some() && !device.revoked) else {
                self.members.remove(&id);
                self.schedule.remove(id);
                continue;
            };
            match self.members.get_mut(&id) {
                Some(member) if member.device.address == device.address => member.device = device.into(),
                _ => {
                    self.members.insert(
                        id,
                        Member {
                            device: device.into(),
                            peer: None,
                            manner: Manner::default(),
                            busy: false,
                            is_owed: false,
                        },
                    );
                    self.schedule.add(now, id, crowd);
                }
            }
        }
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        self.schedule.next_due()
    }

    /// Starts up to `limit` rounds. A device whose last round is still open gets its turn when that ends.
    pub(super) fn start_due(&mut self, now: Moment, endpoint: &mut Endpoint, limit: usize) {
        for _ in 0..limit {
            let Some(id) = self.schedule.pop(now.instant) else { break };
            let Some(member) = self.members.get_mut(&id) else { continue };
            member.is_owed = std::mem::replace(&mut member.busy, true);
            if member.is_owed {
                continue;
            }
            match member.peer {
                Some(_) => self.challenge(now, endpoint, id),
                None => self.lookups.extend(member.device.address.clone().map(|address| (id, address))),
            }
        }
        if limit > 0 {
            self.strain.observe(now.instant, self.schedule.slipped());
        }
    }

    /// An address to look up. The result goes to [`Self::located`].
    pub(super) fn poll_lookup(&mut self) -> Option<(DeviceId, Uri)> {
        self.lookups.pop_front()
    }

    pub(super) fn located(
        &mut self,
        now: Moment,
        endpoint: &mut Endpoint,
        (id, address): (DeviceId, Uri),
        peer: std::io::Result<Peer>,
    ) {
        let is_current = |member: &&mut Member| member.device.address.as_ref() == Some(&address);
        let Some(member) = self.members.get_mut(&id).filter(is_current) else { return };
        match peer {
            Ok(peer) => {
                member.peer = Some(peer);
                self.challenge(now, endpoint, id);
            }
            Err(error) => {
                let (device, manner) = (member.device.clone(), member.manner);
                let flight = Flight { id, device, manner, nonce: Nonce::default(), asked_at: now.time };
                self.end(now, flight, Err(pull::unresolved(&address, &error)));
            }
        }
    }

    fn challenge(&mut self, now: Moment, endpoint: &mut Endpoint, id: DeviceId) {
        let Some(Member { device, peer: Some(peer), manner, .. }) = self.members.get(&id) else { return };
        let Some(target) = Target::of(device, now.time) else { return };
        let nonce = self.nonces.make(&mut self.rng);
        let exchange = endpoint.request(now.instant, *peer, target.request(*manner, &nonce), self.timeout);
        self.flights
            .insert(exchange, Flight { id, device: device.clone(), manner: *manner, nonce, asked_at: now.time });
    }

    /// Takes the end of an exchange. Its nonce is gone with it, so no second token can use it.
    pub(super) fn handle_response(
        &mut self,
        now: Moment,
        endpoint: &mut Endpoint,
        exchange: ExchangeId,
        outcome: Result<Response, Failure>,
    ) {
        let Some(flight) = self.flights.remove(&exchange) else { return };
        let is_current = |member: &&mut Member| member.device.address == flight.device.address;
        let (Some(member), Some(address)) =
            (self.members.get_mut(&flight.id).filter(is_current), &flight.device.address)
        else {
            return;
        };
        match pull::interpret(address, flight.manner, outcome, || flight.device.psks(now.time)[1].is_some()) {
            Step::Done(answer) => self.end(now, flight, answer),
            Step::Repeat(manner) => {
                member.manner = manner;
                self.challenge(now, endpoint, flight.id);
            }
        }
    }

    fn end(&mut self, now: Moment, Flight { id, nonce, asked_at, .. }: Flight, answer: Answer) {
        let Some(member) = self.members.get_mut(&id) else { return };
        (member.busy, member.manner) = (false, member.manner.for_next_round());
        if std::mem::take(&mut member.is_owed) {
            self.schedule.add_turn(now.instant, id);
        }
        if answer.is_err() {
            (member.peer, member.manner) = (None, Manner::default());
        }
        self.ended.push(Round { id, device: member.device.clone(), nonce, asked_at, ended_at: now.time, answer });
    }

    /// The rounds that have ended since the last call.
    pub(super) fn take_ended(&mut self) -> Vec<Round> {
        std::mem::take(&mut self.ended)
    }
}
