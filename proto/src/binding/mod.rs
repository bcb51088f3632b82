//! Bound challenges, by which a device shows that a request is its own.
//!
//! A bound challenge starts with a fixed label. A device signs one only for its own client, and never for a caller.

// These are for Avow's own programs, and may change in any release. `docs/reference/protocol.md` has what is stable.
#[cfg(feature = "bound-requests")]
#[doc(hidden)]
pub mod answer;
#[cfg(feature = "bound-requests")]
#[doc(hidden)]
pub mod invite;
#[cfg(feature = "bound-requests")]
#[doc(hidden)]
pub mod request;
#[cfg(feature = "bound-requests")]
#[doc(hidden)]
pub mod seal;

/// The first 32 bytes of a bound challenge.
pub const LABEL: &[u8; 32] = b"Avow bound challenge, version 1.";

/// Whether a device must refuse this nonce when it comes from outside.
pub fn is_bound(challenge: &[u8]) -> bool {
    challenge.starts_with(LABEL)
}

/// The nonce for the tokens that are nested in one with this challenge.
///
/// No submodule signs a bound challenge for its caller, so it gets the second half. That is a hash over the verifier's
/// nonce, and so just as fresh.
pub fn nested_nonce(challenge: &[u8]) -> &[u8] {
    challenge.strip_prefix(LABEL).filter(|hash| hash.len() == 32).unwrap_or(challenge)
}
