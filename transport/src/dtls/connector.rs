//! The client's side of DTLS handshakes. Only the application's own requests start one, so the table needs no cap.

use alloc::collections::BTreeMap;
use alloc::format;
use core::time::Duration;

use rand::Rng;

use super::connection::{Connection, Established, Outbox};
use super::engine::{EngineError, EngineFactory};
use super::record::{BAD_RECORD_MAC, CHANGE_CIPHER_SPEC, DECRYPT_ERROR, PROTOCOL_VERSION, UNKNOWN_PSK_IDENTITY};
use super::record::{fatal_alert_in, records};
use super::{DtlsEvent, HandshakeCause, HandshakeError, Psk};
use crate::table::{Map, keyed_hasher};
use crate::{DtlsEngine, Failure, Instant, Peer};

/// What tinydtls holds by default, and so RIOT and Contiki-NG.
const SHORT_IDENTITY: usize = 32;

struct Handshake {
    connection: Connection,
    psk: Psk,
    /// This handshake's key in `Connector::timers`.
    timer: (Instant, u64),
    /// The length of the longest datagram that has had an answer, and of the longest that we have sent.
    longest_answered: Option<usize>,
    longest_sent: usize,
    /// Whether we have sent Finished, which proves that we hold the key.
    has_sent_finished: bool,
    /// Whether the request that started the handshake has timed out. On a slow link the next request may still use it.
    is_orphan: bool,
}

pub(super) struct Connector {
    engine: DtlsEngine,
    initial_rto: Duration,
    handshakes: Map<Peer, Handshake>,
    timers: BTreeMap<(Instant, u64), Peer>,
    serial: u64,
}

impl Connector {
    pub(super) fn new(engine: DtlsEngine, initial_rto: Duration, rng: &mut impl Rng) -> Self {
        let handshakes = Map::with_hasher(keyed_hasher(rng));
        Self { engine, initial_rto, handshakes, timers: BTreeMap::new(), serial: 0 }
    }

    pub(super) fn has(&self, peer: Peer) -> bool {
        self.handshakes.contains_key(&peer)
    }

    /// Begins a handshake with this key, unless one is under way.
    pub(super) fn begin(
        &mut self,
        now: Instant,
        peer: Peer,
        psk: &Psk,
        max_datagram: u16,
        engines: &mut EngineFactory,
        outbox: &mut Outbox,
    ) {
        self.drop_if_key_differs(peer, psk);
        if let Some(handshake) = self.handshakes.get_mut(&peer) {
            handshake.connection.max_datagram = max_datagram;
            return;
        }
        let engine = match engines.client(now, psk, self.initial_rto) {
            Ok(engine) => engine,
            Err(error) => return fail(peer.secured(), error.into_handshake_error().with_subject(), outbox),
        };
        let handshake = Handshake {
            connection: Connection { engine, peer: peer.secured(), max_datagram },
            psk: psk.clone(),
            timer: (now, 0),
            longest_answered: None,
            longest_sent: 0,
            has_sent_finished: false,
            is_orphan: false,
        };
        self.advance(handshake, outbox, |connection, outbox| connection.handle_timeout(now, outbox));
    }

    /// Drops the handshake with `peer` if it uses another key than `psk`.
    pub(super) fn drop_if_key_differs(&mut self, peer: Peer, psk: &Psk) {
        if self.handshakes.get(&peer).is_some_and(|handshake| handshake.psk != *psk) {
            self.remove(peer);
        }
    }

    /// Returns the session once its handshake has succeeded.
    pub(super) fn receive(
        &mut self,
        now: Instant,
        peer: Peer,
        datagram: &[u8],
        outbox: &mut Outbox,
    ) -> Option<Established> {
        let mut handshake = self.remove(peer)?;
        if !handshake.has_sent_finished {
            handshake.longest_answered = Some(handshake.longest_sent);
        }
        let refusal = fatal_alert_in(datagram).map(|description| handshake.explain_alert(description, self.engine));
        self.advance(handshake, outbox, |connection, outbox| match refusal {
            Some(error) => Err(EngineError::Other(error)),
            None => connection.receive(now, datagram, outbox),
        })
    }

    fn remove(&mut self, peer: Peer) -> Option<Handshake> {
        let handshake = self.handshakes.remove(&peer)?;
        self.timers.remove(&handshake.timer);
        Some(handshake)
    }

