//! An engine's connection, with the peer that its datagrams go to and the key that it rests on.

use alloc::boxed::Box;
use alloc::collections::VecDeque;

use super::engine::{Engine, EngineError, Output};
use super::error::FailureCounts;
use super::record::split;
use super::{DtlsEvent, Psk};
use crate::{Instant, Peer, Transmit};

/// What all connections put out.
#[derive(Default)]
pub(super) struct Outbox {
    /// Holds an engine's output only until it is sorted into the queues.
    pub(super) output: Output,
    pub(super) outgoing: VecDeque<Transmit>,
    pub(super) events: VecDeque<DtlsEvent>,
    pub(super) failures: FailureCounts,
}

impl Outbox {
    pub(super) fn send(&mut self, peer: Peer, datagram: alloc::vec::Vec<u8>) {
        self.outgoing.push_back(Transmit { peer: peer.plain(), datagram });
    }
}

pub(super) struct Connection {
    pub(super) engine: Box<dyn Engine>,
    /// The peer's present address, with the number by which CoAP knows this session.
    pub(super) peer: Peer,
    /// The longest datagram of several records.
    pub(super) max_datagram: u16,
}

impl Connection {
    pub(super) fn new(engine: Box<dyn Engine>, peer: Peer) -> Self {
        Self { engine, peer, max_datagram: u16::MAX }
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, outbox: &mut Outbox) -> Result<(), EngineError> {
        let outcome = self.engine.handle_timeout(now, &mut outbox.output);
        self.flush_if(outcome, outbox)
    }

    /// For a handshake. Messages that come with its last flight are dropped, and CoAP repeats them.
    pub(super) fn receive(&mut self, now: Instant, datagram: &[u8], outbox: &mut Outbox) -> Result<(), EngineError> {
        let outcome = self.engine.receive(now, datagram, &mut outbox.output);
        outbox.output.messages.clear();
        self.flush_if(outcome, outbox)
    }

    pub(super) fn send(&mut self, message: &[u8], outbox: &mut Outbox) -> Result<(), EngineError> {
        let outcome = self.engine.send(message, &mut outbox.output);
        self.flush_if(outcome, outbox)
    }

    pub(super) fn close(&mut self, outbox: &mut Outbox) {
        self.engine.close(&mut outbox.output);
        self.flush(outbox);
    }

    /// An engine's own alerts are not sent, since they could tell a stranger which identities there are.
    fn flush_if(&self, outcome: Result<(), EngineError>, outbox: &mut Outbox) -> Result<(), EngineError> {
        if outcome.is_err() {
            outbox.output.datagrams.clear();
        }
        self.flush(outbox);
        outcome
    }

    pub(super) fn flush(&self, outbox: &mut Outbox) {
        let (peer, limit) = (self.peer.plain(), usize::from(self.max_datagram));
        for datagram in outbox.output.datagrams.drain(..) {
            if datagram.len() <= limit {
                outbox.outgoing.push_back(Transmit { peer, datagram });
            } else {
                outbox.outgoing.extend(split(&datagram, limit).into_iter().map(|datagram| Transmit { peer, datagram }));
            }
        }
    }
}

/// A connection whose handshake has succeeded.
pub(super) struct Established {
    pub(super) connection: Connection,
    /// The key that the peer has proved to hold.
    pub(super) psk: Psk,
    /// The random value of the peer's hello, if the peer is the client.
    pub(super) hello: Option<[u8; 32]>,
}
