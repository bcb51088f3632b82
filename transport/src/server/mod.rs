//! The server's message layer: duplicates, piggybacked and separate responses.

mod transfers;

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::hash::BuildHasher;
use core::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use self::transfers::{Assembled, BlockInfo, Transfers};
use crate::config::{EXCHANGE_LIFETIME, MAX_RETRANSMIT, jittered};
use crate::table::{KeyedHasher, Table, keyed_hasher};
use crate::wire::{Message, PROXY_SCHEME, PROXY_URI, Parsed, Type};
use crate::{Code, Config, Instant, Peer, Request, Response, Transmit};

/// A request that is not answered by then is forgotten; its client has given up.
const ANSWER_WITHIN: Duration = Duration::from_secs(93);

/// Names a request that awaits its response.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct RequestId(u64);

/// A whole request, for the application to answer.
#[derive(Debug)]
pub struct Incoming {
    id: RequestId,
    peer: Peer,
    pub(crate) request: Request,
}

impl Incoming {
    /// What to pass to `respond`.
    pub fn id(&self) -> RequestId {
        self.id
    }

    /// Who asked.
    pub fn peer(&self) -> Peer {
        self.peer
    }

    /// What was asked.
    pub fn request(&self) -> &Request {
        &self.request
    }
}

/// A request from its arrival until its response needs no more sending.
struct OpenRequest {
    id: RequestId,
    peer: Peer,
    message_id: u16,
    token: Vec<u8>,
    confirmable: bool,
    /// A hash of the peer and the whole datagram. A restarted client may reuse a message ID for another request.
    dedup_key: u64,
    block_info: BlockInfo,
    deadline: Instant,
    stage: Stage,
}

enum Stage {
    /// The response can still ride on the acknowledgement.
    Unacknowledged,
    Working,
    /// A separate response awaits its own acknowledgement.
    Sending {
        message_id: u16,
        datagram: Vec<u8>,
        wait: Duration,
        retransmissions: u8,
    },
}

/// The serving half of an endpoint. Firmware that never sends requests needs no more than this.
pub struct Server {
    config: Config,
    rng: StdRng,
    hasher: KeyedHasher,
    /// What each recent request was answered with; empty for a non-confirmable one, whose copies are ignored.
    replies: Table<u64, Vec<u8>>,
    transfers: Transfers,
    open: Vec<OpenRequest>,
    next_request: u64,
    /// For messages that are not acknowledgements. They are few, so all peers share one counter.
    next_message_id: u16,
    pub(crate) incoming: VecDeque<Incoming>,
    outgoing: VecDeque<Transmit>,
}

impl Server {
    /// `seed` must be unpredictable, and new at every start.
    pub fn new(config: Config, seed: [u8; 32]) -> Self {
        let mut rng = StdRng::from_seed(seed);
        Self {
            config,
            hasher: keyed_hasher(&mut rng),
            replies: Table::new(config.remembered_replies, EXCHANGE_LIFETIME, &mut rng),
            transfers: Transfers::new(config, &mut rng),
            // An empty collection would grow to four entries at its first push, and firmware needs only one.
            open: Vec::with_capacity(1),
            next_request: 0,
            next_message_id: rng.random(),
            incoming: VecDeque::with_capacity(1),
            outgoing: VecDeque::with_capacity(1),
            rng,
        }
    }

    /// Takes a datagram from the network.
    pub fn handle_datagram(&mut self, now: Instant, peer: Peer, datagram: &[u8]) {
        self.handle_parsed(now, peer, datagram, self.parse(datagram));
    }

    pub(crate) fn parse(&self, datagram: &[u8]) -> Parsed {
        Message::parse(datagram, self.config.max_options)
    }

    pub(crate) fn handle_parsed(&mut self, now: Instant, peer: Peer, datagram: &[u8], parsed: Parsed) {
        let message = match parsed {
            Parsed::Message(message) => message,
            Parsed::Reject(id) => return self.send(peer, Message::empty(Type::Reset, id)),
            Parsed::Ignore => return,
        };
        match message.kind() {
            Type::Confirmable | Type::NonConfirmable if message.code().is_request() => {
                self.handle_request(now, peer, self.hasher.hash_one((peer, datagram)), &message);
            }
            // A ping, or a response that nobody waits for.
            Type::Confirmable => self.send(peer, Message::empty(Type::Reset, message.id())),
            Type::NonConfirmable => {}
            Type::Acknowledgement | Type::Reset => self.open.retain(|open| {
                open.peer != peer
                    || !matches!(open.stage, Stage::Sending { message_id, .. } if message_id == message.id())
            }),
        }
    }

