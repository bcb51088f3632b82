//! The keys that check signatures.

mod instance_ids;
mod keyring;
mod known_test_keys;

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use avow_common::binary::as_hex;
use avow_common::named::ByName;
use avow_proto::cose::{Algorithm, HmacKey, PublicKey, Verifier};
use aws_lc_rs::digest::{Digest, SHA256};
use aws_lc_rs::signature::{self, ParsedPublicKey, VerificationAlgorithm};
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

pub(crate) use self::keyring::Keyring;
pub use self::keyring::SignatureCache;

/// A key that checks tokens: a public point or an HMAC secret, with the one algorithm that it may be used for.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct TrustedKey {
    algorithm: ByName<Algorithm>,
    #[serde(with = "as_hex")]
    bytes: Vec<u8>,
    #[serde(skip)]
    parsed: Parsed,
}

/// The key in the form that checks fastest. That takes about 600 bytes, so only so many keys keep theirs.
#[derive(Default)]
struct Parsed(OnceLock<Box<ParsedPublicKey>>);

const MOST_PARSED: usize = 10_000;
static PARSED: AtomicUsize = AtomicUsize::new(0);

impl Parsed {
    fn check(
        &self,
        scheme: &'static dyn VerificationAlgorithm,
        point: &[u8],
        check: impl FnOnce(&ParsedPublicKey) -> bool,
    ) -> bool {
        if let Some(key) = self.0.get() {
            return check(key);
        }
        let Ok(key) = ParsedPublicKey::new(scheme, point) else { return false };
        let genuine = check(&key);
        if PARSED.load(Ordering::Relaxed) < MOST_PARSED && self.0.set(key.into()).is_ok() {
            PARSED.fetch_add(1, Ordering::Relaxed);
        }
        genuine
    }
}

impl Drop for Parsed {
    fn drop(&mut self) {
        PARSED.fetch_sub(usize::from(self.0.get().is_some()), Ordering::Relaxed);
    }
}

impl Clone for Parsed {
    fn clone(&self) -> Self {
        Self::default()
    }
}

impl PartialEq for Parsed {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl TrustedKey {
    /// A public key.
    pub fn public(key: &PublicKey) -> Self {
        Self { algorithm: ByName(key.algorithm()), bytes: key.as_bytes().into(), parsed: Parsed::default() }
    }

    /// A shared secret, for one HMAC algorithm. With any other algorithm, no token passes.
    pub fn hmac(algorithm: Algorithm, secret: &[u8]) -> Self {
        let bytes = if algorithm.is_mac() { secret.into() } else { Vec::new() };
        Self { algorithm: ByName(algorithm), bytes, parsed: Parsed::default() }
    }

    #[doc(hidden)]
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    #[doc(hidden)]
    pub fn is_known_test_key(&self) -> bool {
        known_test_keys::contains(&self.bytes)
    }

    /// Gives aws-lc a digest and a DER signature, since it converts any other form to those at some cost.
    fn verify_es256(&self, message: &[&[u8]], signature: &[u8]) -> bool {
        let hash = message.iter().fold(Sha256::new(), Sha256::chain_update).finalize();
        let (Ok(digest), Ok(signature)) =
            (Digest::import_less_safe(&hash, &SHA256), p256::ecdsa::Signature::from_slice(signature))
        else {
            return false;
        };
        let check = |key: &ParsedPublicKey| key.verify_digest_sig(&digest, signature.to_der().as_bytes()).is_ok();
        self.parsed.check(&signature::ECDSA_P256_SHA256_ASN1, &self.bytes, check)
    }

    /// What a listing may show.
    #[doc(hidden)]
    pub fn describe(&self) -> serde_json::Value {
        let public = (!self.algorithm().is_mac()).then(|| hex::encode(&self.bytes));
        serde_json::json!({"algorithm": self.algorithm, "public_key": public})
    }
}

impl Hash for TrustedKey {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        (self.algorithm.0, &self.bytes).hash(hasher);
    }
}

impl Verifier for TrustedKey {
    fn algorithm(&self) -> Algorithm {
        self.algorithm.0
    }

    fn verify(&self, message: &[&[u8]], signature: &[u8]) -> bool {
        let scheme: &'static dyn VerificationAlgorithm = match self.algorithm() {
            Algorithm::Es256 => return self.verify_es256(message, signature),
            Algorithm::Es384 => &signature::ECDSA_P384_SHA384_FIXED,
            Algorithm::Es512 => &signature::ECDSA_P521_SHA512_FIXED,
            Algorithm::EdDsa => &signature::ED25519,
            other => return HmacKey::new(other, &self.bytes).is_ok_and(|key| key.verify(message, signature)),
        };
        self.parsed.check(scheme, &self.bytes, |key| key.verify_sig(&message.concat(), signature).is_ok())
    }
}

impl fmt::Debug for TrustedKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "TrustedKey({})", self.algorithm())
    }
}
