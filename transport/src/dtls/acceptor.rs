//! The server's side of DTLS handshakes. It repeats a flight only when the client repeats its own.

use alloc::collections::VecDeque;
use alloc::format;
use alloc::sync::Arc;
use alloc::vec::Vec;

use rand::{Rng, RngExt};

use super::connection::{Connection, Established, Outbox};
use super::cookie::CookieKey;
use super::engine::{EngineError, EngineFactory};
use super::held_flight::HeldFlight;
use super::hello::{ClientHello, SUITES};
use super::pending::{KeyStage, PendingHandshakes, ServerHandshake};
use super::record::{BAD_RECORD_MAC, HANDSHAKE_FAILURE, PROTOCOL_VERSION, alert, fatal_alert_in};
use super::refusal_log::RefusalLog;
use super::sessions::SessionId;
use super::{HandshakeCause, HandshakeError, KeyRequest, Keys, Psk};
use crate::{DtlsEngine, Instant, Peer};

/// A client sends a hello for each cookie that it is given. Few need more than one cookie.
const MOST_HELLOS: u16 = 8;
/// After this many copies of a hello, our flight may be too long for the link.
const REPEATS_BEFORE_SPLITTING: u8 = 2;
const LONGEST_IDENTITY: usize = 128;

/// Where the keys of a link's clients come from.
pub(crate) enum KeySource {
    Immediate(Arc<dyn Keys>),
    /// The application answers a [`KeyRequest`].
    Deferred,
}

pub(super) struct Acceptor {
    links: Vec<(u16, KeySource)>,
    cookie_key: CookieKey,
    /// Takes the place of a missing key, so that an unknown identity fails just as a wrong key does.
    decoy_key: [u8; 32],
    /// A peer gets an entry only after it has returned its cookie.
    pending: PendingHandshakes,
    pub(super) key_requests: VecDeque<KeyRequest>,
    log: RefusalLog,
}

