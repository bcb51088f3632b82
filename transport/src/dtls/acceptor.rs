//! The server's side of DTLS handshakes. It needs no timers: a client that repeats its flight makes us repeat ours.

use alloc::collections::VecDeque;
use alloc::string::ToString;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::net::IpAddr;
use core::time::Duration;

use dimpl::{Error, SecurityError};
use rand::{Rng, RngExt};

use super::connection::{Connection, LONGEST_HANDSHAKE, Outbox, Role};
use super::held_flight::HeldFlight;
use super::record::{ALERT, BAD_RECORD_MAC, ClientHello, HANDSHAKE_FAILURE, alert, records};
use super::{KeyRequest, Keys, Session, provider};
use crate::table::Table;
use crate::{Instant, Peer};

/// A cookie is good in its own period and the next.
const COOKIE_PERIOD: u64 = LONGEST_HANDSHAKE.as_micros() as u64;
/// Failed handshakes are logged at most this often, since anyone can cause one.
const LOG_INTERVAL: Duration = Duration::from_secs(10);
const INITIAL_RTO: Duration = Duration::from_secs(1);

/// Where the keys of a link's clients come from.
pub(crate) enum KeySource {
    Immediate(Arc<dyn Keys>),
    /// The application answers a [`KeyRequest`].
    Deferred,
}

struct Handshake {
    session: Session,
    /// None once the key has been looked up.
    held: Option<HeldFlight>,
}

pub(super) struct Acceptor {
    links: Vec<(u16, KeySource)>,
    cookie_key: [u8; 32],
    /// Unfinished handshakes. A peer gets an entry only after it has returned its cookie.
    handshakes: Table<Peer, Handshake>,
    pub(super) key_requests: VecDeque<KeyRequest>,
    last_session: u32,
    next_log: Instant,
}

impl Acceptor {
    pub(super) fn new(capacity: usize, rng: &mut impl Rng) -> Self {
        let handshakes = Table::new(capacity, LONGEST_HANDSHAKE, rng);
        Self {
            links: Vec::new(),
            cookie_key: rng.random(),
            handshakes,
            key_requests: VecDeque::new(),
            last_session: 0,
            next_log: Instant::ZERO,
        }
    }

    pub(super) fn serve(&mut self, link: u16, keys: KeySource) {
        self.links.retain(|served| served.0 != link);
        self.links.push((link, keys));
    }

    pub(super) fn serves(&self, peer: Peer) -> bool {
        self.keys(peer).is_some()
    }

    fn keys(&self, peer: Peer) -> Option<&KeySource> {
        self.links.iter().find(|served| served.0 == peer.link()).map(|served| &served.1)
    }

    pub(super) fn has(&self, now: Instant, peer: Peer) -> bool {
        self.handshakes.get(now, &peer).is_some()
    }

    fn cookie(&self, period: u64, peer: Peer, hello: &ClientHello<'_>) -> Option<[u8; 32]> {
        let ip = match peer.address().ip() {
            IpAddr::V4(ip) => ip.to_ipv6_mapped(),
            IpAddr::V6(ip) => ip,
        };
        let port = peer.address().port().to_be_bytes();
        provider::hmac(&self.cookie_key, &[&period.to_be_bytes()[..], &ip.octets(), &port, &hello.random].concat())
    }

    pub(super) fn handle_client_hello(
        &mut self,
        now: Instant,
        peer: Peer,
        hello: &ClientHello<'_>,
        outbox: &mut Outbox,
    ) {
        let period = now.as_micros() / COOKIE_PERIOD;
        if hello.is_first() {
            let Some(cookie) = self.cookie(period, peer, hello) else { return };
            let request = hello.verify_request(&cookie);
            // The answer must be no longer than the hello, since the source address may be forged.
            if request.len() <= hello.record.0.len() {
                outbox.send(peer, request);
            }
            return;
        }
        if self.handshakes.get(now, &peer).is_some_and(|handshake| handshake.session.hello == Some(hello.random)) {
            self.advance(now, peer, hello.record.0, outbox);
            return;
        }
        let mut issued = [period, period.wrapping_sub(1)].into_iter().filter_map(|at| self.cookie(at, peer, hello));
        let is_returned = |cookie: &[u8; 32]| bool::from(subtle::ConstantTimeEq::ct_eq(&cookie[..], hello.cookie));
        let Some(cookie) = issued.find(is_returned) else { return };
        match self.start_handshake(now, peer, hello, cookie, outbox) {
            Ok(connection) => {
                let session = Session { connection, hello: Some(hello.random) };
                self.handshakes.insert(
                    now,
                    peer,
                    Handshake { session, held: Some(HeldFlight::after_hello(hello.number)) },
                );
            }
            Err(error) => self.refuse(now, peer, None, &error, outbox),
        }
    }

