//! DTLS 1.2 with pre-shared keys, on `dimpl`: which sessions there are, and when they are made again.
//!
//! Tables are keyed by the plain peer. A session stays in use until the handshake that replaces it has succeeded, so
//! nothing that is unauthenticated can end one (RFC 6347 section 4.2.8).

mod acceptor;
mod connection;
mod connector;
mod held_flight;
mod provider;
mod psk;
mod record;

use alloc::vec::Vec;
use core::time::Duration;

use rand::Rng;

use self::acceptor::Acceptor;
pub(crate) use self::acceptor::KeySource;
use self::connection::{Connection, Outbox};
use self::connector::Connector;
pub use self::psk::{KeyRequest, Keys, Psk, PskError};
use self::record::{APPLICATION_DATA, CHANGE_CIPHER_SPEC, HANDSHAKE, UNEXPECTED_MESSAGE, alert, is_plausible, records};
use crate::table::Table;
use crate::{Config, Failure, Instant, Peer, Transmit};

const IDLE_LIFETIME: Duration = Duration::from_secs(2 * 3600);
/// After this many unanswered transmissions, the peer may have lost the session. Fewer would mistake loss for that.
const MAX_UNANSWERED: u8 = 4;

/// What DTLS reports to the CoAP layer. Each peer carries its session number.
pub(crate) enum DtlsEvent {
    Message(Peer, Psk, Vec<u8>),
    /// The request to this peer must be sent anew.
    Restart(Peer),
    Failed(Peer, Failure),
}

struct Session {
    connection: Connection,
    /// The random value of the peer's hello, if the peer began it.
    hello: Option<[u8; 32]>,
}

pub(crate) struct DtlsLayer {
    sessions: Table<Peer, Session>,
    connector: Connector,
    acceptor: Acceptor,
    outbox: Outbox,
    pub(crate) handshakes: u64,
}

impl DtlsLayer {
    pub(crate) fn new(config: Config, rng: &mut impl Rng) -> Self {
        Self {
            sessions: Table::new(config.sessions, IDLE_LIFETIME, rng),
            connector: Connector::new(config.ack_timeout, rng),
            acceptor: Acceptor::new(config.handshakes, rng),
            outbox: Outbox::new(config.has_predictable_dtls.then(|| rng.next_u64())),
            handshakes: 0,
        }
    }

    pub(crate) fn serve(&mut self, link: u16, keys: KeySource) {
        self.acceptor.serve(link, keys);
    }

    /// Whether the datagram is for DTLS: its first byte is a record type, or its link serves DTLS alone.
    pub(crate) fn is_dtls(&self, peer: Peer, datagram: &[u8]) -> bool {
        matches!(datagram.first(), Some(CHANGE_CIPHER_SPEC..=APPLICATION_DATA)) || self.acceptor.serves(peer)
    }

    /// `key` belongs to our open request to the peer, if there is one. Without a session the message is dropped; the
    /// request restarts once the handshake has succeeded.
    pub(crate) fn send(&mut self, now: Instant, message: Transmit, key: Option<&Psk>) {
        if !message.peer.is_secure() {
            return self.outbox.outgoing.push_back(message);
        }
        let (peer, outbox) = (message.peer.plain(), &mut self.outbox);
        if let Some(key) = key {
            self.connector.drop_if_key_differs(peer, key);
        }
        let fits = |connection: &&mut Connection| {
            connection.peer == message.peer && key.is_none_or(|key| connection.psk() == Some(key))
        };
        let mut needs_handshake = true;
        if let Some(connection) = self.sessions.get_mut(now, &peer).map(|session| &mut session.connection).filter(fits)
        {
            connection.unanswered = connection.unanswered.saturating_add(key.is_some().into());
            needs_handshake =
                connection.send(&message.datagram, outbox).is_err() || connection.unanswered >= MAX_UNANSWERED;
        } else if key.is_some() {
            // Nothing from a session with another key may pass for an answer.
            self.sessions.remove(now, &peer);
        }
        if let Some(key) = key.filter(|_| needs_handshake) {
            self.connector.begin(now, peer, key, outbox);
        }
    }