    fn handle_request(&mut self, now: Instant, peer: Peer, dedup_key: u64, message: &Message) {
        let confirmable = message.kind() == Type::Confirmable;
        if let Some(reply) = self.replies.get(now, &dedup_key) {
            return self.send(peer, reply.clone());
        }
        if let Some(index) = self.open.iter().position(|open| open.dedup_key == dedup_key) {
            // A client that is already retransmitting should be told at once to stop.
            return self.acknowledge(now, index);
        }
        self.next_request += 1;
        let open = OpenRequest {
            id: RequestId(self.next_request),
            peer,
            message_id: message.id(),
            token: message.token().into(),
            confirmable,
            dedup_key,
            block_info: self.transfers.block_info(peer, message),
            deadline: now + if confirmable { self.config.ack_timeout / 2 } else { ANSWER_WITHIN },
            stage: if confirmable { Stage::Unacknowledged } else { Stage::Working },
        };
        let refusal = |code, diagnostic| Assembled::refusal(&Response::error(code, diagnostic));
        let assembled = if message.values(PROXY_URI).chain(message.values(PROXY_SCHEME)).next().is_some() {
            refusal(Code::PROXYING_NOT_SUPPORTED, "not a proxy")
        } else if message.has_bad_critical_option() {
            if !confirmable {
                return;
            }
            refusal(Code::BAD_OPTION, "unknown critical option")
        } else if !self.make_room() {
            Assembled::refusal(&Response::error(Code::SERVICE_UNAVAILABLE, "busy").with_max_age(2))
        } else {
            self.transfers.receive(now, &open.block_info, message)
        };
        match assembled {
            Assembled::Answered(reply) => self.reply(now, open, reply, true),
            Assembled::Whole(body) => {
                self.incoming.push_back(Incoming { id: open.id, peer, request: message.to_request(body) });
                self.open.push(open);
            }
        }
    }

    /// Whether another request can be opened. A peer that never acknowledges must not keep others out.
    fn make_room(&mut self) -> bool {
        if self.open.len() >= self.config.open_requests
            && let Some(index) = self.open.iter().position(|open| matches!(open.stage, Stage::Sending { .. }))
        {
            self.open.remove(index);
        }
        self.open.len() < self.config.open_requests
    }

    fn acknowledge(&mut self, now: Instant, index: usize) {
        let open = &mut self.open[index];
        if matches!(open.stage, Stage::Unacknowledged) {
            open.stage = Stage::Working;
            open.deadline = now + ANSWER_WITHIN;
        }
        if open.confirmable {
            let datagram = Message::empty(Type::Acknowledgement, open.message_id);
            self.outgoing.push_back(Transmit { peer: open.peer, datagram });
        }
    }

    /// Answers a request. A long body goes out in blocks, all cut from this one response.
    pub fn respond(&mut self, now: Instant, id: RequestId, response: Response) {
        let waiting = |open: &OpenRequest| open.id == id && !matches!(open.stage, Stage::Sending { .. });
        if let Some(index) = self.open.iter().position(waiting) {
            let open = self.open.remove(index);
            // The last block of an upload cannot be handled twice.
            let is_kept = !response.is_repeatable || open.block_info.is_upload();
            let reply = self.transfers.first_block(now, &open.block_info, response);
            self.reply(now, open, reply, is_kept);
        }
    }

    fn reply(&mut self, now: Instant, mut open: OpenRequest, reply: Message, is_kept: bool) {
        let mut keep = |datagram: &[u8]| {
            if is_kept {
                self.replies.insert(now, open.dedup_key, datagram.into());
            }
        };
        if matches!(open.stage, Stage::Unacknowledged) {
            let datagram = reply.encode(Type::Acknowledgement, open.message_id, &open.token);
            keep(&datagram);
            return self.send(open.peer, datagram);
        }
        self.next_message_id = self.next_message_id.wrapping_add(1);
        let message_id = self.next_message_id;
        if !open.confirmable {
            keep(&[]);
            return self.send(open.peer, reply.encode(Type::NonConfirmable, message_id, &open.token));
        }
        keep(&Message::empty(Type::Acknowledgement, open.message_id));
        let datagram = reply.encode(Type::Confirmable, message_id, &open.token);
        self.send(open.peer, datagram.clone());
        let wait = jittered(self.config.ack_timeout, &mut self.rng);
        open.stage = Stage::Sending { message_id, datagram, wait, retransmissions: 0 };
        open.deadline = now + wait;
        self.open.push(open);
    }

    fn send(&mut self, peer: Peer, datagram: Vec<u8>) {
        if !datagram.is_empty() {
            self.outgoing.push_back(Transmit { peer, datagram });
        }
    }

    /// Does what is due by `now`.
    pub fn handle_timeout(&mut self, now: Instant) {
        for index in (0..self.open.len()).rev() {
            let open = &mut self.open[index];
            match &mut open.stage {
                _ if now < open.deadline => {}
                Stage::Unacknowledged => self.acknowledge(now, index),
                Stage::Sending { datagram, wait, retransmissions, .. } if *retransmissions < MAX_RETRANSMIT => {
                    *retransmissions += 1;
                    *wait *= 2;
                    open.deadline = now + *wait;
                    self.outgoing.push_back(Transmit { peer: open.peer, datagram: datagram.clone() });
                }
                _ => drop(self.open.remove(index)),
            }
        }
    }

    /// When to call [`Self::handle_timeout`]. An idle server has no deadline.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.open.iter().map(|open| open.deadline).min()
    }

    /// The next datagram to send.
    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.outgoing.pop_front()
    }

    /// The next request to answer.
    pub fn poll_request(&mut self) -> Option<Incoming> {
        self.incoming.pop_front()
    }
}
