//! DTLS 1.2 with pre-shared keys, on `dimpl`: which sessions there are, and when they are made again.
//!
//! Tables are keyed by the plain peer. A session stays in use until the handshake that replaces it has succeeded, so
//! nothing that is unauthenticated can end one (RFC 6347 section 4.2.8).

mod calls;
mod connection;
mod door;
mod provider;
mod psk;
mod record;

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::time::Duration;

use rand::Rng;

use self::calls::Calls;
use self::connection::{Connection, Post};
use self::door::Door;
pub use self::psk::{Keys, Psk, PskError};
use self::record::{
    APPLICATION_DATA, CHANGE_CIPHER_SPEC, HANDSHAKE, UNEXPECTED_MESSAGE, alert, is_reasonable, records,
};
use crate::table::Table;
use crate::{Config, Failure, Instant, Peer, Transmit};

const IDLE_LIFETIME: Duration = Duration::from_secs(2 * 3600);
/// After this many unanswered transmissions, the peer may have lost the session. Fewer would mistake loss for that.
const SUSPICIOUS_SILENCE: u8 = 4;

/// What the CoAP layer must hear of. Peers here carry their session.
pub(crate) enum News {
    Message(Peer, Psk, Vec<u8>),
    /// The request to this peer must be sent anew.
    StartAgain(Peer),
    Failed(Peer, Failure),
}

struct Session {
    connection: Connection,
    /// The random value of the peer's hello, if the peer began it.
    hello: Option<[u8; 32]>,
}

pub(crate) struct Layer {
    sessions: Table<Peer, Session>,
    calls: Calls,
    door: Door,
    post: Post,
    pub(crate) handshakes: u64,
}

impl Layer {
    pub(crate) fn new(config: Config, rng: &mut impl Rng) -> Self {
        Self {
            sessions: Table::new(config.sessions, IDLE_LIFETIME, rng),
            calls: Calls::new(config.ack_timeout, rng),
            door: Door::new(config.handshakes, rng),
            post: Post::new(config.has_predictable_dtls.then(|| rng.next_u64())),
            handshakes: 0,
        }
    }

    pub(crate) fn serve(&mut self, link: u16, keys: Arc<dyn Keys>) {
        self.door.serve(link, keys);
    }

    /// Whether the datagram is not plain CoAP's to read. The first byte tells the two apart.
    pub(crate) fn claims(&self, peer: Peer, datagram: &[u8]) -> bool {
        matches!(datagram.first(), Some(CHANGE_CIPHER_SPEC..=APPLICATION_DATA)) || self.door.keys(peer).is_some()
    }

    /// `key` is that of our request to the peer, if one is open. Without a session the message is dropped, and sent
    /// again once there is one.
    pub(crate) fn send(&mut self, now: Instant, message: Transmit, key: Option<&Psk>) {
        if !message.peer.is_secure() {
            return self.post.outgoing.push_back(message);
        }
        let (peer, post) = (message.peer.plain(), &mut self.post);
        if let Some(key) = key {
            self.calls.keep_only(peer, key);
        }
        let fits = |connection: &&mut Connection| {
            connection.peer == message.peer && key.is_none_or(|key| connection.psk() == Some(key))
        };
        let mut is_doubtful = true;
        if let Some(connection) = self.sessions.get_mut(now, &peer).map(|session| &mut session.connection).filter(fits)
        {
            connection.unanswered = connection.unanswered.saturating_add(key.is_some().into());
            is_doubtful =
                connection.send(&message.datagram, post).is_err() || connection.unanswered >= SUSPICIOUS_SILENCE;
        } else if key.is_some() {
            // Nothing from a session with another key may pass for an answer.
            self.sessions.remove(now, &peer);
        }
        if let Some(key) = key.filter(|_| is_doubtful) {
            self.calls.begin(now, peer, key, post);
        }
    }

    pub(crate) fn receive(&mut self, now: Instant, peer: Peer, datagram: &[u8]) {
        let Some(first) = records(datagram).next().filter(|_| is_reasonable(datagram)) else { return };
        if first.is_alert(UNEXPECTED_MESSAGE) {
            return self.take_hint(now, peer);
        }
        if let Some(hello) = first.client_hello() {
            let is_copy = self.sessions.get(now, &peer).is_some_and(|session| session.hello == Some(hello.random));
            if !is_copy && self.door.keys(peer).is_some() {
                self.door.greet(now, peer, &hello, &mut self.post);
            }
            return;
        }
        let made = match (first.is_traffic(), self.calls.has(peer)) {
            (false, true) => {
                let connection = self.calls.receive(now, peer, datagram, &mut self.post);
                connection.map(|connection| Session { connection, hello: None })
            }
            (false, false) if self.door.has(now, peer) => self.door.receive(now, peer, datagram, &mut self.post),
            _ => return self.receive_in_session(now, peer, datagram),
        };
        if let Some(session) = made {
            self.handshakes += 1;
            self.sessions.insert(now, peer, session);
        }
    }

    fn receive_in_session(&mut self, now: Instant, peer: Peer, datagram: &[u8]) {
        let Some(Session { connection, .. }) = self.sessions.get_mut(now, &peer) else {
            let is_data = records(datagram).any(|record| record.kind() == APPLICATION_DATA && record.0.len() > 16);
            if is_data && self.door.keys(peer).is_some() {
                self.post.send(peer, alert(UNEXPECTED_MESSAGE));
            }
            return;
        };
        let (earlier, post) = (self.post.news.len(), &mut self.post);
        let mut outcome = Ok(());
        for record in records(datagram) {
            if record.is_protected() {
                outcome = outcome.and_then(|()| connection.receive(record.0, post));
            } else if record.kind() == HANDSHAKE {
                // The client has missed our last flight. Anyone could say so, so no error here ends the session.
                _ = connection.tick(now, post).and_then(|()| connection.receive(record.0, post));
            }
        }
        if outcome.is_err() || connection.is_closed {
            let is_waiting = connection.unanswered > 0;
            post.news.extend(is_waiting.then_some(News::StartAgain(connection.peer)));
            self.sessions.remove(now, &peer);
        } else if post.news.len() > earlier
            && let Some(session) = self.sessions.remove(now, &peer)
        {
            self.sessions.insert(now, peer, session);
        }
    }

    /// Our server says so when it has no session for us. That could be forged, so the session stays for now.
    fn take_hint(&mut self, now: Instant, peer: Peer) {
        let waiting = self.sessions.get(now, &peer).filter(|session| session.connection.unanswered > 0);
        if let Some(psk) = waiting.and_then(|session| session.connection.psk()) {
            self.calls.begin(now, peer, psk, &mut self.post);
        }
    }

    /// Why a request to `peer` has timed out. The next one will not use a session that was silent.
    pub(crate) fn give_up(&mut self, now: Instant, peer: Peer) -> Failure {
        if self.sessions.get(now, &peer).is_some_and(|session| session.connection.unanswered > 0) {
            self.sessions.remove(now, &peer);
        }
        self.calls.give_up(peer)
    }

    pub(crate) fn close(&mut self) {
        self.sessions.drain().for_each(|session| session.connection.close(&mut self.post));
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant) {
        self.calls.handle_timeout(now, &mut self.post);
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.calls.poll_timeout()
    }

    pub(crate) fn poll_transmit(&mut self) -> Option<Transmit> {
        self.post.outgoing.pop_front()
    }

    pub(crate) fn poll_news(&mut self) -> Option<News> {
        self.post.news.pop_front()
    }
}
