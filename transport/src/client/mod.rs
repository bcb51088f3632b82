//! The client's message layer: one exchange at a time for each peer, retransmission, and matching of responses.

mod peers;
mod transfer;

use alloc::boxed::Box;
use alloc::collections::{BTreeSet, VecDeque};
use alloc::vec::Vec;
use core::num::NonZeroU64;
use core::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use self::peers::{MAX_RTO, Peers};
use self::transfer::Transfer;
use crate::config::{EXCHANGE_LIFETIME, MAX_RETRANSMIT, jittered};
use crate::table::{Map, Table, keyed_hasher};
use crate::wire::{Message, Type};
use crate::{Code, Config, Failure, Instant, Peer, Request, Response, Transmit};

/// Names a request that was sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ExchangeId(NonZeroU64);

struct Exchange {
    peer: Peer,
    transfer: Transfer,
    timeout: Duration,
    /// When the exchange times out. It is set when the exchange becomes its peer's active one.
    deadline: Instant,
    /// This exchange's entry in `timers`.
    timer: Option<Instant>,
    outstanding: Option<OutstandingMessage>,
    #[cfg(feature = "dtls")]
    restarts: u8,
}

/// The message that awaits its acknowledgement or response.
struct OutstandingMessage {
    message_id: u16,
    token: [u8; 8],
    /// The bytes to retransmit. Empty if the message is acknowledged or non-confirmable.
    datagram: Vec<u8>,
    sent: Instant,
    wait: Duration,
    retransmissions: u8,
}

pub(crate) struct Client {
    config: Config,
    rng: StdRng,
    peers: Peers,
    exchanges: Map<ExchangeId, Box<Exchange>>,
    /// The exchanges that wait for their peer's active one to end.
    queues: Map<Peer, VecDeque<ExchangeId>>,
    timers: BTreeSet<(Instant, ExchangeId)>,
    /// Separate responses that were acknowledged, so that a copy is acknowledged again and not reset.
    acknowledged: Table<(Peer, u16), ()>,
    next_exchange: NonZeroU64,
    pub(crate) retransmissions: u64,
    pub(crate) finished: VecDeque<(ExchangeId, Peer, Result<Response, Failure>)>,
    pub(crate) outgoing: VecDeque<Transmit>,
}

impl Client {
    pub(crate) fn new(config: Config, seed: [u8; 32]) -> Self {
        let mut rng = StdRng::from_seed(seed);
        Self {
            config,
            peers: Peers::new(&mut rng),
            exchanges: Map::with_hasher(keyed_hasher(&mut rng)),
            queues: Map::with_hasher(keyed_hasher(&mut rng)),
            timers: BTreeSet::new(),
            acknowledged: Table::new(config.remembered_replies, EXCHANGE_LIFETIME, &mut rng),
            next_exchange: NonZeroU64::MIN,
            retransmissions: 0,
            finished: VecDeque::new(),
            outgoing: VecDeque::new(),
            rng,
        }
    }

    pub(crate) fn request(&mut self, now: Instant, peer: Peer, request: Request, timeout: Duration) -> ExchangeId {
        let id = ExchangeId(self.next_exchange);
        self.next_exchange = self.next_exchange.saturating_add(1);
        if request.lacks_key() {
            self.finished.push_back((id, peer, Err(Failure::NoKey)));
            return id;
        }
        let transfer = Transfer::new(request, &self.config);
        self.exchanges.insert(
            id,
            Box::new(Exchange {
                peer,
                transfer,
                timeout,
                deadline: now,
                timer: None,
                outstanding: None,
                #[cfg(feature = "dtls")]
                restarts: 0,
            }),
        );
        if self.peers.activate(now, peer, id, &mut self.rng) {
            self.start(now, id);
        } else {
            self.queues.entry(peer).or_default().push_back(id);
        }
        id
    }

    fn start(&mut self, now: Instant, id: ExchangeId) {
        if let Some(exchange) = self.exchanges.get_mut(&id) {
            exchange.deadline = now + exchange.timeout;
            self.send_next(now, id);
        }
    }

    fn send_next(&mut self, now: Instant, id: ExchangeId) {
        let Some(exchange) = self.exchanges.get_mut(&id) else { return };
        let (message_id, rto) = match self.peers.next_message(now, exchange.peer, &mut self.rng) {
            Ok(next) => next,
            Err(ids_free_again) => {
                exchange.outstanding = None;
                return self.set_timer(id, ids_free_again);
            }
        };
        let token: [u8; 8] = self.rng.random();
        let (kind, message) = exchange.transfer.next_message();
        let is_ping = message.code() == Code::EMPTY;
        let datagram = message.encode(kind, message_id, if is_ping { &[] } else { &token });
        let mut least_wait = rto.max(self.config.ack_timeout);
        if exchange.transfer.is_refetching() {
            // Another early retransmission would change the answer again. The first try has shown how long it takes.
            let taken = exchange.timeout.saturating_sub(exchange.deadline - now);
            least_wait = least_wait.max(taken.min(MAX_RTO));
        }
        let wait = jittered(least_wait, &mut self.rng);
        let (kept, wake) =
            if kind == Type::Confirmable { (datagram.clone(), now + wait) } else { (Vec::new(), exchange.deadline) };
        exchange.outstanding =
            Some(OutstandingMessage { message_id, token, datagram: kept, sent: now, wait, retransmissions: 0 });
        self.outgoing.push_back(Transmit { peer: exchange.peer, datagram });
        self.set_timer(id, wake);
    }

    fn set_timer(&mut self, id: ExchangeId, at: Instant) {
        let Some(exchange) = self.exchanges.get_mut(&id) else { return };
        let at = at.min(exchange.deadline);
        if let Some(old) = exchange.timer.replace(at) {
            self.timers.remove(&(old, id));
        }
        self.timers.insert((at, id));
    }

