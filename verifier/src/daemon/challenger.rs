//! Challenges devices as they fall due. It does no I/O: it is given the time and an endpoint.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use avow_appraisal::nonce::{Nonce, NonceKey};
use avow_appraisal::time::Time;
use avow_transport::{Endpoint, ExchangeId, Failure, Instant, Peer, Response, Uri};
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::overload::{OverloadMonitor, Progress};
use super::schedule::{Outcome, Schedule};
use super::throttle::{Backlog, Room, Throttle};
use super::writer::Update;
use crate::clock::Moment;
use crate::coap::fallback::{Preference, PskOptions};
use crate::coap::pull;
use crate::coap::pull::{Round, Step, Target};
use crate::config::{Config, default_round_timeout};
use crate::metrics::ScheduleGauges;
use crate::model::{Answer, DeviceId, Enrolment, ModelLinks};
use crate::pipeline::Submission;
use crate::state::LastRound;
use crate::store::Shard;

/// How soon to look again whether the backlog has shrunk.
const BACKLOG_POLL: Duration = Duration::from_millis(2);

/// An endpoint, and what only the owner of its sockets knows.
pub(super) trait Transport {
    fn endpoint(&mut self) -> &mut Endpoint;
    /// The peer to send challenges for `address` to.
    fn peer(&mut self, address: SocketAddr) -> std::io::Result<Peer>;
    /// Whether the peer wrote to an address that the operator chose to serve on.
    fn is_served(&self, peer: Peer) -> bool;
}

/// A device whose address has a name in it.
#[derive(Clone)]
pub(super) struct Lookup {
    pub(super) id: DeviceId,
    pub(super) address: Uri,
    pub(super) kind: LookupKind,
}

/// Look-ups of one kind must not wait for those of another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum LookupKind {
    /// The device has a pass to lose.
    ForPass,
    /// The last one has failed, so this one is likely to be slow.
    Retry,
    Other,
}

struct ScheduledDevice {
    device: Arc<Enrolment>,
    /// What the name in its address stands for.
    resolved: Option<Box<SocketAddr>>,
    preference: Preference,
    is_looking_up: bool,
    has_failed_lookup: bool,
    /// Whether a round has begun that needs the look-up's result.
    awaits_address: bool,
}

struct InFlightChallenge {
    id: DeviceId,
    device: Arc<Enrolment>,
    round: Round,
    nonce: Nonce,
    asked: Moment,
}

pub(super) struct Challenger {
    /// The wall time at [`Instant::ZERO`]. The schedule's clock runs on from it, and does not follow the wall clock's jumps.
    origin: Time,
    interval: Duration,
    timeout: Option<Duration>,
    links: ModelLinks,
    schedule: Schedule<ScheduledDevice>,
    throttle: Throttle,
    overload: OverloadMonitor,
    nonce_key: NonceKey,
    rng: StdRng,
    /// The devices whose latest evidence may have been lost, until the last piece of the change has come.
    orphaned: Vec<DeviceId>,
    lease: Duration,
    in_flight: HashMap<ExchangeId, InFlightChallenge>,
    lookups: Vec<Lookup>,
    ended: Vec<Submission>,
    ended_in_all: u64,
}

impl Challenger {
    pub(super) fn new(now: Moment, config: &Config, workers: usize, nonce_key: NonceKey, seed: [u8; 32]) -> Self {
        Self {
            origin: now.time.back(now.instant - Instant::ZERO),
            interval: config.interval(),
            timeout: config.timeout,
            links: config.links.clone(),
            schedule: Schedule::new(config.interval()),
            throttle: Throttle::new(config.interval(), workers),
            overload: OverloadMonitor::new(config.interval()),
            nonce_key,
            rng: StdRng::from_seed(seed),
            orphaned: Vec::new(),
            lease: config.lease(),
            in_flight: HashMap::new(),
            lookups: Vec::new(),
            ended: Vec::new(),
            ended_in_all: 0,
        }
    }

    fn schedule_time(&self, instant: Instant) -> Time {
        self.origin + (instant - Instant::ZERO)
    }

    /// Takes what the writer has found.
    pub(super) fn update(&mut self, now: Moment, update: Update) {
        let at = self.schedule_time(now.instant);
        if !update.released.is_empty() {
            self.schedule.remove_where(|id, scheduled| update.released.contains(&Shard::of(id, &scheduled.device)));
        }
        for id in update.failed {
            self.schedule.note_failure(id);
            // Its name may have moved, so that another device has answered.
            self.refresh_address(at, id);
        }
        let shifted = |time: Time| Time(time.0 + at.0 - now.time.0);
        for (id, device) in update.devices {
            let last = update.last_rounds.get(&id).map(|last| LastRound {
                asked_at: shifted(last.asked_at),
                expires_at: shifted(last.expires_at),
                ..*last
            });
            self.update_device(at, id, device, last);
        }
        self.orphaned.extend(update.orphaned);
        if update.is_last {
            self.schedule.start_added(at);
            if !self.orphaned.is_empty() {
                self.schedule.hasten(at, &std::mem::take(&mut self.orphaned), self.lease);
            }
        }
    }

