//! The client's message layer: one exchange at a time for each peer, retransmission, and matching of responses.

mod peers;
mod transfer;

use alloc::boxed::Box;
use alloc::collections::{BTreeSet, VecDeque};
use alloc::vec::Vec;
use core::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use self::peers::Peers;
use self::transfer::Transfer;
use crate::config::{EXCHANGE_LIFETIME, MAX_RETRANSMIT, jittered};
use crate::table::{Map, Table, keyed};
use crate::wire::{Message, Type};
use crate::{Code, Config, Instant, Peer, Request, Response, Transmit};

/// Names a request that was sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ExchangeId(u64);

/// Why a request got no response.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Failure {
    /// Nothing came in time.
    #[error("no answer in time")]
    TimedOut,
    /// The peer rejected the message.
    #[error("the peer answered with a CoAP Reset")]
    Reset,
    /// The body is longer than the endpoint takes.
    #[error("the answer is too large")]
    TooLarge,
    /// The request is for a `coaps://` address, and has no key.
    #[error("coaps:// needs a pre-shared key")]
    NoKey,
    /// The peer ended the DTLS handshake when it checked our key.
    #[error("the DTLS handshake was refused: the pre-shared key is wrong, or its identity is unknown there")]
    KeyRefused,
    /// The peer began the DTLS handshake, and fell silent when it came to the key. Many do so when it is wrong.
    #[error("the DTLS handshake got no further than the check of the key: the pre-shared key is probably wrong")]
    KeyUnanswered,
    /// The DTLS handshake failed in some other way.
    #[error("the DTLS handshake failed; the peer needs DTLS 1.2, TLS_PSK_WITH_AES_128_CCM_8 and RFC 7627")]
    Handshake,
    /// The peer broke the protocol in this way.
    #[error("{0}")]
    Protocol(&'static str),
}

struct Exchange {
    peer: Peer,
    transfer: Transfer,
    timeout: Duration,
    /// Set when the exchange gets its turn.
    give_up: Instant,
    /// This exchange's entry in `timers`.
    timer: Option<Instant>,
    flight: Option<Flight>,
    #[cfg(feature = "dtls")]
    fresh_starts: u8,
}