    /// Takes one step. Returns the session if the handshake has succeeded; otherwise sets its timer, or reports its failure.
    fn advance(
        &mut self,
        mut handshake: Handshake,
        outbox: &mut Outbox,
        step: impl FnOnce(&mut Connection, &mut Outbox) -> Result<(), EngineError>,
    ) -> Option<Established> {
        let (peer, sent_before) = (handshake.connection.peer, outbox.outgoing.len());
        let outcome = step(&mut handshake.connection, outbox);
        for sent in outbox.outgoing.range(sent_before..) {
            handshake.longest_sent = handshake.longest_sent.max(sent.datagram.len());
            handshake.has_sent_finished |= records(&sent.datagram).any(|record| record.kind() == CHANGE_CIPHER_SPEC);
        }
        match outcome {
            Ok(()) if handshake.connection.engine.is_connected() => {
                outbox.events.push_back(DtlsEvent::Restart(peer));
                return Some(Established { connection: handshake.connection, psk: handshake.psk, hello: None });
            }
            Ok(()) => {
                self.serial += 1;
                handshake.timer = (handshake.connection.engine.poll_timeout(), self.serial);
                self.timers.insert(handshake.timer, peer.plain());
                self.handshakes.insert(peer.plain(), handshake);
            }
            Err(_) if handshake.is_orphan => outbox.events.push_back(DtlsEvent::Restart(peer)),
            Err(error) => fail(peer, handshake.explain(error), outbox),
        }
        None
    }

    /// Notes that a request to `peer` has timed out. If it was waiting for a handshake, returns where that stands.
    pub(super) fn request_timed_out(&mut self, peer: Peer, outbox: &mut Outbox) -> Option<HandshakeError> {
        let handshake = self.handshakes.get_mut(&peer)?;
        let error = handshake.explain_silence();
        outbox.failures.add(error.cause());
        // A handshake that has outlasted two requests is stuck. Start a new one, since the peer may be repaired by now.
        if handshake.longest_answered.is_none() || handshake.is_orphan {
            self.remove(peer);
        } else {
            handshake.is_orphan = true;
        }
        Some(error)
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, outbox: &mut Outbox) {
        while let Some((_, &peer)) = self.timers.first_key_value().filter(|(timer, _)| timer.0 <= now) {
            self.timers.pop_first();
            let Some(handshake) = self.remove(peer) else { continue };
            self.advance(handshake, outbox, |connection, outbox| connection.handle_timeout(now, outbox));
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.timers.first_key_value().map(|(timer, _)| timer.0)
    }
}

fn fail(peer: Peer, error: HandshakeError, outbox: &mut Outbox) {
    outbox.failures.add(error.cause());
    outbox.events.push_back(DtlsEvent::Failed(peer, error));
}

impl Handshake {
    fn explain(&self, error: EngineError) -> HandshakeError {
        match error {
            EngineError::TimedOut => self.explain_silence(),
            EngineError::Other(error) if error.failure == Failure::KeyRefused => error,
            other => other.into_handshake_error().with_subject(),
        }
    }

    fn explain_silence(&self) -> HandshakeError {
        let Some(answered) = self.longest_answered else {
            return HandshakeError::new(HandshakeCause::NoAnswer, "no answer to the DTLS hello");
        };
        let sent = self.longest_sent;
        let size = format!("a link that carries {answered} bytes but not the {sent} that came next");
        let (cause, message) = match (self.has_sent_finished, sent > answered) {
            (true, true) => (
                HandshakeCause::KeyUnanswered,
                format!(
                    "the DTLS handshake got no further than the check of the key; our guess is a wrong key or identity, or {size}"
                ),
            ),
            (true, false) => (
                HandshakeCause::KeyUnanswered,
                "the DTLS handshake got no further than the check of the key; our guess is a wrong key or identity"
                    .into(),
            ),
            (false, true) => (
                HandshakeCause::Stalled,
                format!("the DTLS handshake stalled after the first hello; our guess is loss, or {size}"),
            ),
            (false, false) => {
                (HandshakeCause::Stalled, "the DTLS handshake stalled after the hello; our guess is loss".into())
            }
        };
        HandshakeError::new(cause, message)
    }

    fn explain_alert(&self, description: u8, engine: DtlsEngine) -> HandshakeError {
        let refused = |what: &str, guess: &str| format!("the peer refused {what} with alert {description}; {guess}");
        let identity = self.psk.identity().len();
        match description {
            PROTOCOL_VERSION => HandshakeError::new(HandshakeCause::Version, "the peer lacks DTLS 1.2"),
            BAD_RECORD_MAC | DECRYPT_ERROR | UNKNOWN_PSK_IDENTITY => HandshakeError::new(
                HandshakeCause::KeyRefused,
                "the DTLS handshake was refused: the pre-shared key is wrong, or its identity is unknown there",
            ),
            _ if self.has_sent_finished => {
                let guess = if identity > SHORT_IDENTITY {
                    format!("our guess is that it holds no identity of {identity} bytes")
                } else {
                    "our guess is a wrong key or identity".into()
                };
                let mut error = HandshakeError::new(HandshakeCause::KeyRefused, refused("the key", &guess));
                // Only the alerts above are sure to be about the key.
                error.failure = Failure::Handshake;
                error
            }
            _ if engine == DtlsEngine::Dimpl => HandshakeError::needs_mbedtls(&refused(
                "the hello",
                "our guess is that it wants the signal of RFC 5746, or a suite other than CCM_8",
            )),
            _ => HandshakeError::new(
                HandshakeCause::HelloRefused,
                refused("the hello", "our guess is that it has no PSK suite with AES-128 in CCM_8, CCM or GCM"),
            ),
        }
    }
}
