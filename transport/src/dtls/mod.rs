//! DTLS 1.2 with pre-shared keys: which handshake or session a datagram belongs to, and when a session is made again.
//!
//! A session stays in use until the handshake that replaces it has succeeded, so nothing that is unauthenticated can
//! end one (RFC 6347 section 4.2.8).

mod acceptor;
mod connection;
mod connector;
mod cookie;
mod engine;
mod error;
mod held_flight;
mod hello;
mod pending;
mod psk;
mod record;
mod refusal_log;
mod sessions;

use alloc::vec::Vec;
use core::time::Duration;

use rand::Rng;

use self::acceptor::Acceptor;
pub(crate) use self::acceptor::KeySource;
use self::connection::{Established, Outbox};
use self::connector::Connector;
use self::engine::EngineFactory;
pub use self::error::{HandshakeCause, HandshakeError};
use self::hello::ClientHello;
pub use self::psk::{KeyRequest, Keys, Psk, PskError};
use self::record::{APPLICATION_DATA, CHANGE_CIPHER_SPEC, HANDSHAKE, UNEXPECTED_MESSAGE, WITH_CONNECTION_ID};
use self::record::{Record, alert, is_plausible, records};
use self::sessions::{SessionId, Sessions};
use crate::{Config, Instant, Peer, Transmit};

/// Longer than CoAP itself waits for an answer.
const LONGEST_HANDSHAKE: Duration = Duration::from_secs(120);
/// After this many unanswered transmissions, the peer may have lost the session. Fewer would mistake loss for that.
const MAX_UNANSWERED: u8 = 4;
/// A record from an unknown port is tried on this many sessions at most, and only if it is no longer than this.
const TRIALS_PER_RECORD: usize = 64;
const LONGEST_TRIED_RECORD: usize = 1500;
/// Anyone can cause trials, so they get a few percent of a core.
const TRIALS_PER_SECOND: usize = 4096;

/// What DTLS reports to the CoAP layer. Each peer carries its session number.
pub(crate) enum DtlsEvent {
    Message(Peer, Psk, Vec<u8>),
    /// The request to this peer must be sent anew.
    Restart(Peer),
    Failed(Peer, HandshakeError),
}

pub(crate) struct DtlsLayer {
    engines: EngineFactory,
    sessions: Sessions,
    connector: Connector,
    acceptor: Acceptor,
    outbox: Outbox,
    /// The trials that are left until the given time.
    trials: (usize, Instant),
    pub(crate) handshakes: u64,
}

