//! The client's side of DTLS handshakes. Only the application's own requests start one, so the table needs no cap.

use alloc::collections::BTreeMap;
use core::time::Duration;

use dimpl::{Error, SecurityError};
use rand::Rng;

use super::connection::{Connection, Outbox, Role};
use super::record::{BAD_RECORD_MAC, DECRYPT_ERROR, UNKNOWN_PSK_IDENTITY};
use super::{DtlsEvent, Psk};
use crate::table::{Map, keyed_hasher};
use crate::{Failure, Instant, Peer};

struct Handshake {
    connection: Connection,
    psk: Psk,
    /// This handshake's key in `Connector::timers`.
    timer: (Instant, u64),
    is_answered: bool,
    /// Whether the request that started the handshake has timed out. On a slow link the next request may still use it.
    is_orphan: bool,
}

pub(super) struct Connector {
    initial_rto: Duration,
    handshakes: Map<Peer, Handshake>,
    timers: BTreeMap<(Instant, u64), Peer>,
    serial: u64,
}

impl Connector {
    pub(super) fn new(initial_rto: Duration, rng: &mut impl Rng) -> Self {
        Self { initial_rto, handshakes: Map::with_hasher(keyed_hasher(rng)), timers: BTreeMap::new(), serial: 0 }
    }

    pub(super) fn has(&self, peer: Peer) -> bool {
        self.handshakes.contains_key(&peer)
    }

    /// Begins a handshake with this key, unless one is under way.
    pub(super) fn begin(&mut self, now: Instant, peer: Peer, psk: &Psk, outbox: &mut Outbox) {
        self.drop_if_key_differs(peer, psk);
        if self.has(peer) {
            return;
        }
        let role = Role::Client(psk.clone());
        let Ok(connection) = Connection::new(now, peer.secured(), role, self.initial_rto, outbox) else {
            outbox.events.push_back(DtlsEvent::Failed(peer.secured(), Failure::Handshake));
            return;
        };
        let mut handshake =
            Handshake { connection, psk: psk.clone(), timer: (now, 0), is_answered: false, is_orphan: false };
        let outcome = handshake.connection.tick(now, outbox);
        self.advance(handshake, outcome, outbox);
    }

    /// Drops the handshake with `peer` if it uses another key than `psk`.
    pub(super) fn drop_if_key_differs(&mut self, peer: Peer, psk: &Psk) {
        if self.handshakes.get(&peer).is_some_and(|handshake| handshake.psk != *psk) {
            self.remove(peer);
        }
    }

    /// Returns the connection once its handshake has succeeded.
    pub(super) fn receive(
        &mut self,
        now: Instant,
        peer: Peer,
        datagram: &[u8],
        outbox: &mut Outbox,
    ) -> Option<Connection> {
        let mut handshake = self.remove(peer)?;
        handshake.is_answered = true;
        let outcome =
            handshake.connection.tick(now, outbox).and_then(|()| handshake.connection.receive(datagram, outbox));
        self.advance(handshake, outcome, outbox)
    }

    fn remove(&mut self, peer: Peer) -> Option<Handshake> {
        let handshake = self.handshakes.remove(&peer)?;
        self.timers.remove(&handshake.timer);
        Some(handshake)
    }

    /// Returns the connection if the handshake has succeeded. Otherwise sets its timer, or reports its failure.
    fn advance(
        &mut self,
        mut handshake: Handshake,
        outcome: Result<(), Error>,
        outbox: &mut Outbox,
    ) -> Option<Connection> {
        let peer = handshake.connection.peer;
        match outcome {
            Ok(()) if handshake.connection.is_connected => {
                outbox.events.push_back(DtlsEvent::Restart(peer));
                return Some(handshake.connection);
            }
            Ok(()) => {
                self.serial += 1;
                handshake.timer = (handshake.connection.deadline, self.serial);
                self.timers.insert(handshake.timer, peer.plain());
                self.handshakes.insert(peer.plain(), handshake);
            }
            Err(_) if handshake.is_orphan => outbox.events.push_back(DtlsEvent::Restart(peer)),
            Err(error) => outbox.events.push_back(DtlsEvent::Failed(peer, handshake.failure(&error))),
        }
        None
    }

    /// Notes that a request to `peer` has timed out, and returns the most exact cause.
    pub(super) fn request_timed_out(&mut self, peer: Peer) -> Failure {
        let Some(handshake) = self.handshakes.get_mut(&peer) else { return Failure::TimedOut };
        let failure = handshake.timeout_failure();
        // A handshake that has outlasted two requests is stuck. Start a new one, since the peer may be repaired by now.
        if !handshake.is_answered || handshake.is_orphan {
            self.remove(peer);
        } else {
            handshake.is_orphan = true;
        }
        failure
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, outbox: &mut Outbox) {
        while let Some((_, &peer)) = self.timers.first_key_value().filter(|(timer, _)| timer.0 <= now) {
            self.timers.pop_first();
            let Some(mut handshake) = self.remove(peer) else { continue };
            let outcome = handshake.connection.tick(now, outbox);
            self.advance(handshake, outcome, outbox);
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.timers.first_key_value().map(|(timer, _)| timer.0)
    }
}

impl Handshake {
    fn timeout_failure(&self) -> Failure {
        if self.connection.has_sent_finished { Failure::KeyUnanswered } else { Failure::TimedOut }
    }

    fn failure(&self, error: &Error) -> Failure {
        match error {
            Error::Timeout(_) => self.timeout_failure(),
            Error::SecurityError(SecurityError::FatalAlert {
                description: BAD_RECORD_MAC | DECRYPT_ERROR | UNKNOWN_PSK_IDENTITY,
            }) => Failure::KeyRefused,
            _ => Failure::Handshake,
        }
    }
}
