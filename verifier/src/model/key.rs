use std::fmt;

use avow_host::binary::as_hex;
use avow_host::config::ByName;
use avow_host::key::Key;
use avow_proto::cose::{Algorithm, HmacKey, Verifier};
use aws_lc_rs::signature::{self, UnparsedPublicKey, VerificationAlgorithm};
use serde::{Deserialize, Serialize};

/// A key that checks tokens: a public point or an HMAC secret, with the one algorithm that it may be used for.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct TrustedKey {
    algorithm: ByName<Algorithm>,
    #[serde(with = "as_hex")]
    bytes: Vec<u8>,
}

impl TrustedKey {
    pub(crate) fn new(key: &Key) -> Self {
        let bytes = match key {
            Key::Secret(secret) => secret.bytes.to_vec(),
            _ => key.public().map(|public| public.as_bytes().into()).unwrap_or_default(),
        };
        Self { algorithm: ByName(key.algorithm()), bytes }
    }

    /// The key for each algorithm that it could be for. Only a raw secret has several.
    pub(crate) fn readings(key: &Key) -> Vec<Self> {
        let trusted = Self::new(key);
        match key {
            Key::Secret(secret) if secret.algorithm.is_none() => (Algorithm::ALL.iter().copied())
                .filter(|algorithm| algorithm.is_mac())
                .map(|algorithm| Self { algorithm: ByName(algorithm), ..trusted.clone() })
                .collect(),
            _ => vec![trusted],
        }
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// What a listing may show.
    pub(crate) fn describe(&self) -> serde_json::Value {
        let public = (!self.algorithm().is_mac()).then(|| hex::encode(&self.bytes));
        serde_json::json!({"algorithm": self.algorithm, "public_key": public})
    }
}

impl Verifier for TrustedKey {
    fn algorithm(&self) -> Algorithm {
        self.algorithm.0
    }

    fn verify(&self, message: &[&[u8]], signature: &[u8]) -> bool {
        let scheme: &'static dyn VerificationAlgorithm = match self.algorithm() {
            Algorithm::Es256 => &signature::ECDSA_P256_SHA256_FIXED,
            Algorithm::Es384 => &signature::ECDSA_P384_SHA384_FIXED,
            Algorithm::Es512 => &signature::ECDSA_P521_SHA512_FIXED,
            other => return HmacKey::new(other, &self.bytes).is_ok_and(|key| key.verify(message, signature)),
        };
        UnparsedPublicKey::new(scheme, &self.bytes).verify(&message.concat(), signature).is_ok()
    }
}

impl fmt::Debug for TrustedKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "TrustedKey({})", self.algorithm())
    }
}
