use alloc::sync::Arc;
use alloc::vec::Vec;
use core::fmt;

use zeroize::Zeroizing;

use crate::Peer;

/// A pre-shared key, and the identity under which a client presents it. The identity travels in the clear.
#[derive(Clone, PartialEq, Eq)]
pub struct Psk(Arc<(Vec<u8>, Zeroizing<Vec<u8>>)>);

/// Why a key or an identity cannot be used.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PskError {
    /// The key has this many bytes. One that is short can be guessed from a recorded handshake.
    #[error("a pre-shared key must have 16 to 64 bytes, not {0}")]
    KeyLength(usize),
    /// The identity has this many bytes.
    #[error("the identity of a pre-shared key must have at most 128 bytes, not {0}")]
    IdentityLength(usize),
}

impl Psk {
    /// The upper limits are what RFC 4279 section 5.3 makes every peer support.
    pub fn new(identity: &[u8], key: &[u8]) -> Result<Self, PskError> {
        match (identity.len(), key.len()) {
            (0..=128, 16..=64) => Ok(Self(Arc::new((identity.into(), Zeroizing::new(key.into()))))),
            (0..=128, length) => Err(PskError::KeyLength(length)),
            (length, _) => Err(PskError::IdentityLength(length)),
        }
    }

    /// The identity.
    pub fn identity(&self) -> &[u8] {
        &self.0.0
    }

    /// The key.
    pub fn key(&self) -> &[u8] {
        &self.0.1
    }
}

impl fmt::Debug for Psk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Psk({})", self.identity().escape_ascii())
    }
}

/// The keys that a server knows.
pub trait Keys: Send + Sync {
    /// The key that a client with this identity must hold. It is asked once for each handshake, and the endpoint
    /// waits for it. For keys that take time to find, see [`Endpoint::serve_dtls_deferred`](crate::Endpoint::serve_dtls_deferred).
    fn key_of(&self, identity: &[u8]) -> Option<Vec<u8>>;
}

/// A server with one key takes it under any identity.
impl Keys for Psk {
    fn key_of(&self, _identity: &[u8]) -> Option<Vec<u8>> {
        Some(self.key().into())
    }
}

/// A handshake that waits for its key. It is answered with [`Endpoint::provide_key`](crate::Endpoint::provide_key).
#[derive(Debug, Clone)]
pub struct KeyRequest {
    /// With the number of the session, which tells this handshake from a later one.
    pub(super) peer: Peer,
    pub(super) identity: Vec<u8>,
}

impl KeyRequest {
    /// What the client calls itself. Nothing proves that yet.
    pub fn identity(&self) -> &[u8] {
        &self.identity
    }
}