    fn update_device(&mut self, at: Time, id: DeviceId, device: Option<Enrolment>, last: Option<LastRound>) {
        let Some(device) = device.filter(Enrolment::is_pulled) else { return self.schedule.remove(id) };
        // No round needs the labels, and a large fleet's take megabytes.
        let device = Enrolment { labels: Default::default(), ..device };
        if let Some(scheduled) = self.schedule.get_mut(id)
            && (&scheduled.device.address, scheduled.device.every) == (&device.address, device.every)
        {
            let has_new_keys = (&scheduled.device.key, &scheduled.device.psk) != (&device.key, &device.psk);
            scheduled.device = device.into();
            // The stored evidence may stop counting before the device's next slot.
            if has_new_keys {
                self.schedule.ask_by(at, id);
            }
            return;
        }
        let interval = device.own_interval().unwrap_or(self.interval);
        let scheduled = ScheduledDevice {
            device: device.into(),
            resolved: None,
            preference: Preference::default(),
            is_looking_up: false,
            has_failed_lookup: false,
            awaits_address: false,
        };
        self.schedule.add(id, scheduled, interval, last);
    }

    /// When to call [`Self::start_due`] again.
    pub(super) fn next_due(&self, now: Instant) -> Option<Instant> {
        let instant = |time: Time| Instant::ZERO + (time.max(self.throttle.next_start()) - self.origin);
        let any = instant(self.schedule.next_due(false)?);
        let with_room = any.max(now + BACKLOG_POLL);
        Some(match self.throttle.room() {
            Room::Any => any,
            Room::RenewalsOnly => self.schedule.next_due(true).map_or(with_room, |due| instant(due).min(with_room)),
            Room::None => with_room,
        })
    }

    pub(super) fn gauges(&self, now: Instant) -> ScheduleGauges {
        ScheduleGauges {
            lag: self.schedule.lag(self.schedule_time(now)),
            slipped: self.overload.slipped(),
            overload: self.overload.overload(),
        }
    }

    /// Starts up to `limit` rounds, as far as the backlog leaves room.
    pub(super) fn start_due(&mut self, now: Moment, transport: &mut impl Transport, limit: usize, backlog: Backlog) {
        let (at, demand, mut started) = (self.schedule_time(now.instant), self.schedule.demand(), 0);
        let backlog = Backlog { appraising: backlog.appraising + self.ended.len(), ..backlog };
        self.throttle.measure(at, backlog, self.ended_in_all, self.schedule.len(), demand);
        while started < limit
            && self.throttle.room() != Room::None
            && self.throttle.next_start() <= at
            && let Some(id) =
                self.schedule.pop(at, self.overload.behind_for(), self.throttle.room() == Room::RenewalsOnly)
        {
            self.throttle.count_start(at);
            started += 1;
            self.challenge(now, transport, id, None);
        }
        let progress = if self.schedule.next_due(false).is_some_and(|due| due <= at) {
            Progress::Behind
        } else if self.schedule.has_waiting() {
            Progress::Paced
        } else {
            Progress::CaughtUp
        };
        self.overload.observe(at, started, progress, demand);
    }

    /// `round` is None unless the round has begun with another request.
    fn challenge(&mut self, now: Moment, transport: &mut impl Transport, id: DeviceId, round: Option<Round>) {
        let at = self.schedule_time(now.instant);
        let Some(scheduled) = self.schedule.get_mut(id) else { return };
        let (device, round) = (scheduled.device.clone(), round.unwrap_or_else(|| Round::new(scheduled.preference)));
        let Some(target) = Target::of(&device, &self.links, now.time) else { return };
        let Some(address) = target.address.literal().or(scheduled.resolved.as_deref().copied()) else {
            scheduled.awaits_address = true;
            return self.look_up(at, id);
        };
        let peer = match transport.peer(address) {
            Ok(peer) => peer,
            Err(error) => return self.end(now, id, None, Err(pull::unresolved(target.address, &error))),
        };
        let nonce = self.nonce_key.make(&mut self.rng);
        let timeout = self.timeout.unwrap_or(default_round_timeout(device.own_interval().unwrap_or(self.interval)));
        let exchange = transport.endpoint().request(now.instant, peer, target.request(&round, &nonce), timeout);
        self.in_flight.insert(exchange, InFlightChallenge { id, device, round, nonce, asked: now });
    }

