//! The handshakes that we begin. Only the application's own requests add one.

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use core::time::Duration;

use dimpl::{Error, SecurityError};
use rand::Rng;

use super::connection::{Connection, Post};
use super::record::{BAD_RECORD_MAC, DECRYPT_ERROR, UNKNOWN_PSK_IDENTITY};
use super::{News, Psk};
use crate::table::{Map, keyed};
use crate::{Failure, Instant, Peer};

struct Call {
    connection: Connection,
    psk: Psk,
    /// Its entry in `timers`.
    timer: (Instant, u64),
    is_answered: bool,
    /// Whether the request that began it has timed out. On a slow link it may still serve the next.
    is_orphan: bool,
}

pub(super) struct Calls {
    first_wait: Duration,
    calls: Map<Peer, Call>,
    timers: BTreeMap<(Instant, u64), Peer>,
    serial: u64,
}

impl Calls {
    pub(super) fn new(first_wait: Duration, rng: &mut impl Rng) -> Self {
        Self { first_wait, calls: Map::with_hasher(keyed(rng)), timers: BTreeMap::new(), serial: 0 }
    }

    pub(super) fn has(&self, peer: Peer) -> bool {
        self.calls.contains_key(&peer)
    }

    /// Begins a handshake with this key, unless one is under way.
    pub(super) fn begin(&mut self, now: Instant, peer: Peer, psk: &Psk, post: &mut Post) {
        self.keep_only(peer, psk);
        if self.has(peer) {
            return;
        }
        let credentials = (Some(psk.identity()), Arc::new(psk.clone()) as _);
        let Ok(connection) = Connection::new(now, peer.secured(), credentials, self.first_wait, post) else {
            return post.news.push_back(News::Failed(peer.secured(), Failure::Handshake));
        };
        let mut call = Call { connection, psk: psk.clone(), timer: (now, 0), is_answered: false, is_orphan: false };
        let outcome = call.connection.tick(now, post);
        self.carry_on(call, outcome, post);
    }

    /// Drops a handshake with any other key than this.
    pub(super) fn keep_only(&mut self, peer: Peer, psk: &Psk) {
        if self.calls.get(&peer).is_some_and(|call| call.psk != *psk) {
            self.take(peer);
        }
    }

    /// Returns the connection once it is made.
    pub(super) fn receive(&mut self, now: Instant, peer: Peer, datagram: &[u8], post: &mut Post) -> Option<Connection> {
        let mut call = self.take(peer)?;
        call.is_answered = true;
        let outcome = call.connection.tick(now, post).and_then(|()| call.connection.receive(datagram, post));
        self.carry_on(call, outcome, post)
    }

    fn take(&mut self, peer: Peer) -> Option<Call> {
        self.calls.remove(&peer).inspect(|call| _ = self.timers.remove(&call.timer))
    }

    fn carry_on(&mut self, mut call: Call, outcome: Result<(), Error>, post: &mut Post) -> Option<Connection> {
        let peer = call.connection.peer;
        match outcome {
            Ok(()) if call.connection.is_connected => {
                post.news.push_back(News::StartAgain(peer));
                return Some(call.connection);
            }
            Ok(()) => {
                self.serial += 1;
                call.timer = (call.connection.deadline, self.serial);
                self.timers.insert(call.timer, peer.plain());
                self.calls.insert(peer.plain(), call);
            }
            Err(_) if call.is_orphan => post.news.push_back(News::StartAgain(peer)),
            Err(error) => post.news.push_back(News::Failed(peer, call.failure(&error))),
        }
        None
    }

    /// Why a request to `peer` has timed out.
    pub(super) fn give_up(&mut self, peer: Peer) -> Failure {
        let Some(call) = self.calls.get_mut(&peer) else { return Failure::TimedOut };
        let failure = call.silence();
        // One that has outlasted two requests is stuck, and the peer may have been mended since.
        if !call.is_answered || core::mem::replace(&mut call.is_orphan, true) {
            self.take(peer);
        }
        failure
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, post: &mut Post) {
        while let Some((_, &peer)) = self.timers.first_key_value().filter(|(timer, _)| timer.0 <= now) {
            self.timers.pop_first();
            let Some(mut call) = self.take(peer) else { continue };
            let outcome = call.connection.tick(now, post);
            self.carry_on(call, outcome, post);
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.timers.first_key_value().map(|(timer, _)| timer.0)
    }
}

impl Call {
    fn silence(&self) -> Failure {
        if self.connection.has_shown_key { Failure::KeyUnanswered } else { Failure::TimedOut }
    }

    fn failure(&self, error: &Error) -> Failure {
        match error {
            Error::Timeout(_) => self.silence(),
            Error::SecurityError(SecurityError::FatalAlert {
                description: BAD_RECORD_MAC | DECRYPT_ERROR | UNKNOWN_PSK_IDENTITY,
            }) => Failure::KeyRefused,
            _ => Failure::Handshake,
        }
    }
}
