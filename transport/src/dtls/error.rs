//! Why a handshake failed: a cause to count by, and a message for people.

use alloc::borrow::Cow;
use alloc::format;

use crate::Failure;

/// The kind of a failed DTLS handshake.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum HandshakeCause {
    /// The server did not answer our hello.
    NoAnswer,
    /// The server answered a hello, and then fell silent.
    Stalled,
    /// The server refused our hello.
    HelloRefused,
    /// The server refused our key or its identity.
    KeyRefused,
    /// The server fell silent when it came to the key.
    KeyUnanswered,
    /// The client has another key than the one for its identity.
    WrongKey,
    /// There is no key for the client's identity.
    UnknownIdentity,
    /// The client fell silent, or ended the handshake.
    Abandoned,
    /// The client offers none of our cipher suites.
    NoSharedSuite,
    /// The client's hello came in fragments.
    FragmentedHello,
    /// There was no room for the client. It tries again when it repeats its hello.
    Busy,
    /// The peer lacks DTLS 1.2.
    Version,
    /// The peer needs, or seems to need, something that Mbed TLS has and `dimpl` lacks.
    NeedsMbedTls,
    /// None of these.
    Other,
}

impl HandshakeCause {
    /// Every cause.
    pub const ALL: &[Self] = &[
        Self::NoAnswer,
        Self::Stalled,
        Self::HelloRefused,
        Self::KeyRefused,
        Self::KeyUnanswered,
        Self::WrongKey,
        Self::UnknownIdentity,
        Self::Abandoned,
        Self::NoSharedSuite,
        Self::FragmentedHello,
        Self::Busy,
        Self::Version,
        Self::NeedsMbedTls,
        Self::Other,
    ];

    /// Its name in metrics and logs.
    pub fn name(self) -> &'static str {
        match self {
            Self::NoAnswer => "no-answer",
            Self::Stalled => "stalled",
            Self::HelloRefused => "hello-refused",
            Self::KeyRefused => "key-refused",
            Self::KeyUnanswered => "key-unanswered",
            Self::WrongKey => "wrong-key",
            Self::UnknownIdentity => "unknown-identity",
            Self::Abandoned => "abandoned",
            Self::NoSharedSuite => "no-shared-suite",
            Self::FragmentedHello => "fragmented-hello",
            Self::Busy => "busy",
            Self::Version => "version",
            Self::NeedsMbedTls => "needs-mbedtls",
            Self::Other => "other",
        }
    }
}

/// A failed DTLS handshake. Its message says so where it is a guess.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct HandshakeError {
    cause: HandshakeCause,
    /// What the request that needed the handshake ends with.
    pub(crate) failure: Failure,
    message: Cow<'static, str>,
}

impl HandshakeError {
    pub(super) fn new(cause: HandshakeCause, message: impl Into<Cow<'static, str>>) -> Self {
        let failure = match cause {
            HandshakeCause::NoAnswer | HandshakeCause::Stalled => Failure::TimedOut,
            HandshakeCause::KeyRefused => Failure::KeyRefused,
            HandshakeCause::KeyUnanswered => Failure::KeyUnanswered,
            _ => Failure::Handshake,
        };
        Self { cause, failure, message: message.into() }
    }

    pub(super) fn needs_mbedtls(reason: &str) -> Self {
        let remedy = "this build's engine, dimpl, cannot serve that, so use the package or the Cargo feature `mbedtls`";
        Self::new(HandshakeCause::NeedsMbedTls, format!("{reason}; {remedy}"))
    }

    /// Starts the message so that it stands alone.
    pub(super) fn with_subject(self) -> Self {
        Self { message: format!("the DTLS handshake failed: {}", self.message).into(), ..self }
    }

    /// Its kind.
    pub fn cause(&self) -> HandshakeCause {
        self.cause
    }
}

/// How many handshakes have failed, by cause.
#[derive(Default)]
pub(super) struct FailureCounts([u64; HandshakeCause::ALL.len()]);

impl FailureCounts {
    pub(super) fn add(&mut self, cause: HandshakeCause) {
        self.0[cause as usize] += 1;
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (HandshakeCause, u64)> {
        HandshakeCause::ALL.iter().map(|&cause| (cause, self.0[cause as usize]))
    }
}
