/// Why a request got no response.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Failure {
    /// Nothing came in time.
    #[error("no answer in time")]
    TimedOut,
    /// The peer rejected the message.
    #[error("the peer answered with a CoAP Reset")]
    Reset,
    /// The body is longer than the endpoint takes.
    #[error("the answer is too large")]
    TooLarge,
    /// The request is for a `coaps://` address, and has no key.
    #[error("coaps:// needs a pre-shared key")]
    NoKey,
    /// The peer ended the DTLS handshake when it checked our key.
    #[error("the DTLS handshake was refused: the pre-shared key is wrong, or its identity is unknown there")]
    KeyRefused,
    /// The peer began the DTLS handshake, and fell silent when it came to the key. Many do so when it is wrong.
    #[error("the DTLS handshake got no further than the check of the key: the pre-shared key is probably wrong")]
    KeyUnanswered,
    /// The DTLS handshake failed in some other way, which `Endpoint::handshake_error` names.
    #[error("the DTLS handshake failed")]
    Handshake,
    /// The peer broke the protocol in this way.
    #[error("{0}")]
    Protocol(&'static str),
}