    fn look_up(&mut self, at: Time, id: DeviceId) {
        let has_pass = self.schedule.has_pass(id, at);
        let Some(scheduled) = self.schedule.get_mut(id).filter(|scheduled| !scheduled.is_looking_up) else { return };
        let kind = match (scheduled.has_failed_lookup, has_pass) {
            (true, _) => LookupKind::Retry,
            (false, true) => LookupKind::ForPass,
            (false, false) => LookupKind::Other,
        };
        scheduled.is_looking_up = true;
        self.lookups.extend(scheduled.device.address.clone().map(|address| Lookup { id, address, kind }));
    }

    /// Looks a name up again. Until that is done, the device is asked where it was.
    fn refresh_address(&mut self, at: Time, id: DeviceId) {
        if self.schedule.get_mut(id).is_some_and(|scheduled| scheduled.resolved.is_some()) {
            self.look_up(at, id);
        }
    }

    /// The names to look up. Each result goes to [`Self::resolved_address`].
    pub(super) fn take_lookups(&mut self) -> Vec<Lookup> {
        std::mem::take(&mut self.lookups)
    }

    pub(super) fn resolved_address(
        &mut self,
        now: Moment,
        transport: &mut impl Transport,
        Lookup { id, address, .. }: Lookup,
        found: std::io::Result<SocketAddr>,
    ) {
        let has_pass = self.schedule.has_pass(id, self.schedule_time(now.instant));
        let is_current = |scheduled: &&mut ScheduledDevice| scheduled.device.address.as_ref() == Some(&address);
        let Some(scheduled) = self.schedule.get_mut(id).filter(is_current) else { return };
        scheduled.is_looking_up = false;
        scheduled.has_failed_lookup = found.is_err();
        let awaits_address = std::mem::take(&mut scheduled.awaits_address);
        match found {
            Ok(found) => {
                scheduled.resolved = Some(found.into());
                if awaits_address {
                    self.challenge(now, transport, id, None);
                }
            }
            Err(error) if awaits_address => self.end(now, id, None, Err(pull::unresolved(&address, &error))),
            // A resolver that is down must not cost a pass.
            Err(_) if has_pass => {}
            Err(_) => scheduled.resolved = None,
        }
    }

    /// Takes the end of an exchange. Its nonce is gone with it, so no second token can use it.
    pub(super) fn handle_response(
        &mut self,
        now: Moment,
        transport: &mut impl Transport,
        exchange: ExchangeId,
        outcome: Result<Response, Failure>,
    ) {
        let Some(challenge) = self.in_flight.remove(&exchange) else { return };
        let is_current = |scheduled: &&mut ScheduledDevice| scheduled.device.address == challenge.device.address;
        let (Some(scheduled), Some(address)) =
            (self.schedule.get_mut(challenge.id).filter(is_current), &challenge.device.address)
        else {
            return;
        };
        let psk_options = || {
            let target = Target::of(&challenge.device, &self.links, now.time);
            target.map_or_else(PskOptions::default, |target| target.psk_options())
        };
        match challenge.round.interpret(address, outcome, transport.endpoint().handshake_error(), psk_options) {
            Step::Done(answer, preference) => {
                scheduled.preference = preference;
                self.end(now, challenge.id, Some((challenge.nonce, challenge.asked)), answer);
            }
            Step::Repeat(round) => self.challenge(now, transport, challenge.id, Some(round)),
        }
    }

    /// `sent` is the nonce and its time, unless no challenge could be sent.
    fn end(&mut self, now: Moment, id: DeviceId, sent: Option<(Nonce, Moment)>, answer: Answer) {
        let (nonce, asked) = sent.unwrap_or((Nonce::default(), now));
        let at = self.schedule_time(now.instant);
        let outcome = if answer.is_ok() { Outcome::Token } else { Outcome::NoToken };
        self.schedule.finish(at, id, self.schedule_time(asked.instant), outcome);
        let Some(scheduled) = self.schedule.get_mut(id) else { return };
        self.ended.push(Submission::scheduled(id, scheduled.device.clone(), nonce, asked.time, now.time, answer));
        self.ended_in_all += 1;
        if outcome == Outcome::NoToken {
            self.refresh_address(at, id);
        }
    }

    /// The rounds that have ended since the last call.
    pub(super) fn take_ended(&mut self) -> Vec<Submission> {
        std::mem::take(&mut self.ended)
    }
}
