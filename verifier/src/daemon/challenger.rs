//! Challenges devices as they fall due. It does no I/O: it is given the time and an endpoint.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use avow_appraisal::nonce::{Nonce, NonceKey};
use avow_appraisal::time::Time;
use avow_transport::{Endpoint, ExchangeId, Failure, Instant, Peer, Response, Uri};
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::overload::OverloadMonitor;
use super::schedule::{Due, Schedule};
use crate::clock::Moment;
use crate::coap::pull;
use crate::coap::pull::{FallbackState, Step, Target};
use crate::model::{Answer, DeviceId, Enrolment};
use crate::pipeline::Submission;
use crate::state::pass_lifetime;
use crate::store::Shard;

struct ScheduledDevice {
    device: Arc<Enrolment>,
    /// What the name in its address stands for. Forgotten after a silent round, since the name may have moved.
    resolved: Option<Box<Peer>>,
    /// Until when its last answer counts.
    known_until: Instant,
    fallback: FallbackState,
    /// Whether a look-up or a challenge is out.
    busy: bool,
    /// Whether its turn came meanwhile.
    has_missed_turn: bool,
}

struct InFlightChallenge {
    id: DeviceId,
    device: Arc<Enrolment>,
    /// None if its name could not be looked up.
    peer: Option<Peer>,
    fallback: FallbackState,
    nonce: Nonce,
    asked_at: Time,
}

pub(super) struct Challenger {
    schedule: Schedule,
    overload: OverloadMonitor,
    timeout: Duration,
    pass_lifetime: Duration,
    nonce_key: NonceKey,
    rng: StdRng,
    devices: HashMap<DeviceId, ScheduledDevice>,
    joining: Vec<DeviceId>,
    inherited: Vec<(DeviceId, Due)>,
    in_flight: HashMap<ExchangeId, InFlightChallenge>,
    lookups: VecDeque<(DeviceId, Uri)>,
    ended: Vec<Submission>,
}

impl Challenger {
    pub(super) fn new(interval: Duration, timeout: Duration, nonce_key: NonceKey, seed: [u8; 32]) -> Self {
        Self {
            schedule: Schedule::new(interval),
            overload: OverloadMonitor::new(interval),
            timeout,
            pass_lifetime: pass_lifetime(None, interval),
            nonce_key,
            rng: StdRng::from_seed(seed),
            devices: HashMap::new(),
            joining: Vec::new(),
            inherited: Vec::new(),
            in_flight: HashMap::new(),
            lookups: VecDeque::new(),
            ended: Vec::new(),
        }
    }

    /// Forgets the devices that other verifiers have taken over.
    pub(super) fn release(&mut self, shards: &BTreeSet<Shard>) {
        if !shards.is_empty() {
            let gone = self.devices.extract_if(|id, scheduled| shards.contains(&Shard::of(*id, &scheduled.device)));
            for (id, _) in gone {
                self.schedule.remove(id);
            }
            self.devices.shrink_to_fit();
        }
    }

    /// Takes devices that were added, changed or removed. `due` is for those that another verifier has had.
    pub(super) fn update(&mut self, devices: Vec<(DeviceId, Option<Enrolment>)>, due: Vec<(DeviceId, Due)>) {
        self.inherited.extend(due);
        for (id, device) in devices {
            let Some(device) = device.filter(Enrolment::is_pulled) else {
                self.devices.remove(&id);
                self.schedule.remove(id);
                continue;
            };
            match self.devices.get_mut(&id) {
                Some(scheduled) if scheduled.device.address == device.address => scheduled.device = device.into(),
                _ => {
                    self.devices.insert(
                        id,
                        ScheduledDevice {
                            device: device.into(),
                            resolved: None,
                            known_until: Instant::ZERO,
                            fallback: FallbackState::default(),
                            busy: false,
                            has_missed_turn: false,
                        },
                    );
                    self.joining.push(id);
                }
            }
        }
    }

    /// Call it after the last piece of a change.
    pub(super) fn schedule_new_devices(&mut self, now: Instant) {
        if !self.joining.is_empty() {
            let mut joining = std::mem::take(&mut self.joining);
            joining.retain(|id| self.devices.contains_key(id));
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
            let Some(scheduled) = self.devices.get_mut(&id) else { continue };
            // Earning a new pass costs the verifier several times as much as renewing one. Under overload, devices with
            // no pass are skipped, since asking them would make other passes lapse.
            if self.schedule.is_too_slow() && scheduled.known_until <= now.instant {
                self.overload.skipped += 1;
                continue;
            }
            scheduled.has_missed_turn = std::mem::replace(&mut scheduled.busy, true);
            if scheduled.has_missed_turn {
                continue;
            }
            match scheduled.resolved.as_deref() {
                Some(&peer) => self.challenge(now, endpoint, id, peer),
                None => self.lookups.extend(scheduled.device.address.clone().map(|address| (id, address))),
            }
        }
        if limit > 0 {
            self.overload.observe(now.instant, self.schedule.slipped());
        }
    }

    /// An address to look up. The result goes to [`Self::resolved_address`].
    pub(super) fn poll_lookup(&mut self) -> Option<(DeviceId, Uri)> {
        self.lookups.pop_front()
    }

