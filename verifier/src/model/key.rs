//! Between key files and the keys that appraisal takes.

use anyhow::Result;
use avow_appraisal::TrustedKey;
use avow_host::key::{Key, Secret};
use avow_proto::cose::{Algorithm, PublicKey, Verifier};
use sha2::{Digest, Sha256};

/// Stands for a key in the store's index, and gives no secret away.
pub(crate) type KeyDigest = [u8; 16];

/// The algorithm is left out, since whoever has an HMAC secret can use it with any.
pub(crate) fn key_digest(key: &TrustedKey) -> KeyDigest {
    let mut digest = KeyDigest::default();
    digest.copy_from_slice(&Sha256::digest(key.bytes())[..size_of::<KeyDigest>()]);
    digest
}

pub(crate) fn trusted_key(key: &Key) -> TrustedKey {
    match key {
        Key::Public(public) => TrustedKey::public(public),
        Key::Private(private) => TrustedKey::public(&private.public_key()),
        Key::Secret(secret) => TrustedKey::hmac(key.algorithm(), &secret.bytes),
    }
}

/// The key for each algorithm that it could be for. Only a raw secret has several.
pub(crate) fn key_readings(key: &Key) -> Vec<TrustedKey> {
    match key {
        Key::Secret(secret) if secret.algorithm.is_none() => {
            let macs = Algorithm::ALL.iter().filter(|algorithm| algorithm.is_mac());
            macs.map(|algorithm| TrustedKey::hmac(*algorithm, &secret.bytes)).collect()
        }
        _ => vec![trusted_key(key)],
    }
}

/// The key in the form in which it was read.
pub(crate) fn to_key(key: &TrustedKey) -> Result<Key> {
    let algorithm = key.algorithm();
    if algorithm.is_mac() {
        return Ok(Key::Secret(Secret {
            algorithm: Some(algorithm),
            bytes: key.bytes().to_vec().into(),
            is_guessed: false,
        }));
    }
    Ok(Key::Public(PublicKey::new(algorithm, key.bytes())?))
}