impl DtlsLayer {
    pub(crate) fn new(config: Config, rng: &mut impl Rng) -> Self {
        Self {
            sessions: Sessions::new(config.sessions.unwrap_or(config.engine.default_sessions()), rng),
            connector: Connector::new(config.engine, config.ack_timeout, rng),
            acceptor: Acceptor::new(config.handshakes, rng),
            engines: EngineFactory::new(config.engine, config.has_predictable_dtls.then(|| rng.next_u64())),
            outbox: Outbox::default(),
            trials: (0, Instant::ZERO),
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

    /// `key` and `max_datagram` are those of our open request to the peer, if there is one. Without a session the
    /// message is dropped; the request restarts once the handshake has succeeded.
    pub(crate) fn send(&mut self, now: Instant, message: Transmit, key: Option<&Psk>, max_datagram: u16) {
        if !message.peer.is_secure() {
            return self.outbox.outgoing.push_back(message);
        }
        if message.peer.is_in_served_session() {
            return self.send_as_server(now, &message);
        }
        let peer = message.peer.plain();
        if let Some(key) = key {
            self.connector.drop_if_key_differs(peer, key);
        }
        let mut needs_handshake = true;
        if let Some((id, session)) = self.sessions.at(now, peer) {
            if session.connection.peer == message.peer && key.is_none_or(|key| session.psk == *key) {
                session.unanswered = session.unanswered.saturating_add(key.is_some().into());
                let sent = session.connection.send(&message.datagram, &mut self.outbox);
                needs_handshake = sent.is_err() || session.unanswered >= MAX_UNANSWERED;
                self.sessions.note_use(id);
            } else if key.is_some() {
                // Nothing from a session with another key may pass for an answer.
                self.sessions.remove(id);
            }
        }
        if let Some(key) = key.filter(|_| needs_handshake) {
            self.connector.begin(now, peer, key, max_datagram, &mut self.engines, &mut self.outbox);
        }
    }

    fn send_as_server(&mut self, now: Instant, message: &Transmit) {
        let id = message.peer.session();
        if let Some(session) = self.sessions.get_mut(now, id).filter(|session| session.has_address()) {
            let _lost_like_any_datagram = session.connection.send(&message.datagram, &mut self.outbox);
            self.sessions.note_use(id);
        }
    }

    pub(crate) fn receive(&mut self, now: Instant, peer: Peer, datagram: &[u8]) {
        let Some(first) = records(datagram).next().filter(|_| is_plausible(datagram)) else { return };
        let pending = self.acceptor.pending_session(peer);
        if first.fatal_alert() == Some(UNEXPECTED_MESSAGE) && pending.is_none() {
            return self.handle_no_session_alert(now, peer);
        }
        if first.client_hello().is_some() {
            return self.receive_hello(now, peer, first);
        }
        // A record with a connection ID hides its type, so it may be the Finished of a handshake.
        let established = if !first.is_traffic() && self.connector.has(peer) {
            self.connector.receive(now, peer, datagram, &mut self.outbox)
        } else if pending.is_some() && (!first.is_traffic() || first.connection_id() == pending) {
            self.acceptor.receive(now, peer, datagram, &mut self.outbox)
        } else {
            for record in records(datagram) {
                // A forged datagram may hold thousands of records, and must cost no more than one.
                if !self.receive_in_session(now, peer, record) && record.is_traffic() {
                    break;
                }
            }
            return;
        };
        self.add_session(now, established);
    }

    fn receive_hello(&mut self, now: Instant, peer: Peer, record: Record<'_>) {
        let Some(message) = record.client_hello().filter(|_| self.acceptor.serves(peer)) else { return };
        if message.offset == 0 && message.bytes.len() < message.message_length {
            return self.acceptor.refuse_fragmented_hello(now, peer, message.message_length, &mut self.outbox);
        }
        let Some(hello) = ClientHello::parse(record, &message) else { return };
        let is_copy = self.sessions.at(now, peer).is_some_and(|(_, session)| session.hello == Some(hello.random));
        if !is_copy && self.acceptor.admit(now, peer, &hello, &mut self.outbox) {
            let peer = peer.in_session(self.sessions.next_id());
            self.acceptor.begin(now, peer, &hello, &mut self.engines, &mut self.outbox);
        }
    }

    pub(crate) fn provide_key(&mut self, now: Instant, request: &KeyRequest, key: Option<&[u8]>) {
        let established = self.acceptor.provide_key(now, request, key, &mut self.outbox);
        self.add_session(now, established);
    }

    fn add_session(&mut self, now: Instant, established: Option<Established>) {
        let Some(established) = established else { return };
        let peer = established.connection.peer;
        let id = if peer.is_in_served_session() { peer.session() } else { self.sessions.next_id() };
        self.handshakes += 1;
        self.sessions.insert(now, id, established);
    }

    /// Returns whether a session has taken the record.
    fn receive_in_session(&mut self, now: Instant, peer: Peer, record: Record<'_>) -> bool {
        let known = match record.connection_id() {
            Some(id) => self.sessions.get_mut(now, id).and_then(|session| {
                // Each link may have keys of its own, so a session stays on its link.
                let is_on_link = session.connection.peer == peer.in_session(id);
                (is_on_link && session.connection.engine.has_connection_id()).then_some(id)
            }),
            None => self.sessions.at(now, peer).map(|(id, _)| id),
        };
        if known.is_some_and(|id| self.deliver(now, id, peer, record)) {
            return true;
        }
        if !self.acceptor.serves(peer) {
            return false;
        }
        if record.kind() == APPLICATION_DATA && self.find_by_trial(now, peer, record, known) {
            return true;
        }
        // The alert must be no longer than the record, since the source address may be forged.
        if known.is_none() && matches!(record.kind(), APPLICATION_DATA | WITH_CONNECTION_ID) && record.0.len() > 16 {
            self.outbox.send(peer, alert(UNEXPECTED_MESSAGE));
        }
        false
    }

    /// Tries the record on the sessions at the peer's IP address, since a NAT may have changed its port.
    fn find_by_trial(&mut self, now: Instant, peer: Peer, record: Record<'_>, tried: Option<SessionId>) -> bool {
        if record.0.len() > LONGEST_TRIED_RECORD {
            return false;
        }
        if now >= self.trials.1 {
            self.trials = (TRIALS_PER_SECOND, now + Duration::from_secs(1));
        }
        for id in self.sessions.expecting(peer, record.number(), TRIALS_PER_RECORD.min(self.trials.0)) {
            self.trials.0 -= 1;
            if Some(id) != tried && self.deliver(now, id, peer, record) {
                return true;
            }
        }
        false
    }

    /// Returns whether the record was authentic and of use: a message, or the end of the session.
    fn deliver(&mut self, now: Instant, id: SessionId, from: Peer, record: Record<'_>) -> bool {
        let Some(session) = self.sessions.get_mut(now, id) else { return false };
        // A handshake message in the clear means that the client has missed our last flight.
        if !record.is_protected() && record.kind() != HANDSHAKE {
            return false;
        }
        let outcome = session.connection.engine.receive(now, record.0, &mut self.outbox.output);
        if session.has_address() {
            session.connection.flush(&mut self.outbox);
        }
        self.outbox.output.datagrams.clear();
        // Anyone can forge a record in the clear, so that must not end the session.
        if outcome.is_err() && record.is_protected() {
            if session.unanswered > 0 {
                self.outbox.events.push_back(DtlsEvent::Restart(session.connection.peer));
            }
            self.outbox.output.messages.clear();
            self.sessions.remove(id);
            return true;
        }
        self.sessions.note_use(id);
        let is_authentic = !self.outbox.output.messages.is_empty();
        if is_authentic && let Some(session) = self.sessions.note_record(now, id, from, record.number()) {
            for message in self.outbox.output.messages.drain(..) {
                self.outbox.events.push_back(DtlsEvent::Message(session.connection.peer, session.psk.clone(), message));
            }
        }
        self.outbox.output.messages.clear();
        is_authentic
    }

    /// Handles the alert by which an Avow server says that it has no session for us. The alert could be forged, so our
    /// session stays until the new handshake has succeeded.
    fn handle_no_session_alert(&mut self, now: Instant, peer: Peer) {
        if let Some((_, session)) = self.sessions.at(now, peer).filter(|(_, session)| session.unanswered > 0) {
            let max_datagram = session.connection.max_datagram;
            self.connector.begin(now, peer, &session.psk, max_datagram, &mut self.engines, &mut self.outbox);
        }
    }

    /// Returns the handshake that a request to `peer` has waited for in vain. A silent session is dropped, so the next
    /// request starts anew.
    pub(crate) fn request_timed_out(&mut self, now: Instant, peer: Peer) -> Option<HandshakeError> {
        if let Some((id, _)) = self.sessions.at(now, peer).filter(|(_, session)| session.unanswered > 0) {
            self.sessions.remove(id);
        }
        self.connector.request_timed_out(peer, &mut self.outbox)
    }

    pub(crate) fn close(&mut self) {
        for mut session in self.sessions.drain() {
            session.connection.close(&mut self.outbox);
        }
    }

    pub(crate) fn sessions(&self) -> usize {
        self.sessions.len()
    }

    pub(crate) fn failed_handshakes(&self) -> impl Iterator<Item = (HandshakeCause, u64)> {
        self.outbox.failures.iter()
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant) {
        self.connector.handle_timeout(now, &mut self.outbox);
        self.acceptor.handle_timeout(now, &mut self.outbox);
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.connector.poll_timeout().into_iter().chain(self.acceptor.poll_timeout()).min()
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
