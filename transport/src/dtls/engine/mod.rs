//! The libraries that do DTLS itself. Cookies, sessions, addresses and the causes of failures are the same on each.

mod dimpl;
#[cfg(feature = "mbedtls")]
mod mbedtls;

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::fmt;
use core::time::Duration;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::hello::ClientHello;
use super::{HandshakeCause, HandshakeError, Psk};
use crate::{DtlsEngine, Instant};

/// The library's name and version.
impl fmt::Display for DtlsEngine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Dimpl => write!(f, "dimpl {}", dimpl::VERSION),
            #[cfg(feature = "mbedtls")]
            Self::MbedTls => write!(f, "Mbed TLS {}", mbedtls::version()),
        }
    }
}

/// What a call to an engine has put out.
#[derive(Default)]
pub(super) struct Output {
    pub(super) datagrams: Vec<Vec<u8>>,
    /// Each was in an authentic record.
    pub(super) messages: Vec<Vec<u8>>,
    /// Room for an engine to write in, so that no connection needs its own.
    buffer: Vec<u8>,
}

/// Why a connection has ended.
pub(super) enum EngineError {
    /// The peer's Finished was made with another key.
    KeyMismatch,
    /// The last retransmission got no answer.
    TimedOut,
    /// The peer has closed it.
    Closed,
    Other(HandshakeError),
}

impl EngineError {
    pub(super) fn into_handshake_error(self) -> HandshakeError {
        let message = match self {
            Self::KeyMismatch => "the peer's Finished is not authentic",
            Self::TimedOut => "the peer took too long",
            Self::Closed => "the peer closed the connection",
            Self::Other(error) => return error,
        };
        HandshakeError::new(HandshakeCause::Other, message)
    }
}

/// One connection in a library, from its first hello to its close.
pub(super) trait Engine: Send + Sync {
    /// Sends a client's first flight, or repeats the last one if that is due.
    fn handle_timeout(&mut self, now: Instant, output: &mut Output) -> Result<(), EngineError>;
    /// When a client's flight is to be repeated.
    fn poll_timeout(&self) -> Instant;
    /// Once connected, a record that is not authentic is dropped, and is no error.
    fn receive(&mut self, now: Instant, datagram: &[u8], output: &mut Output) -> Result<(), EngineError>;
    fn send(&mut self, message: &[u8], output: &mut Output) -> Result<(), EngineError>;
    fn close(&mut self, output: &mut Output);
    /// Gives a server the key that its client must hold, under the identity that it must give.
    fn set_key(&mut self, psk: &Psk);
    fn is_connected(&self) -> bool;

    fn has_connection_id(&self) -> bool {
        false
    }

    /// Frees what an idle session does not need. False if the last flight may still have to be repeated.
    fn suspend(&mut self) -> bool {
        true
    }
}

/// Makes the connections of one endpoint.
pub(super) struct EngineFactory {
    pub(super) kind: DtlsEngine,
    /// `dimpl` takes only the standard library's instants. Any origin will do.
    origin: std::time::Instant,
    /// Only in a simulation. Otherwise a connection's randomness comes from the operating system.
    predictable: Option<StdRng>,
}

impl EngineFactory {
    pub(super) fn new(kind: DtlsEngine, seed: Option<u64>) -> Self {
        Self { kind, origin: std::time::Instant::now(), predictable: seed.map(StdRng::seed_from_u64) }
    }

    fn seed(&mut self) -> Option<u64> {
        self.predictable.as_mut().map(Rng::next_u64)
    }

    pub(super) fn client(&mut self, now: Instant, psk: &Psk, rto: Duration) -> Result<Box<dyn Engine>, EngineError> {
        Ok(match self.kind {
            DtlsEngine::Dimpl => Box::new(dimpl::Dimpl::client(self.origin, now, psk, rto, self.seed())?),
            #[cfg(feature = "mbedtls")]
            DtlsEngine::MbedTls => Box::new(mbedtls::MbedTls::client(psk, rto, self.seed())?),
        })
    }

    /// A server that has answered `hello`, whose cookie the caller has checked.
    pub(super) fn server(
        &mut self,
        now: Instant,
        hello: &ClientHello<'_>,
        #[cfg_attr(not(feature = "mbedtls"), expect(unused_variables))] connection_id: u32,
        output: &mut Output,
    ) -> Result<Box<dyn Engine>, EngineError> {
        Ok(match self.kind {
            DtlsEngine::Dimpl => Box::new(dimpl::Dimpl::server(self.origin, now, hello, self.seed(), output)?),
            #[cfg(feature = "mbedtls")]
            DtlsEngine::MbedTls => Box::new(mbedtls::MbedTls::server(hello, connection_id, self.seed(), output)?),
        })
    }
}
