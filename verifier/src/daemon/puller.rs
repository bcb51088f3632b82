//! Challenges devices as they fall due. It does no I/O: it is given the time and an endpoint.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use avow_transport::{Endpoint, ExchangeId, Failure, Instant, Peer, Response, Uri};
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::schedule::{Due, Schedule};
use super::strain::Strain;
use crate::gateway::{PASS_INTERVALS, Round};
use crate::model::Enrolment;
use crate::protocol::nonce::{Nonce, Nonces};
use crate::protocol::pull::{self, Answer, Manner, Step, Target};
use crate::store::{DeviceId, Lot};
use crate::time::{Moment, Time};

struct Member {
    device: Arc<Enrolment>,
    /// What the name in its address stands for. Forgotten after a silent round, since the name may have moved.
    found_at: Option<Box<Peer>>,
    /// Until when its last answer counts.
    known_until: Instant,
    manner: Manner,
    /// Whether a look-up or a challenge is out.
    busy: bool,
    /// Whether its turn came meanwhile.
    is_owed: bool,
}

struct Flight {
    id: DeviceId,
    device: Arc<Enrolment>,
    /// None if its name could not be looked up.
    peer: Option<Peer>,
    manner: Manner,
    nonce: Nonce,
    asked_at: Time,
}

pub(super) struct Puller {
    schedule: Schedule,
    strain: Strain,
    timeout: Duration,
    pass_lifetime: Duration,
    nonces: Nonces,
    rng: StdRng,
    members: HashMap<DeviceId, Member>,
    joining: Vec<DeviceId>,
    inherited: Vec<(DeviceId, Due)>,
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
            pass_lifetime: interval * PASS_INTERVALS,
            nonces,
            rng: StdRng::from_seed(seed),
            members: HashMap::new(),
            joining: Vec::new(),
            inherited: Vec::new(),
            flights: HashMap::new(),
            lookups: VecDeque::new(),
            ended: Vec::new(),
        }
    }

    /// Forgets the devices that other verifiers have taken over.
    pub(super) fn release(&mut self, lots: &BTreeSet<Lot>) {
        if !lots.is_empty() {
            let gone = self.members.extract_if(|id, member| lots.contains(&Lot::of(*id, &member.device)));
            gone.for_each(|(id, _)| self.schedule.remove(id));
            self.members.shrink_to_fit();
        }
    }

    /// Takes devices that were added, changed or removed. `due` is for those that another verifier has had.
    pub(super) fn update(&mut self, devices: Vec<(DeviceId, Option<Enrolment>)>, due: Vec<(DeviceId, Due)>) {
        self.inherited.extend(due);
        for (id, device) in devices {
            let Some(device) = device.filter(Enrolment::is_pulled) else {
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
                            found_at: None,
                            known_until: Instant::ZERO,
                            manner: Manner::default(),
                            busy: false,
                            is_owed: false,
                        },
                    );
                    self.joining.push(id);
                }
            }
        }
    }

    /// Call it after the last piece of a change.
    pub(super) fn schedule_newcomers(&mut self, now: Instant) {
        if !self.joining.is_empty() {
            let mut joining = std::mem::take(&mut self.joining);
            joining.retain(|id| self.members.contains_key(id));
            self.schedule.add(now, &joining);
        }
        self.schedule.take_over(now, &std::mem::take(&mut self.inherited));
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        self.schedule.next_due()
    }

    /// How long overload has held the schedule back in all.
    pub(super) fn slipped(&self) -> Duration {
        self.schedule.slipped()
    }

    /// Starts up to `limit` rounds. A device whose last round is still open gets its turn when that ends.
    pub(super) fn start_due(&mut self, now: Moment, endpoint: &mut Endpoint, limit: usize) {
        for _ in 0..limit {
            let Some(id) = self.schedule.pop(now.instant) else { break };
            let Some(member) = self.members.get_mut(&id) else { continue };
            // A new pass costs several renewals. If all were served alike, each lapse would cause further ones.
            if self.schedule.is_too_slow() && member.known_until <= now.instant {
                self.strain.skipped += 1;
                continue;
            }
            member.is_owed = std::mem::replace(&mut member.busy, true);
            if member.is_owed {
                continue;
            }
            match member.found_at.as_deref() {
                Some(&peer) => self.challenge(now, endpoint, id, peer),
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
                member.found_at = address.literal().is_none().then(|| peer.into());
                self.challenge(now, endpoint, id, peer);
            }
            Err(error) => {
                let (device, manner) = (member.device.clone(), member.manner);
                let flight = Flight { id, device, peer: None, manner, nonce: Nonce::default(), asked_at: now.time };
                self.end(now, flight, Err(pull::unresolved(&address, &error)));
            }
        }
    }

    fn challenge(&mut self, now: Moment, endpoint: &mut Endpoint, id: DeviceId, peer: Peer) {
        let Some(Member { device, manner, .. }) = self.members.get(&id) else { return };
        let Some(target) = Target::of(device, now.time) else { return };
        let nonce = self.nonces.make(&mut self.rng);
        let exchange = endpoint.request(now.instant, peer, target.request(*manner, &nonce), self.timeout);
        let flight =
            Flight { id, device: device.clone(), peer: Some(peer), manner: *manner, nonce, asked_at: now.time };
        self.flights.insert(exchange, flight);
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
                flight.peer.into_iter().for_each(|peer| self.challenge(now, endpoint, flight.id, peer));
            }
        }
    }

    fn end(&mut self, now: Moment, Flight { id, nonce, asked_at, .. }: Flight, answer: Answer) {
        let Some(member) = self.members.get_mut(&id) else { return };
        (member.busy, member.manner) = (false, member.manner.for_next_round());
        if std::mem::take(&mut member.is_owed) {
            self.schedule.add_turn(now.instant, id);
        }
        match answer {
            Ok(_) => member.known_until = now.instant + self.pass_lifetime,
            Err(_) => (member.found_at, member.manner) = (None, Manner::default()),
        }
        self.ended.push(Round { id, device: member.device.clone(), nonce, asked_at, ended_at: now.time, answer });
    }

    /// The rounds that have ended since the last call.
    pub(super) fn take_ended(&mut self) -> Vec<Round> {
        std::mem::take(&mut self.ended)
    }
}