    pub(super) fn resolved_address(
        &mut self,
        now: Moment,
        endpoint: &mut Endpoint,
        (id, address): (DeviceId, Uri),
        peer: std::io::Result<Peer>,
    ) {
        let is_current = |scheduled: &&mut ScheduledDevice| scheduled.device.address.as_ref() == Some(&address);
        let Some(scheduled) = self.devices.get_mut(&id).filter(is_current) else { return };
        match peer {
            Ok(peer) => {
                scheduled.resolved = address.literal().is_none().then(|| peer.into());
                self.challenge(now, endpoint, id, peer);
            }
            Err(error) => {
                let (device, fallback) = (scheduled.device.clone(), scheduled.fallback);
                let challenge =
                    InFlightChallenge { id, device, peer: None, fallback, nonce: Nonce::default(), asked_at: now.time };
                self.end(now, challenge, Err(pull::unresolved(&address, &error)));
            }
        }
    }

    fn challenge(&mut self, now: Moment, endpoint: &mut Endpoint, id: DeviceId, peer: Peer) {
        let Some(ScheduledDevice { device, fallback, .. }) = self.devices.get(&id) else { return };
        let Some(target) = Target::of(device, now.time) else { return };
        let nonce = self.nonce_key.make(&mut self.rng);
        let exchange = endpoint.request(now.instant, peer, target.request(*fallback, &nonce), self.timeout);
        let challenge = InFlightChallenge {
            id,
            device: device.clone(),
            peer: Some(peer),
            fallback: *fallback,
            nonce,
            asked_at: now.time,
        };
        self.in_flight.insert(exchange, challenge);
    }

    /// Takes the end of an exchange. Its nonce is gone with it, so no second token can use it.
    pub(super) fn handle_response(
        &mut self,
        now: Moment,
        endpoint: &mut Endpoint,
        exchange: ExchangeId,
        outcome: Result<Response, Failure>,
    ) {
        let Some(challenge) = self.in_flight.remove(&exchange) else { return };
        let is_current = |scheduled: &&mut ScheduledDevice| scheduled.device.address == challenge.device.address;
        let (Some(scheduled), Some(address)) =
            (self.devices.get_mut(&challenge.id).filter(is_current), &challenge.device.address)
        else {
            return;
        };
        match pull::interpret(address, challenge.fallback, outcome, || challenge.device.psks(now.time)[1].is_some()) {
            Step::Done(answer) => self.end(now, challenge, answer),
            Step::Repeat(fallback) => {
                scheduled.fallback = fallback;
                if let Some(peer) = challenge.peer {
                    self.challenge(now, endpoint, challenge.id, peer);
                }
            }
        }
    }

    fn end(&mut self, now: Moment, InFlightChallenge { id, nonce, asked_at, .. }: InFlightChallenge, answer: Answer) {
        let Some(scheduled) = self.devices.get_mut(&id) else { return };
        scheduled.busy = false;
        scheduled.fallback = scheduled.fallback.for_next_round();
        if std::mem::take(&mut scheduled.has_missed_turn) {
            self.schedule.add_turn(now.instant, id);
        }
        match answer {
            Ok(_) => scheduled.known_until = now.instant + self.pass_lifetime,
            Err(_) => {
                scheduled.resolved = None;
                scheduled.fallback = FallbackState::default();
            }
        }
        self.ended.push(Submission::scheduled(id, scheduled.device.clone(), nonce, asked_at, now.time, answer));
    }

    /// The rounds that have ended since the last call.
    pub(super) fn take_ended(&mut self) -> Vec<Submission> {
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
        let mut challenger = Challenger::new(interval, interval, NonceKey::new(b"secret"), [1; 32]);
        let device = crate::testing::Board::new(1).device().with_address("coap://127.0.0.1".parse().unwrap()).0;
        challenger.update((1..=400).map(|id| (DeviceId(id), Some(device.clone()))).collect(), Vec::new());
        challenger.schedule_new_devices(Instant::ZERO);
        let (mut endpoint, mut free) = (Endpoint::new(Config::default(), [2; 32]), Instant::ZERO);
        let mut renewed = HashMap::new();
        while free < Instant::ZERO + 30 * interval {
            let now = Moment { instant: challenger.next_due().unwrap().max(free), time: Time::default() };
            challenger.start_due(now, &mut endpoint, 1);
            free = now.instant;
            let Some(lookup) = challenger.poll_lookup() else { continue };
            let (id, peer) = (lookup.0, Peer::new(lookup.1.literal().unwrap()));
            challenger.resolved_address(now, &mut endpoint, lookup, Ok(peer));
            let (exchange, answer) = (*challenger.in_flight.keys().next().unwrap(), Response::new(Code::CONTENT));
            challenger.handle_response(now, &mut endpoint, exchange, Ok(answer.with_payload(b"token".to_vec())));
            let gap = renewed.insert(id, now.instant).map(|last| now.instant - last);
            assert!(gap.is_none_or(|gap| gap < pass_lifetime(None, interval)), "{gap:?}");
            free = free + if gap.is_some() { ms(50) } else { ms(200) };
        }
        assert_eq!(renewed.len(), 400);
    }
}