    pub(crate) fn receive(&mut self, now: Instant, peer: Peer, datagram: &[u8]) {
        let Some(first) = records(datagram).next().filter(|_| is_plausible(datagram)) else { return };
        if first.is_alert(UNEXPECTED_MESSAGE) {
            return self.handle_no_session_alert(now, peer);
        }
        if let Some(hello) = first.client_hello() {
            let is_duplicate = self.sessions.get(now, &peer).is_some_and(|session| session.hello == Some(hello.random));
            if !is_duplicate && self.acceptor.serves(peer) {
                self.acceptor.handle_client_hello(now, peer, &hello, &mut self.outbox);
            }
            return;
        }
        let established = match (first.is_traffic(), self.connector.has(peer)) {
            (false, true) => {
                let connection = self.connector.receive(now, peer, datagram, &mut self.outbox);
                connection.map(|connection| Session { connection, hello: None })
            }
            (false, false) if self.acceptor.has(now, peer) => {
                self.acceptor.receive(now, peer, datagram, &mut self.outbox)
            }
            _ => return self.receive_in_session(now, peer, datagram),
        };
        self.add_session(now, established);
    }

    pub(crate) fn provide_key(&mut self, now: Instant, request: &KeyRequest, key: Option<&[u8]>) {
        let established = self.acceptor.provide_key(now, request, key, &mut self.outbox);
        self.add_session(now, established);
    }

    fn add_session(&mut self, now: Instant, established: Option<Session>) {
        if let Some(session) = established {
            self.handshakes += 1;
            self.sessions.insert(now, session.connection.peer.plain(), session);
        }
    }

    fn receive_in_session(&mut self, now: Instant, peer: Peer, datagram: &[u8]) {
        let Some(Session { connection, .. }) = self.sessions.get_mut(now, &peer) else {
            let is_data = records(datagram).any(|record| record.kind() == APPLICATION_DATA && record.0.len() > 16);
            if is_data && self.acceptor.serves(peer) {
                self.outbox.send(peer, alert(UNEXPECTED_MESSAGE));
            }
            return;
        };
        let outbox = &mut self.outbox;
        let events_before = outbox.events.len();
        let mut outcome = Ok(());
        for record in records(datagram) {
            if record.is_protected() {
                outcome = outcome.and_then(|()| connection.receive(record.0, outbox));
            } else if record.kind() == HANDSHAKE {
                // The client has missed our last flight. Anyone can forge this, so an error must not end the session.
                _ = connection.tick(now, outbox).and_then(|()| connection.receive(record.0, outbox));
            }
        }
        if outcome.is_err() || connection.is_closed {
            if connection.unanswered > 0 {
                outbox.events.push_back(DtlsEvent::Restart(connection.peer));
            }
            self.sessions.remove(now, &peer);
        } else if outbox.events.len() > events_before
            && let Some(session) = self.sessions.remove(now, &peer)
        {
            // Inserting the session again renews its idle lifetime.
            self.sessions.insert(now, peer, session);
        }
    }

    /// Handles the alert by which an Avow server says that it has no session for us. The alert could be forged, so our
    /// session stays until the new handshake has succeeded.
    fn handle_no_session_alert(&mut self, now: Instant, peer: Peer) {
        let waiting = self.sessions.get(now, &peer).filter(|session| session.connection.unanswered > 0);
        if let Some(psk) = waiting.and_then(|session| session.connection.psk()) {
            self.connector.begin(now, peer, psk, &mut self.outbox);
        }
    }

    /// Returns why a request to `peer` has timed out. A silent session is dropped, so the next request starts anew.
    pub(crate) fn request_timed_out(&mut self, now: Instant, peer: Peer) -> Failure {
        if self.sessions.get(now, &peer).is_some_and(|session| session.connection.unanswered > 0) {
            self.sessions.remove(now, &peer);
        }
        self.connector.request_timed_out(peer)
    }

    pub(crate) fn close(&mut self) {
        for session in self.sessions.drain() {
            session.connection.close(&mut self.outbox);
        }
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant) {
        self.connector.handle_timeout(now, &mut self.outbox);
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.connector.poll_timeout()
    }

    pub(crate) fn poll_transmit(&mut self) -> Option<Transmit> {
        self.outbox.outgoing.pop_front()
    }

    pub(crate) fn poll_key_request(&mut self) -> Option<KeyRequest> {
        self.acceptor.key_requests.pop_front()
    }

    pub(crate) fn poll_event(&mut self) -> Option<DtlsEvent> {
        self.outbox.events.pop_front()
    }
}