/// The message that is out.
struct Flight {
    message_id: u16,
    token: [u8; 8],
    /// Empty once it needs no repeating.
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
    /// Each busy peer's exchanges. The first has the turn (NSTART is 1).
    queues: Map<Peer, VecDeque<ExchangeId>>,
    timers: BTreeSet<(Instant, ExchangeId)>,
    /// Separate responses that were acknowledged, so that a copy is acknowledged again and not reset.
    acknowledged: Table<(Peer, u16), ()>,
    next_exchange: u64,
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
            exchanges: Map::with_hasher(keyed(&mut rng)),
            queues: Map::with_hasher(keyed(&mut rng)),
            timers: BTreeSet::new(),
            acknowledged: Table::new(config.remembered_replies, EXCHANGE_LIFETIME, &mut rng),
            next_exchange: 0,
            retransmissions: 0,
            finished: VecDeque::new(),
            outgoing: VecDeque::new(),
            rng,
        }
    }

    pub(crate) fn request(&mut self, now: Instant, peer: Peer, request: Request, timeout: Duration) -> ExchangeId {
        self.next_exchange += 1;
        let id = ExchangeId(self.next_exchange);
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
                give_up: now,
                timer: None,
                flight: None,
                #[cfg(feature = "dtls")]
                fresh_starts: 0,
            }),
        );
        let queue = self.queues.entry(peer).or_default();
        queue.push_back(id);
        if queue.len() == 1 {
            self.start(now, id);
        }
        id
    }

    fn turn_of(&self, peer: Peer) -> Option<ExchangeId> {
        self.queues.get(&peer)?.front().copied()
    }

    fn start(&mut self, now: Instant, id: ExchangeId) {
        if let Some(exchange) = self.exchanges.get_mut(&id) {
            exchange.give_up = now + exchange.timeout;
            self.send_next(now, id);
        }
    }

    fn send_next(&mut self, now: Instant, id: ExchangeId) {
        let Some(exchange) = self.exchanges.get_mut(&id) else { return };
        let (message_id, patience) = match self.peers.next_message(now, exchange.peer, &mut self.rng) {
            Ok(next) => next,
            Err(ids_free_again) => {
                exchange.flight = None;
                return self.set_timer(id, ids_free_again);
            }
        };
        let token: [u8; 8] = self.rng.random();
        let (kind, message) = exchange.transfer.next_message();
        let is_ping = message.code() == Code::EMPTY;
        let datagram = message.encode(kind, message_id, if is_ping { &[] } else { &token });
        let wait = jittered(patience.max(self.config.ack_timeout), &mut self.rng);
        let (kept, wake) =
            if kind == Type::Confirmable { (datagram.clone(), now + wait) } else { (Vec::new(), exchange.give_up) };
        exchange.flight = Some(Flight { message_id, token, datagram: kept, sent: now, wait, retransmissions: 0 });
        self.outgoing.push_back(Transmit { peer: exchange.peer, datagram });
        self.set_timer(id, wake);
    }

    fn set_timer(&mut self, id: ExchangeId, at: Instant) {
        let Some(exchange) = self.exchanges.get_mut(&id) else { return };
        let at = at.min(exchange.give_up);
        if let Some(old) = exchange.timer.replace(at) {
            self.timers.remove(&(old, id));
        }
        self.timers.insert((at, id));
    }

    fn finish(&mut self, now: Instant, id: ExchangeId, outcome: Result<Response, Failure>) {
        let Some(exchange) = self.exchanges.remove(&id) else { return };
        exchange.timer.map(|at| self.timers.remove(&(at, id)));
        self.finished.push_back((id, exchange.peer, outcome));
        let Some(queue) = self.queues.get_mut(&exchange.peer) else { return };
        queue.pop_front();
        match queue.front().copied() {
            Some(next) => self.start(now, next),
            None => drop(self.queues.remove(&exchange.peer)),
        }
    }

    /// Takes a message that belongs to one of our exchanges, and hands any other back.
    pub(crate) fn handle(&mut self, now: Instant, peer: Peer, message: Message) -> Option<Message> {
        let (kind, code) = (message.kind(), message.code());
        let id = self.turn_of(peer);
        let flight = id.and_then(|id| self.exchanges.get_mut(&id)?.flight.as_mut());
        let (Some(id), Some(flight)) = (id, flight) else { return self.handle_stray(now, peer, message) };
        let answers = code.is_response() && message.token() == flight.token;
        let acknowledges = message.id() == flight.message_id
            && (kind == Type::Acknowledgement && (answers || code == Code::EMPTY)
                || kind == Type::Reset && code == Code::EMPTY);
        let separate = answers && matches!(kind, Type::Confirmable | Type::NonConfirmable);
        if !acknowledges && !separate {
            return self.handle_stray(now, peer, message);
        }
        if acknowledges && !flight.datagram.is_empty() {
            self.peers.observe(peer, now - flight.sent, flight.retransmissions);
        }
        flight.datagram = Vec::new();
        let understood = !message.has_bad_critical_option();
        if kind == Type::Confirmable {
            let reply = if understood { Type::Acknowledgement } else { Type::Reset };
            self.outgoing.push_back(Transmit { peer, datagram: Message::empty(reply, message.id()) });
            understood.then(|| self.acknowledged.insert(now, (peer, message.id()), ()));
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

    fn handle_stray(&mut self, now: Instant, peer: Peer, message: Message) -> Option<Message> {
        let is_copy = message.kind() == Type::Confirmable
            && message.code().is_response()
            && self.acknowledged.get(now, &(peer, message.id())).is_some();
        if !is_copy {
            return Some(message);
        }
        self.outgoing.push_back(Transmit { peer, datagram: Message::empty(Type::Acknowledgement, message.id()) });
        None
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant) {
        while let Some(&(_, id)) = self.timers.first().filter(|(at, _)| *at <= now) {
            self.timers.pop_first();
            let Some(exchange) = self.exchanges.get_mut(&id) else { continue };
            let give_up = exchange.give_up;
            match &mut exchange.flight {
                _ if now >= give_up => self.finish(now, id, Err(Failure::TimedOut)),
                None => self.send_next(now, id),
                Some(flight) if flight.datagram.is_empty() => self.set_timer(id, give_up),
                Some(flight) if flight.retransmissions == MAX_RETRANSMIT => {
                    self.finish(now, id, Err(Failure::TimedOut))
                }
                Some(flight) => {
                    flight.retransmissions += 1;
                    flight.wait *= 2;
                    self.retransmissions += 1;
                    self.outgoing.push_back(Transmit { peer: exchange.peer, datagram: flight.datagram.clone() });
                    let wake = now + flight.wait;
                    self.set_timer(id, wake);
                }
            }
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.timers.first().map(|(at, _)| *at)
    }
}

/// What DTLS needs of the exchange that has a peer's turn.
#[cfg(feature = "dtls")]
impl Client {
    pub(crate) fn key_for(&self, peer: Peer) -> Option<&crate::Psk> {
        self.exchanges.get(&self.turn_of(peer)?)?.transfer.request.psk()
    }

    /// Begins it anew, as a new session requires. Its time limit stays.
    pub(crate) fn start_again(&mut self, now: Instant, peer: Peer) {
        let Some(id) = self.turn_of(peer) else { return };
        let Some(exchange) = self.exchanges.get_mut(&id) else { return };
        exchange.fresh_starts += 1;
        if exchange.fresh_starts > MAX_RETRANSMIT {
            return self.finish(now, id, Err(Failure::Protocol("the peer loses each DTLS session at once")));
        }
        exchange.transfer.restart();
        self.send_next(now, id);
    }

    pub(crate) fn fail(&mut self, now: Instant, peer: Peer, failure: Failure) {
        self.turn_of(peer).into_iter().for_each(|id| self.finish(now, id, Err(failure)));
    }
}
