use core::time::Duration;

use rand::{Rng, RngExt};

use crate::block::Block;

/// RFC 7252 section 4.8: how often a confirmable message is repeated.
pub(crate) const MAX_RETRANSMIT: u8 = 4;
/// RFC 7252 section 4.8.2: how long a message ID stays in use.
pub(crate) const EXCHANGE_LIFETIME: Duration = Duration::from_secs(247);

/// The timers and caps of an endpoint.
#[derive(Debug, Clone, Copy)]
pub struct Config {
    pub(crate) ack_timeout: Duration,
    pub(crate) block_exponent: u8,
    pub(crate) max_request_body: usize,
    pub(crate) max_response_body: usize,
    pub(crate) max_options: usize,
    pub(crate) remembered_replies: usize,
    pub(crate) transfers: usize,
    pub(crate) open_requests: usize,
    #[cfg(feature = "dtls")]
    pub(crate) engine: crate::DtlsEngine,
    /// None leaves it to the engine.
    #[cfg(feature = "dtls")]
    pub(crate) sessions: Option<usize>,
    #[cfg(feature = "dtls")]
    pub(crate) handshakes: usize,
    #[cfg(feature = "dtls")]
    pub(crate) has_predictable_dtls: bool,
}

impl Default for Config {
    /// RFC 7252's timers, blocks of 1,024 bytes, bodies of 64 KiB, and tables that suit a gateway.
    fn default() -> Self {
        Self {
            ack_timeout: Duration::from_secs(2),
            block_exponent: 6,
            max_request_body: 64 * 1024,
            max_response_body: 64 * 1024,
            max_options: 64,
            remembered_replies: 16 * 1024,
            transfers: 256,
            open_requests: 1024,
            #[cfg(feature = "dtls")]
            engine: crate::DtlsEngine::default(),
            #[cfg(feature = "dtls")]
            sessions: None,
            #[cfg(feature = "dtls")]
            handshakes: 1024,
            #[cfg(feature = "dtls")]
            has_predictable_dtls: false,
        }
    }
}

impl Config {
    /// Sets the least wait before the first retransmission.
    #[must_use]
    pub fn with_ack_timeout(self, timeout: Duration) -> Self {
        Self { ack_timeout: timeout.clamp(Duration::from_millis(1), Duration::from_secs(60)), ..self }
    }

    /// Sets the largest block, rounded down to a power of two from 16 to 1,024.
    #[must_use]
    pub fn with_block_size(self, size: usize) -> Self {
        Self { block_exponent: Block::exponent_for(size), ..self }
    }

    /// Sets the largest request body that is served. Larger ones get 4.13.
    #[must_use]
    pub fn with_max_request_body(self, size: usize) -> Self {
        Self { max_request_body: size, ..self }
    }

    /// Sets how many options a message may have. One with more is rejected as malformed.
    #[must_use]
    pub fn with_max_options(self, count: usize) -> Self {
        Self { max_options: count, ..self }
    }

    /// Caps the replies that are kept for duplicate requests.
    #[must_use]
    pub fn with_remembered_replies(self, replies: usize) -> Self {
        Self { remembered_replies: replies.max(1), ..self }
    }

    /// Caps the block transfers that are served at once, in each direction.
    #[must_use]
    pub fn with_transfers(self, transfers: usize) -> Self {
        Self { transfers: transfers.max(1), ..self }
    }

    /// Caps the requests that await an answer or its acknowledgement.
    #[must_use]
    pub fn with_open_requests(self, open_requests: usize) -> Self {
        Self { open_requests, ..self }
    }

    /// Sets the library that does DTLS.
    #[cfg(feature = "dtls")]
    #[must_use]
    pub fn with_dtls_engine(self, engine: crate::DtlsEngine) -> Self {
        Self { engine, ..self }
    }

    /// Caps the DTLS sessions. The one that has been idle longest makes room, and is made again when it is needed.
    #[cfg(feature = "dtls")]
    #[must_use]
    pub fn with_sessions(self, sessions: usize) -> Self {
        Self { sessions: Some(sessions.max(1)), ..self }
    }

    /// Caps the DTLS handshakes that peers have begun and not ended. Past that, a newcomer waits.
    #[cfg(feature = "dtls")]
    #[must_use]
    pub fn with_handshakes(self, handshakes: usize) -> Self {
        Self { handshakes: handshakes.max(1), ..self }
    }

    /// Makes DTLS repeat itself for one seed, and unsafe with that. It is for `avow-netsim` alone.
    #[cfg(feature = "dtls")]
    #[doc(hidden)]
    #[must_use]
    pub fn with_predictable_dtls(self) -> Self {
        Self { has_predictable_dtls: true, ..self }
    }
}

/// The first wait for an acknowledgement: from one to one and a half times `base`.
pub(crate) fn jittered(base: Duration, rng: &mut impl Rng) -> Duration {
    let micros = base.as_micros() as u32;
    Duration::from_micros((micros + rng.random_range(0..=micros / 2)).into())
}
