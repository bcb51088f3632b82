//! The keys that may have signed a token.

use std::cell::RefCell;

use avow_proto::Error;
use avow_proto::cose::{Algorithm, Verifier};
use sha2::{Digest, Sha256};

use super::Subject;
use crate::model::TrustedKey;

const RECEIPT: usize = 32;

/// Hashes of key, message and signature for checks that succeeded. They are stored with the evidence, so that judging
/// a whole fleet again needs no curve arithmetic, and yet a changed key or token is checked in full.
#[derive(Debug, Clone, Default)]
pub(crate) struct Receipts(pub(crate) RefCell<Vec<u8>>);

pub(super) struct Keyring<'a> {
    keys: &'a [TrustedKey],
    receipts: Option<&'a Receipts>,
}

impl<'a> Keyring<'a> {
    pub(super) fn new(subject: Subject<'a>, receipts: Option<&'a Receipts>) -> Self {
        Self { keys: subject.keys(), receipts }
    }

    /// Runs `check` with each key for `algorithm` until one passes.
    pub(super) fn try_each<T>(
        &self,
        algorithm: Algorithm,
        check: impl Fn(&dyn Verifier) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mismatch = |key: &TrustedKey| Error::AlgorithmMismatch { key: key.algorithm(), token: algorithm };
        let mut outcome = Err(self.keys.first().map_or(Error::BadSignature, mismatch));
        for key in self.keys.iter().filter(|key| key.algorithm() == algorithm) {
            outcome = outcome.or_else(|_| match self.receipts {
                Some(receipts) => check(&Receipted { key, receipts }),
                None => check(key),
            });
        }
        outcome
    }
}

struct Receipted<'a> {
    key: &'a TrustedKey,
    receipts: &'a Receipts,
}

impl Verifier for Receipted<'_> {
    fn algorithm(&self) -> Algorithm {
        self.key.algorithm()
    }

    fn verify(&self, message: &[&[u8]], signature: &[u8]) -> bool {
        let mut hasher = Sha256::new();
        for part in [self.algorithm().name().as_bytes(), self.key.bytes(), signature] {
            hasher.update((part.len() as u64).to_be_bytes());
            hasher.update(part);
        }
        let receipt: [u8; RECEIPT] = message.iter().fold(hasher, Sha256::chain_update).finalize().into();
        let mut known = self.receipts.0.borrow_mut();
        if known.chunks(RECEIPT).any(|earlier| earlier == receipt) {
            return true;
        }
        let genuine = self.key.verify(message, signature);
        if genuine {
            known.extend(receipt);
        }
        genuine
    }
}