    fn start_handshake(
        &mut self,
        now: Instant,
        peer: Peer,
        hello: &ClientHello<'_>,
        cookie: [u8; 32],
        outbox: &mut Outbox,
    ) -> Result<Connection, Error> {
        // Session number 0 means plain CoAP, and 1 a session in which we are the client.
        self.last_session = self.last_session.wrapping_add(1).max(2);
        let mut connection =
            Connection::new(now, peer.in_session(self.last_session), Role::Server, INITIAL_RTO, outbox)?;
        connection.tick(now, outbox)?;
        // `dimpl` must see both hellos, to number its messages rightly. Its answer to the first is not sent.
        let earlier = outbox.outgoing.len();
        connection.receive(&hello.as_first(), outbox)?;
        outbox.outgoing.truncate(earlier);
        provider::accepting_cookie(cookie, || connection.receive(hello.record.0, outbox)).map(|()| connection)
    }

    /// Returns the session once the peer has proved its key.
    pub(super) fn receive(
        &mut self,
        now: Instant,
        peer: Peer,
        datagram: &[u8],
        outbox: &mut Outbox,
    ) -> Option<Session> {
        let Handshake { session, held } = self.handshakes.get_mut(now, &peer)?;
        let is_alert = records(datagram).all(|record| record.kind() == ALERT);
        let Some(held) = held.as_mut().filter(|_| !is_alert) else { return self.advance(now, peer, datagram, outbox) };
        let request = KeyRequest { peer: session.connection.peer, identity: held.push(now, datagram)? };
        match self.keys(peer)? {
            KeySource::Immediate(keys) => {
                let key = keys.key_of(&request.identity);
                self.provide_key(now, &request, key.as_deref(), outbox)
            }
            KeySource::Deferred => {
                self.key_requests.push_back(request);
                None
            }
        }
    }

    /// Returns the session if the flight that was held proves this key.
    pub(super) fn provide_key(
        &mut self,
        now: Instant,
        request: &KeyRequest,
        key: Option<&[u8]>,
        outbox: &mut Outbox,
    ) -> Option<Session> {
        let peer = request.peer.plain();
        let Handshake { session, held } = self.handshakes.get_mut(now, &peer)?;
        let held = held.take_if(|_| session.connection.peer == request.peer)?;
        session.connection.set_key(&request.identity, key);
        held.into_datagrams().iter().find_map(|datagram| self.advance(now, peer, datagram, outbox))
    }

    fn advance(&mut self, now: Instant, peer: Peer, datagram: &[u8], outbox: &mut Outbox) -> Option<Session> {
        let connection = &mut self.handshakes.get_mut(now, &peer)?.session.connection;
        let outcome = connection.tick(now, outbox).and_then(|()| connection.receive(datagram, outbox));
        if outcome.is_ok() && !connection.is_connected {
            return None;
        }
        let session = self.handshakes.remove(now, &peer)?.session;
        match outcome {
            Ok(()) => return Some(session),
            Err(error) => self.refuse(now, peer, Some(&session.connection), &error, outbox),
        }
        None
    }

    /// A wrong key and an unknown identity get the same alert, so that nobody can probe for identities.
    fn refuse(&mut self, now: Instant, peer: Peer, failed: Option<&Connection>, error: &Error, outbox: &mut Outbox) {
        let is_mismatch = matches!(
            error,
            Error::CryptoError(_) | Error::SecurityError(SecurityError::ClientFinishedVerificationFailed)
        );
        let key = failed.filter(|_| is_mismatch).and_then(Connection::key);
        outbox.send(peer, alert(if key.is_some() { BAD_RECORD_MAC } else { HANDSHAKE_FAILURE }));
        if now >= self.next_log {
            self.next_log = now + LOG_INTERVAL;
            let cause = match key {
                Some(Ok(psk)) => {
                    alloc::format!("it has the wrong pre-shared key for {}", psk.identity().escape_ascii())
                }
                Some(Err(identity)) => alloc::format!("there is no pre-shared key for {}", identity.escape_ascii()),
                None => error.to_string(),
            };
            let peer = peer.address();
            tracing::warn!(%peer, %cause, "refused a DTLS handshake from {peer}: {cause}");
        }
    }
}
