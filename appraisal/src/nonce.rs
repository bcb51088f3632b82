//! Nonces that the verifier can later recognise as its own, without having stored them.

use aws_lc_rs::{constant_time, hmac};
use rand::{Rng, RngExt};

/// 16 random bytes and their tag.
pub type Nonce = [u8; 32];

const TAG: usize = 16;

#[derive(Clone)]
pub struct NonceKey(hmac::Key);

impl NonceKey {
    pub fn new(secret: &[u8]) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, secret))
    }

    pub fn make(&self, rng: &mut impl Rng) -> Nonce {
        let mut nonce = [0; 32];
        self.fill(rng, &mut nonce);
        nonce
    }

    /// Makes a nonce of any length. One of 32 bytes or more ends in a tag, by which it can be recognised.
    pub fn fill(&self, rng: &mut impl Rng, nonce: &mut [u8]) {
        let (random, tag) = nonce.split_at_mut(random_length(nonce));
        rng.fill(random);
        tag.copy_from_slice(&hmac::sign(&self.0, random).as_ref()[..tag.len()]);
    }

    /// The key with which all verifiers of a store seal the nonces for pushes. No tag is ever made of so short a text.
    pub fn sealing_key(&self) -> [u8; 32] {
        let mut key = [0; 32];
        key.copy_from_slice(hmac::sign(&self.0, b"push").as_ref());
        key
    }

    /// Whether we made this, at whatever time. That tells a replay from a wrong nonce, and is no ground for trust.
    pub fn is_ours(&self, nonce: &[u8]) -> bool {
        let (random, tag) = nonce.split_at(random_length(nonce));
        constant_time::verify_slices_are_equal(&hmac::sign(&self.0, random).as_ref()[..TAG], tag).is_ok()
    }
}

fn random_length(nonce: &[u8]) -> usize {
    if nonce.len() < 2 * TAG { nonce.len() } else { nonce.len() - TAG }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_nonce_has_at_least_16_random_bytes_unless_it_is_shorter_and_only_its_maker_knows_it() {
        let [ours, theirs] = [1, 2].map(|byte| NonceKey::new(&[byte; 32]));
        assert_ne!(ours.sealing_key(), theirs.sealing_key());
        for length in [8, 31, 32, 64] {
            let mut nonce = vec![0; length];
            ours.fill(&mut <rand::rngs::StdRng as rand::SeedableRng>::seed_from_u64(1), &mut nonce);
            assert_eq!((ours.is_ours(&nonce), theirs.is_ours(&nonce)), (length >= 32, false), "{length}");
            assert!(random_length(&nonce) >= length.min(16));
        }
    }
}