#[cfg(test)]
mod tests {
    use avow_transport::{Code, Config};

    use super::*;

    #[test]
    fn at_twice_its_load_a_verifier_takes_on_new_devices_without_letting_a_pass_lapse() {
        let (interval, ms) = (Duration::from_secs(10), Duration::from_millis);
        let mut puller = Puller::new(interval, interval, Nonces::new(b"secret"), [1; 32]);
        let device = crate::testing::Board::new(1).device().with_address("coap://127.0.0.1".parse().unwrap()).0;
        puller.update((1..=400).map(|id| (DeviceId(id), Some(device.clone()))).collect(), Vec::new());
        puller.schedule_newcomers(Instant::ZERO);
        let (mut endpoint, mut free) = (Endpoint::new(Config::default(), [2; 32]), Instant::ZERO);
        let mut renewed = HashMap::new();
        while free < Instant::ZERO + 30 * interval {
            let now = Moment { instant: puller.next_due().unwrap().max(free), time: Time::default() };
            puller.start_due(now, &mut endpoint, 1);
            free = now.instant;
            let Some(lookup) = puller.poll_lookup() else { continue };
            let (id, peer) = (lookup.0, Peer::new(lookup.1.literal().unwrap()));
            puller.located(now, &mut endpoint, lookup, Ok(peer));
            let (exchange, answer) = (*puller.flights.keys().next().unwrap(), Response::new(Code::CONTENT));
            puller.handle_response(now, &mut endpoint, exchange, Ok(answer.with_payload(b"token".to_vec())));
            let gap = renewed.insert(id, now.instant).map(|last| now.instant - last);
            assert!(gap.is_none_or(|gap| gap < interval * PASS_INTERVALS), "{gap:?}");
            free = free + if gap.is_some() { ms(50) } else { ms(200) };
        }
        assert_eq!(renewed.len(), 400);
    }
}