    fn finish(&mut self, now: Instant, id: ExchangeId, outcome: Result<Response, Failure>) {
        let Some(exchange) = self.exchanges.remove(&id) else { return };
        if let Some(at) = exchange.timer {
            self.timers.remove(&(at, id));
        }
        self.finished.push_back((id, exchange.peer, outcome));
        let next = self.queues.get_mut(&exchange.peer).and_then(VecDeque::pop_front);
        self.peers.replace_active(exchange.peer, next);
        if let Some(next) = next {
            if self.queues[&exchange.peer].is_empty() {
                self.queues.remove(&exchange.peer);
            }
            self.start(now, next);
        }
    }

    /// Takes a message that belongs to one of our exchanges, and hands any other back.
    pub(crate) fn handle(&mut self, now: Instant, peer: Peer, message: Message) -> Option<Message> {
        let (kind, code) = (message.kind(), message.code());
        let id = self.peers.active_exchange(peer);
        let outstanding = id.and_then(|id| self.exchanges.get_mut(&id)?.outstanding.as_mut());
        let (Some(id), Some(outstanding)) = (id, outstanding) else { return self.handle_unmatched(now, peer, message) };
        let answers = code.is_response() && message.token() == outstanding.token;
        let acknowledges = message.id() == outstanding.message_id
            && (kind == Type::Acknowledgement && (answers || code == Code::EMPTY)
                || kind == Type::Reset && code == Code::EMPTY);
        let separate = answers && matches!(kind, Type::Confirmable | Type::NonConfirmable);
        if !acknowledges && !separate {
            return self.handle_unmatched(now, peer, message);
        }
        if acknowledges && !outstanding.datagram.is_empty() {
            self.peers.observe(peer, now - outstanding.sent, outstanding.retransmissions);
        }
        outstanding.datagram = Vec::new();
        let understood = !message.has_bad_critical_option();
        if kind == Type::Confirmable {
            let reply = if understood { Type::Acknowledgement } else { Type::Reset };
            self.outgoing.push_back(Transmit { peer, datagram: Message::empty(reply, message.id()) });
            if understood {
                self.acknowledged.insert(now, (peer, message.id()), ());
            }
        }
        if kind == Type::Reset {
            self.finish(now, id, Err(Failure::Reset));
        } else if !understood {
            self.finish(now, id, Err(Failure::Protocol("the answer has an unknown critical option")));
        } else if answers {
            match self.exchanges.get_mut(&id)?.transfer.advance(message).transpose() {
                Some(outcome) => self.finish(now, id, outcome),
                None => self.send_next(now, id),
            }
        }
        None
    }

    fn handle_unmatched(&mut self, now: Instant, peer: Peer, message: Message) -> Option<Message> {
        let is_duplicate = message.kind() == Type::Confirmable
            && message.code().is_response()
            && self.acknowledged.get(now, &(peer, message.id())).is_some();
        if !is_duplicate {
            return Some(message);
        }
        self.outgoing.push_back(Transmit { peer, datagram: Message::empty(Type::Acknowledgement, message.id()) });
        None
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant) {
        while let Some(&(_, id)) = self.timers.first().filter(|(at, _)| *at <= now) {
            self.timers.pop_first();
            let Some(exchange) = self.exchanges.get_mut(&id) else { continue };
            let deadline = exchange.deadline;
            match &mut exchange.outstanding {
                _ if now >= deadline => self.finish(now, id, Err(Failure::TimedOut)),
                None => self.send_next(now, id),
                Some(outstanding) if outstanding.datagram.is_empty() => self.set_timer(id, deadline),
                Some(outstanding) if outstanding.retransmissions == MAX_RETRANSMIT => {
                    self.finish(now, id, Err(Failure::TimedOut))
                }
                Some(outstanding) => {
                    outstanding.retransmissions += 1;
                    outstanding.wait *= 2;
                    self.retransmissions += 1;
                    self.outgoing.push_back(Transmit { peer: exchange.peer, datagram: outstanding.datagram.clone() });
                    let wake = now + outstanding.wait;
                    self.set_timer(id, wake);
                }
            }
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.timers.first().map(|(at, _)| *at)
    }
}

/// What DTLS needs of a peer's active exchange.
#[cfg(feature = "dtls")]
impl Client {
    pub(crate) fn request_to(&self, peer: Peer) -> Option<&Request> {
        Some(&self.exchanges.get(&self.peers.active_exchange(peer)?)?.transfer.request)
    }

    /// Restarts the exchange, since a message counts only in its own session. The deadline stays.
    pub(crate) fn restart(&mut self, now: Instant, peer: Peer) {
        let Some(id) = self.peers.active_exchange(peer) else { return };
        let Some(exchange) = self.exchanges.get_mut(&id) else { return };
        exchange.restarts += 1;
        if exchange.restarts > MAX_RETRANSMIT {
            // A peer that makes sessions and ignores the request in each of them is as good as silent.
            let was_ignored =
                exchange.outstanding.as_ref().is_some_and(|sent| sent.retransmissions >= MAX_RETRANSMIT - 1);
            let failure = if was_ignored {
                Failure::TimedOut
            } else {
                Failure::Protocol("the peer loses each DTLS session at once")
            };
            return self.finish(now, id, Err(failure));
        }
        exchange.transfer.restart();
        self.send_next(now, id);
    }

    /// Returns the exchange that it has ended.
    pub(crate) fn fail(&mut self, now: Instant, peer: Peer, failure: Failure) -> Option<ExchangeId> {
        let id = self.peers.active_exchange(peer)?;
        self.finish(now, id, Err(failure));
        Some(id)
    }
}