impl Acceptor {
    pub(super) fn new(capacity: usize, rng: &mut impl Rng) -> Self {
        Self {
            links: Vec::new(),
            cookie_key: CookieKey::new(rng.random()),
            decoy_key: rng.random(),
            pending: PendingHandshakes::new(capacity, rng),
            key_requests: VecDeque::new(),
            log: RefusalLog::new(),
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

    /// The session that the peer's handshake would make, if it has one under way.
    pub(super) fn pending_session(&mut self, peer: Peer) -> Option<SessionId> {
        self.pending.get_mut(peer).map(|handshake| handshake.connection.peer.session())
    }

    pub(super) fn refuse_fragmented_hello(&mut self, now: Instant, peer: Peer, length: usize, outbox: &mut Outbox) {
        let message = format!(
            "its hello of {length} bytes comes in fragments; let it send larger datagrams, or offer fewer cipher suites"
        );
        self.refuse(now, peer, &HandshakeError::new(HandshakeCause::FragmentedHello, message), outbox);
    }

    /// Returns true if the hello has returned its cookie and has found room, so that [`Self::begin`] is due.
    pub(super) fn admit(&mut self, now: Instant, peer: Peer, hello: &ClientHello<'_>, outbox: &mut Outbox) -> bool {
        if let Some(handshake) = self.pending.get_mut(peer).filter(|handshake| handshake.hello == hello.random) {
            if !hello.cookie.is_empty() {
                handshake.repeated_hellos = handshake.repeated_hellos.saturating_add(1);
                if handshake.repeated_hellos >= REPEATS_BEFORE_SPLITTING {
                    handshake.connection.max_datagram = hello.record.0.len() as u16;
                }
                self.advance(now, peer, hello.record.0, outbox);
            }
            return false;
        }
        if !self.cookie_key.is_returned_in(now, peer, hello) {
            let request = hello.verify_request(&self.cookie_key.issue(now, peer, hello));
            // The answer must be no longer than the hello, since the source address may be forged.
            if request.len() <= hello.record.0.len() && hello.number < MOST_HELLOS {
                outbox.send(peer, request);
            }
            return false;
        }
        if let Err(error) = check_offer(hello) {
            self.refuse(now, peer, &error, outbox);
            return false;
        }
        if let Some(earlier) = self.pending.remove(peer) {
            self.abandon(now, &earlier, outbox);
        }
        while !self.pending.has_room_for(peer) {
            let Some(stalled) = self.pending.pop_stalled(now) else {
                outbox.failures.add(HandshakeCause::Busy);
                return false;
            };
            self.abandon(now, &stalled, outbox);
        }
        true
    }

    /// `peer` carries the number of the session to be made.
    pub(super) fn begin(
        &mut self,
        now: Instant,
        peer: Peer,
        hello: &ClientHello<'_>,
        engines: &mut EngineFactory,
        outbox: &mut Outbox,
    ) {
        let engine = match engines.server(now, hello, peer.session(), &mut outbox.output) {
            Ok(engine) if !outbox.output.datagrams.is_empty() => engine,
            failed => {
                outbox.output.datagrams.clear();
                let error = match failed {
                    Err(EngineError::Other(error)) => error,
                    _ => HandshakeError::new(HandshakeCause::Other, format!("{} cannot read its hello", engines.kind)),
                };
                return self.refuse(now, peer, &error, outbox);
            }
        };
        let connection = Connection::new(engine, peer);
        connection.flush(outbox);
        self.pending.insert(ServerHandshake {
            connection,
            started: now,
            hello: hello.random,
            repeated_hellos: 0,
            has_renegotiation_signal: hello.has_renegotiation_signal() || engines.kind != DtlsEngine::Dimpl,
            key: KeyStage::Awaited(HeldFlight::after_hello(hello.number)),
        });
    }

    /// Returns the session once the peer has proved its key.
    pub(super) fn receive(
        &mut self,
        now: Instant,
        peer: Peer,
        datagram: &[u8],
        outbox: &mut Outbox,
    ) -> Option<Established> {
        if let Some(description) = fatal_alert_in(datagram) {
            let error = explain_alert(&self.pending.remove(peer)?, description);
            self.record_failure(now, peer, &error, outbox);
            return None;
        }
        let handshake = self.pending.get_mut(peer)?;
        let KeyStage::Awaited(held) = &mut handshake.key else { return self.advance(now, peer, datagram, outbox) };
        let request = KeyRequest { peer: handshake.connection.peer, identity: held.push(now, datagram)? };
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
    ) -> Option<Established> {
        let (peer, identity) = (request.peer.plain(), &request.identity[..]);
        let handshake = self.pending.get_mut(peer).filter(|handshake| handshake.connection.peer == request.peer)?;
        let KeyStage::Awaited(held) = &mut handshake.key else { return None };
        let datagrams = held.take_datagrams();
        if let Some(psk) = key.and_then(|key| Psk::new(identity, key).ok()) {
            handshake.connection.engine.set_key(&psk);
            handshake.key = KeyStage::Found(psk);
        } else {
            let identity = &identity[..identity.len().min(LONGEST_IDENTITY)];
            handshake.connection.engine.set_key(&Psk::new(identity, &self.decoy_key).ok()?);
            handshake.key = KeyStage::Missing(identity.into());
        }
        datagrams.iter().find_map(|datagram| self.advance(now, peer, datagram, outbox))
    }

    fn advance(&mut self, now: Instant, peer: Peer, datagram: &[u8], outbox: &mut Outbox) -> Option<Established> {
        let connection = &mut self.pending.get_mut(peer)?.connection;
        let outcome = connection.receive(now, datagram, outbox);
        if outcome.is_ok() && !connection.engine.is_connected() {
            return None;
        }
        let ServerHandshake { connection, hello, key, .. } = self.pending.remove(peer)?;
        let error = match (outcome, key) {
            (Ok(()), KeyStage::Found(psk)) => return Some(Established { connection, psk, hello: Some(hello) }),
            (_, KeyStage::Missing(identity)) => HandshakeError::new(
                HandshakeCause::UnknownIdentity,
                format!("there is no pre-shared key for {}", identity.escape_ascii()),
            ),
            (Err(EngineError::KeyMismatch), KeyStage::Found(psk)) => HandshakeError::new(
                HandshakeCause::WrongKey,
                format!("it has the wrong pre-shared key for {}", psk.identity().escape_ascii()),
            ),
            (outcome, _) => outcome.err().unwrap_or(EngineError::Closed).into_handshake_error(),
        };
        self.refuse(now, peer, &error, outbox);
        None
    }

    /// A wrong key and an unknown identity get the same alert, so that nobody can probe for identities.
    fn refuse(&mut self, now: Instant, peer: Peer, error: &HandshakeError, outbox: &mut Outbox) {
        let description = match error.cause() {
            HandshakeCause::WrongKey | HandshakeCause::UnknownIdentity => BAD_RECORD_MAC,
            HandshakeCause::Version => PROTOCOL_VERSION,
            _ => HANDSHAKE_FAILURE,
        };
        outbox.send(peer, alert(description));
        self.record_failure(now, peer, error, outbox);
    }

    fn record_failure(&mut self, now: Instant, peer: Peer, error: &HandshakeError, outbox: &mut Outbox) {
        outbox.failures.add(error.cause());
        self.log.add(now, peer, error);
    }

    fn abandon(&mut self, now: Instant, handshake: &ServerHandshake, outbox: &mut Outbox) {
        let message = match &handshake.key {
            KeyStage::Awaited(held) if held.has_identity() => "its key was not found in time",
            _ => "it fell silent after its hello; our guess is loss, or a link that drops its next, longer datagram",
        };
        let error = HandshakeError::new(HandshakeCause::Abandoned, message);
        self.record_failure(now, handshake.connection.peer, &error, outbox);
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, outbox: &mut Outbox) {
        while let Some(expired) = self.pending.pop_expired(now) {
            self.abandon(now, &expired, outbox);
        }
        self.log.handle_timeout(now);
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.pending.next_expiry().into_iter().chain(self.log.poll_timeout()).min()
    }
}

/// Refuses what no engine serves.
fn check_offer(hello: &ClientHello<'_>) -> Result<(), HandshakeError> {
    let (cause, message) = if !hello.reaches_version_1_2() {
        (HandshakeCause::Version, "it lacks DTLS 1.2")
    } else if !SUITES.into_iter().any(|suite| hello.offers(suite)) {
        (HandshakeCause::NoSharedSuite, "it offers no cipher suite of ours; it needs TLS_PSK_WITH_AES_128_CCM_8")
    } else if hello.number > MOST_HELLOS {
        (HandshakeCause::Other, "it has sent too many hellos")
    } else {
        return Ok(());
    };
    Err(HandshakeError::new(cause, message))
}

fn explain_alert(handshake: &ServerHandshake, description: u8) -> HandshakeError {
    let ended = format!("it ended the handshake with alert {description}");
    if handshake.has_renegotiation_signal {
        return HandshakeError::new(HandshakeCause::Abandoned, ended);
    }
    HandshakeError::needs_mbedtls(&format!("{ended}; our guess is that it wants no renegotiation_info"))
}
