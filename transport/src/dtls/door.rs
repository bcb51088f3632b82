//! The handshakes that peers begin. They have no timers: a client repeats its flight, and that repeats ours.

use alloc::string::ToString;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::net::IpAddr;
use core::time::Duration;

use dimpl::{Error, SecurityError};
use rand::{Rng, RngExt};

use super::connection::{Connection, LONGEST_HANDSHAKE, Post};
use super::record::{BAD_RECORD_MAC, HANDSHAKE_FAILURE, Hello, alert};
use super::{Keys, Session, provider};
use crate::table::Table;
use crate::{Instant, Peer};

/// A cookie is good in its own period and the next.
const COOKIE_PERIOD: u64 = LONGEST_HANDSHAKE.as_micros() as u64;
/// Anyone can fail a handshake, and must not fill the log by it.
const COMPLAIN_EVERY: Duration = Duration::from_secs(10);
const FIRST_WAIT: Duration = Duration::from_secs(1);

pub(super) struct Door {
    links: Vec<(u16, Arc<dyn Keys>)>,
    cookie_key: [u8; 32],
    /// Only a peer that has returned its cookie gets a place here.
    open: Table<Peer, Session>,
    last_session: u32,
    next_complaint: Instant,
}

impl Door {
    pub(super) fn new(capacity: usize, rng: &mut impl Rng) -> Self {
        let open = Table::new(capacity, LONGEST_HANDSHAKE, rng);
        Self { links: Vec::new(), cookie_key: rng.random(), open, last_session: 0, next_complaint: Instant::ZERO }
    }

    pub(super) fn serve(&mut self, link: u16, keys: Arc<dyn Keys>) {
        self.links.retain(|served| served.0 != link);
        self.links.push((link, keys));
    }

    pub(super) fn keys(&self, peer: Peer) -> Option<&Arc<dyn Keys>> {
        self.links.iter().find(|served| served.0 == peer.link()).map(|served| &served.1)
    }

    pub(super) fn has(&self, now: Instant, peer: Peer) -> bool {
        self.open.get(now, &peer).is_some()
    }

    fn cookie(&self, period: u64, peer: Peer, hello: &Hello<'_>) -> Option<[u8; 32]> {
        let ip = match peer.address().ip() {
            IpAddr::V4(ip) => ip.to_ipv6_mapped(),
            IpAddr::V6(ip) => ip,
        };
        let port = peer.address().port().to_be_bytes();
        provider::hmac(&self.cookie_key, &[&period.to_be_bytes()[..], &ip.octets(), &port, &hello.random].concat())
    }

    pub(super) fn greet(&mut self, now: Instant, peer: Peer, hello: &Hello<'_>, post: &mut Post) {
        let period = now.as_micros() / COOKIE_PERIOD;
        if hello.is_first() {
            let request = self.cookie(period, peer, hello).map(|cookie| hello.verify_request(&cookie));
            // Never more than came, since the address may be forged.
            let request = request.filter(|request| request.len() <= hello.record.0.len());
            return request.into_iter().for_each(|request| post.send(peer, request));
        }
        if self.open.get(now, &peer).is_some_and(|open| open.hello == Some(hello.random)) {
            self.receive(now, peer, hello.record.0, post);
            return;
        }
        let mut issued = [period, period.wrapping_sub(1)].into_iter().filter_map(|at| self.cookie(at, peer, hello));
        let is_returned = |cookie: &[u8; 32]| bool::from(subtle::ConstantTimeEq::ct_eq(&cookie[..], hello.cookie));
        let (Some(cookie), Some(keys)) = (issued.find(is_returned), self.keys(peer).cloned()) else { return };
        match self.admit(now, peer, keys, (hello, cookie), post) {
            Ok(connection) => self.open.insert(now, peer, Session { connection, hello: Some(hello.random) }),
            Err(error) => self.refuse(now, peer, None, &error, post),
        }
    }

    fn admit(
        &mut self,
        now: Instant,
        peer: Peer,
        keys: Arc<dyn Keys>,
        (hello, cookie): (&Hello<'_>, [u8; 32]),
        post: &mut Post,
    ) -> Result<Connection, Error> {
        // 0 is plain, and 1 is for sessions that we begin.
        self.last_session = self.last_session.wrapping_add(1).max(2);
        let mut connection = Connection::new(now, peer.in_session(self.last_session), (None, keys), FIRST_WAIT, post)?;
        connection.tick(now, post)?;
        // `dimpl` must see both hellos, to number its messages rightly. Its answer to the first is not sent.
        let earlier = post.outgoing.len();
        connection.receive(&hello.as_first(), post)?;
        post.outgoing.truncate(earlier);
        provider::accepting_cookie(cookie, || connection.receive(hello.record.0, post)).map(|()| connection)
    }

    /// Returns the session once the peer has proved its key.
    pub(super) fn receive(&mut self, now: Instant, peer: Peer, datagram: &[u8], post: &mut Post) -> Option<Session> {
        let connection = &mut self.open.get_mut(now, &peer)?.connection;
        let outcome = connection.tick(now, post).and_then(|()| connection.receive(datagram, post));
        if outcome.is_ok() && !connection.is_connected {
            return None;
        }
        let session = self.open.remove(now, &peer)?;
        match outcome {
            Ok(()) => return Some(session),
            Err(error) => self.refuse(now, peer, Some(&session.connection), &error, post),
        }
        None
    }

    /// A wrong key and an unknown identity get the same alert, so that nobody can probe for identities.
    fn refuse(&mut self, now: Instant, peer: Peer, failed: Option<&Connection>, error: &Error, post: &mut Post) {
        let is_mismatch = matches!(
            error,
            Error::CryptoError(_) | Error::SecurityError(SecurityError::ClientFinishedVerificationFailed)
        );
        let key = failed.filter(|_| is_mismatch).and_then(Connection::key);
        post.send(peer, alert(if key.is_some() { BAD_RECORD_MAC } else { HANDSHAKE_FAILURE }));
        if now >= self.next_complaint {
            self.next_complaint = now + COMPLAIN_EVERY;
            let cause = match key {
                Some(Ok(psk)) => {
                    alloc::format!("it has the wrong pre-shared key for {}", psk.identity().escape_ascii())
                }
                Some(Err(identity)) => alloc::format!("there is no pre-shared key for {}", identity.escape_ascii()),
                None => error.to_string(),
            };
            tracing::warn!("refused a DTLS handshake from {}: {cause}", peer.address());
        }
    }
}
