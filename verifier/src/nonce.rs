//! Nonces that the verifier can later recognise as its own, without having stored them.

use aws_lc_rs::{constant_time, hmac};
use rand::{Rng, RngExt};

/// 16 random bytes and their tag.
pub(crate) type Nonce = [u8; 32];

#[derive(Clone)]
pub(crate) struct Nonces(hmac::Key);

impl Nonces {
    pub(crate) fn new(secret: &[u8]) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, secret))
    }

    pub(crate) fn make(&self, rng: &mut impl Rng) -> Nonce {
        let mut nonce = [0; 32];
        let (random, tag) = nonce.split_at_mut(16);
        rng.fill(random);
        tag.copy_from_slice(&hmac::sign(&self.0, random).as_ref()[..16]);
        nonce
    }

    /// One of any length. It can be recognised if it has 32 bytes or more.
    pub(crate) fn make_sized(&self, rng: &mut impl Rng, length: usize) -> Vec<u8> {
        self.make(rng).into_iter().chain(rng.random_iter()).take(length).collect()
    }

    /// Whether we made this, at whatever time. That tells a replay from a wrong nonce, and is no ground for
    /// trust.
    pub(crate) fn is_ours(&self, nonce: &[u8]) -> bool {
        nonce.get(..32).map(|start| start.split_at(16)).is_some_and(|(random, tag)| {
            constant_time::verify_slices_are_equal(&hmac::sign(&self.0, random).as_ref()[..16], tag).is_ok()
        })
    }
}
