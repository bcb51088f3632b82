//! The engine `dimpl`.

mod provider;

use alloc::string::ToString;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::time::Duration;
use std::sync::OnceLock;

use dimpl::{Dtls, Error, PskResolver, SecurityError};

use super::{Engine, EngineError, Output};
use crate::Instant;
use crate::dtls::hello::{ClientHello, PSK_WITH_AES_128_CCM_8};
use crate::dtls::record::{HANDSHAKE, records};
use crate::dtls::{HandshakeCause, HandshakeError, LONGEST_HANDSHAKE, Psk};

/// The manifest pins it, since our cookies depend on how it computes its own.
pub(super) const VERSION: &str = "0.9.0";
/// How many datagrams may queue behind a missing one. It is small, since an unauthenticated peer fills the queue.
const QUEUED_DATAGRAMS: usize = 4;
const SERVER_RTO: Duration = Duration::from_secs(1);
const NO_EXTENDED_MASTER_SECRET: &str = "the peer lacks the extended master secret of RFC 7627";

#[derive(Default)]
struct HandshakeKey(OnceLock<Psk>);

impl PskResolver for HandshakeKey {
    /// The session is credited to the identity that was looked up, so the engine must have read the same.
    fn resolve(&self, identity: &[u8]) -> Option<Vec<u8>> {
        self.0.get().filter(|psk| psk.identity() == identity).map(|psk| psk.key().into())
    }
}

pub(super) struct Dimpl {
    dtls: Dtls,
    key: Arc<HandshakeKey>,
    origin: std::time::Instant,
    deadline: Instant,
    is_connected: bool,
}

impl From<Error> for EngineError {
    fn from(error: Error) -> Self {
        Self::Other(match error {
            Error::CryptoError(_) | Error::SecurityError(SecurityError::ClientFinishedVerificationFailed) => {
                return Self::KeyMismatch;
            }
            Error::Timeout(_) => return Self::TimedOut,
            Error::SecurityError(SecurityError::ExtendedMasterSecretNotNegotiated) => {
                HandshakeError::needs_mbedtls(NO_EXTENDED_MASTER_SECRET)
            }
            Error::SecurityError(SecurityError::UnsupportedServerVersion(_)) => {
                HandshakeError::new(HandshakeCause::Version, "the peer lacks DTLS 1.2")
            }
            other => HandshakeError::new(HandshakeCause::Other, other.to_string()),
        })
    }
}

impl Dimpl {
    pub(super) fn client(
        origin: std::time::Instant,
        now: Instant,
        psk: &Psk,
        rto: Duration,
        seed: Option<u64>,
    ) -> Result<Self, EngineError> {
        Self::new(origin, now, Some(psk), rto, seed)
    }

    pub(super) fn server(
        origin: std::time::Instant,
        now: Instant,
        hello: &ClientHello<'_>,
        seed: Option<u64>,
        output: &mut Output,
    ) -> Result<Self, EngineError> {
        if !hello.offers(PSK_WITH_AES_128_CCM_8) {
            return Err(EngineError::Other(HandshakeError::needs_mbedtls("the peer offers CCM or GCM, and not CCM_8")));
        }
        if !hello.has_extended_master_secret() {
            return Err(EngineError::Other(HandshakeError::needs_mbedtls(NO_EXTENDED_MASTER_SECRET)));
        }
        let mut server = Self::new(origin, now, None, SERVER_RTO, seed)?;
        // `dimpl` must see every hello, to number its messages rightly. Its answers to the earlier ones are not sent.
        for number in 0..hello.number {
            server.receive(now, &hello.renumbered(number), output)?;
        }
        output.datagrams.clear();
        let cookie = hello.cookie.try_into().unwrap_or_default();
        provider::accepting_cookie(cookie, || server.receive(now, hello.record.0, output))?;
        Ok(server)
    }

    /// A client has its key from the start, and a server does not.
    fn new(
        origin: std::time::Instant,
        now: Instant,
        client_key: Option<&Psk>,
        rto: Duration,
        seed: Option<u64>,
    ) -> Result<Self, EngineError> {
        let key = Arc::new(HandshakeKey(client_key.cloned().map_or_else(OnceLock::new, OnceLock::from)));
        let mut builder = dimpl::Config::builder()
            .with_crypto_provider(provider::provider())
            .dtls13_cipher_suites(&[])
            .flight_start_rto(rto)
            .flight_retries(6)
            .max_queue_rx(QUEUED_DATAGRAMS)
            .handshake_timeout(LONGEST_HANDSHAKE);
        if let Some(seed) = seed {
            builder = builder.dangerously_set_rng_seed(seed);
        }
        let builder = match client_key {
            Some(psk) => builder.with_psk_client(psk.identity().into(), key.clone()),
            None => builder.with_psk_server(None, key.clone()),
        };
        let mut dtls = Dtls::new_12_psk(builder.build()?.into(), origin + (now - Instant::ZERO));
        dtls.set_active(client_key.is_some());
        Ok(Self { dtls, key, origin, deadline: now, is_connected: false })
    }

    fn drain(&mut self, output: &mut Output) -> Result<(), EngineError> {
        let mut outcome = Ok(());
        loop {
            match self.dtls.poll_output(&mut output.buffer) {
                dimpl::Output::BufferTooSmall { needed } => output.buffer.resize(needed, 0),
                dimpl::Output::Packet(datagram) => output.datagrams.push(datagram.into()),
                dimpl::Output::ApplicationData(message) => output.messages.push(message.into()),
                dimpl::Output::Connected => self.is_connected = true,
                dimpl::Output::CloseNotify => outcome = Err(EngineError::Closed),
                dimpl::Output::Timeout(at) => {
                    // Rounded up, or the timer would fire before `dimpl` thinks that it is due.
                    let since_origin = at.saturating_duration_since(self.origin) + Duration::from_micros(1);
                    self.deadline = Instant::ZERO + since_origin;
                    return outcome;
                }
                _ => {}
            }
        }
    }
}

impl Engine for Dimpl {
    fn handle_timeout(&mut self, now: Instant, output: &mut Output) -> Result<(), EngineError> {
        self.dtls.handle_timeout(self.origin + (now - Instant::ZERO))?;
        self.drain(output)
    }

    fn poll_timeout(&self) -> Instant {
        self.deadline
    }

    fn receive(&mut self, now: Instant, datagram: &[u8], output: &mut Output) -> Result<(), EngineError> {
        // `dimpl` learns the time only so, and needs it to repeat a flight.
        if !self.is_connected || datagram.first() == Some(&HANDSHAKE) {
            self.handle_timeout(now, output)?;
        }
        // `dimpl` takes no second cookie. A late one from an earlier handshake would block the ServerHello's place.
        if self.is_connected || !records(datagram).any(|record| record.is_second_verify_request()) {
            self.dtls.handle_packet(datagram)?;
        }
        self.drain(output)
    }

    fn send(&mut self, message: &[u8], output: &mut Output) -> Result<(), EngineError> {
        self.dtls.send_application_data(message)?;
        self.drain(output)
    }

    fn close(&mut self, output: &mut Output) {
        if self.dtls.close().is_ok() {
            let _closed = self.drain(output);
        }
    }

    fn set_key(&mut self, psk: &Psk) {
        self.key.0.get_or_init(|| psk.clone());
    }

    fn is_connected(&self) -> bool {
        self.is_connected
    }
}
