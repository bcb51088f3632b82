//! The keys that may have signed a token.

use std::cell::RefCell;

use avow_proto::Error;
use avow_proto::cose::{Algorithm, Verifier};
use sha2::{Digest, Sha256};

use super::TrustedKey;

const ENTRY_SIZE: usize = 32;

/// Hashes of key, message and signature for checks that succeeded. They are stored with the evidence, so that judging
/// a whole fleet again needs no curve arithmetic, and yet a changed key or token is checked in full.
#[derive(Debug, Clone, Default)]
pub struct SignatureCache(RefCell<Vec<u8>>);

impl SignatureCache {
    pub fn from_bytes(bytes: Vec<u8>) -> Self {
        Self(RefCell::new(bytes))
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.0.into_inner()
    }
}

pub(crate) struct Keyring<'a> {
    keys: &'a [TrustedKey],
    signatures: Option<&'a SignatureCache>,
}

impl<'a> Keyring<'a> {
    pub(crate) fn new(keys: &'a [TrustedKey], signatures: Option<&'a SignatureCache>) -> Self {
        Self { keys, signatures }
    }

    /// Runs `check` with each key for `algorithm` until one passes.
    pub(crate) fn try_each<T>(
        &self,
        algorithm: Algorithm,
        check: impl Fn(&dyn Verifier) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mismatch = |key: &TrustedKey| Error::AlgorithmMismatch { key: key.algorithm(), token: algorithm };
        let mut outcome = Err(self.keys.first().map_or(Error::BadSignature, mismatch));
        for key in self.keys.iter().filter(|key| key.algorithm() == algorithm) {
            outcome = outcome.or_else(|_| match self.signatures {
                Some(signatures) => check(&CachingVerifier { key, signatures }),
                None => check(key),
            });
        }
        outcome
    }
}

struct CachingVerifier<'a> {
    key: &'a TrustedKey,
    signatures: &'a SignatureCache,
}

impl Verifier for CachingVerifier<'_> {
    fn algorithm(&self) -> Algorithm {
        self.key.algorithm()
    }

    fn verify(&self, message: &[&[u8]], signature: &[u8]) -> bool {
        let mut hasher = Sha256::new();
        for part in [self.algorithm().name().as_bytes(), self.key.bytes(), signature] {
            hasher.update((part.len() as u64).to_be_bytes());
            hasher.update(part);
        }
        let entry: [u8; ENTRY_SIZE] = message.iter().fold(hasher, Sha256::chain_update).finalize().into();
        let mut known = self.signatures.0.borrow_mut();
        if known.chunks(ENTRY_SIZE).any(|earlier| earlier == entry) {
            return true;
        }
        let genuine = self.key.verify(message, signature);
        if genuine {
            known.extend(entry);
        }
        genuine
    }
}
