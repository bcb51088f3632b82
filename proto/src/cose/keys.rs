//! Keys in memory, on RustCrypto. ECDSA signatures are deterministic (RFC 6979), so signing needs no randomness.

use core::fmt;

use hmac::{Hmac, KeyInit, Mac};
use p256::ecdsa::signature::hazmat::{PrehashSigner, PrehashVerifier};
use sha2::digest::Output;
use sha2::{Digest, Sha256, Sha384, Sha512};

use super::{Algorithm, Signer, Verifier};
use crate::Error;

/// Expands `$body` once for each curve that is built in, with `$curve` its crate and `$hash` its hash function.
macro_rules! for_curve {
    ($algorithm:expr, $curve:ident, $hash:ident => $body:expr) => {
        match $algorithm {
            Algorithm::Es256 => for_curve!(@one p256, Sha256, $curve, $hash, $body),
            #[cfg(feature = "es384")]
            Algorithm::Es384 => for_curve!(@one p384, Sha384, $curve, $hash, $body),
            #[cfg(feature = "es512")]
            Algorithm::Es512 => for_curve!(@one p521, Sha512, $curve, $hash, $body),
            _ => None,
        }
    };
    (@one $krate:ident, $function:ident, $curve:ident, $hash:ident, $body:expr) => {{
        use $krate::ecdsa as $curve;
        #[allow(unused_imports)]
        use $function as $hash;
        $body
    }};
}

fn hash<D: Digest>(message: &[&[u8]]) -> Output<D> {
    message.iter().fold(D::new(), D::chain_update).finalize()
}

/// A random-type UEID: the byte 1, then a hash.
fn instance_id(identity: &[u8]) -> [u8; 33] {
    let mut id = [1; 33];
    id[1..].copy_from_slice(&Sha256::digest(identity));
    id
}

/// The private half of a signing key.
#[derive(Clone)]
pub struct SecretKey(Secret);

#[derive(Clone)]
enum Secret {
    Es256(p256::ecdsa::SigningKey),
    #[cfg(feature = "es384")]
    Es384(p384::ecdsa::SigningKey),
    #[cfg(feature = "es512")]
    Es512(p521::ecdsa::SigningKey),
    #[cfg(feature = "ed25519")]
    EdDsa(ed25519_dalek::SigningKey),
}

impl SecretKey {
    /// Takes a big-endian scalar at the curve's full width: 32, 48 or 66 bytes. For Ed25519, it takes the seed.
    pub fn new(algorithm: Algorithm, secret: &[u8]) -> Result<Self, Error> {
        let key = match algorithm {
            _ if secret.len() * 2 != algorithm.signature_length() => None,
            Algorithm::Es256 => p256::ecdsa::SigningKey::from_slice(secret).ok().map(Secret::Es256),
            #[cfg(feature = "es384")]
            Algorithm::Es384 => p384::ecdsa::SigningKey::from_slice(secret).ok().map(Secret::Es384),
            #[cfg(feature = "es512")]
            Algorithm::Es512 => p521::ecdsa::SigningKey::from_slice(secret).ok().map(Secret::Es512),
            #[cfg(feature = "ed25519")]
            Algorithm::EdDsa => secret.try_into().ok().map(Secret::EdDsa),
            _ => None,
        };
        key.map(Self).ok_or(Error::InvalidKey(algorithm))
    }

    /// The public half.
    pub fn public_key(&self) -> PublicKey {
        let public = |point: &[u8]| PublicKey::from_checked(self.algorithm(), point);
        match &self.0 {
            Secret::Es256(key) => public(key.verifying_key().to_sec1_point(false).as_bytes()),
            #[cfg(feature = "es384")]
            Secret::Es384(key) => public(key.verifying_key().to_sec1_point(false).as_bytes()),
            #[cfg(feature = "es512")]
            Secret::Es512(key) => public(key.verifying_key().to_sec1_point(false).as_bytes()),
            #[cfg(feature = "ed25519")]
            Secret::EdDsa(key) => public(key.verifying_key().as_bytes()),
        }
    }
}

impl Signer for SecretKey {
    fn algorithm(&self) -> Algorithm {
        match self.0 {
            Secret::Es256(_) => Algorithm::Es256,
            #[cfg(feature = "es384")]
            Secret::Es384(_) => Algorithm::Es384,
            #[cfg(feature = "es512")]
            Secret::Es512(_) => Algorithm::Es512,
            #[cfg(feature = "ed25519")]
            Secret::EdDsa(_) => Algorithm::EdDsa,
        }
    }

    fn sign(&self, message: &[&[u8]], signature: &mut [u8]) -> Result<(), Error> {
        macro_rules! ecdsa {
            ($key:ident, $curve:ident, $hash:ident) => {{
                let made: Result<$curve::ecdsa::Signature, _> = $key.sign_prehash(&hash::<$hash>(message));
                fill(signature, &made.map_err(|_| Error::Signer)?.to_bytes())
            }};
        }
        match &self.0 {
            Secret::Es256(key) => ecdsa!(key, p256, Sha256),
            #[cfg(feature = "es384")]
            Secret::Es384(key) => ecdsa!(key, p384, Sha384),
            #[cfg(feature = "es512")]
            Secret::Es512(key) => ecdsa!(key, p521, Sha512),
            #[cfg(feature = "ed25519")]
            Secret::EdDsa(key) => fill(signature, &ed25519_dalek::Signer::sign(key, &message.concat()).to_bytes()),
        }
    }
}

fn fill(signature: &mut [u8], made: &[u8]) -> Result<(), Error> {
    signature.get_mut(..made.len()).ok_or(Error::BufferTooSmall(made.len()))?.copy_from_slice(made);
    Ok(())
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SecretKey({})", self.algorithm())
    }
}

/// The public half of a signing key.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PublicKey {
    algorithm: Algorithm,
    length: u8,
    point: [u8; 133],
}

impl PublicKey {
    /// Takes a SEC 1 point, compressed or not, and checks that it lies on the curve. For Ed25519, it takes the 32 bytes
    /// of a point of prime order: anyone could sign for one of small order.
    pub fn new(algorithm: Algorithm, point: &[u8]) -> Result<Self, Error> {
        #[cfg(feature = "ed25519")]
        if algorithm == Algorithm::EdDsa {
            let key = ed25519_dalek::VerifyingKey::try_from(point)
                .ok()
                .filter(|key| !key.is_weak() && key.to_edwards().is_torsion_free());
            return key.map(|_| Self::from_checked(algorithm, point)).ok_or(Error::InvalidKey(algorithm));
        }
        for_curve!(algorithm, curve, Hash => curve::VerifyingKey::from_sec1_bytes(point)
            .ok()
            .map(|key| Self::from_checked(algorithm, key.to_sec1_point(false).as_bytes())))
        .ok_or(Error::InvalidKey(algorithm))
    }

    fn from_checked(algorithm: Algorithm, bytes: &[u8]) -> Self {
        let mut point = [0; 133];
        point[..bytes.len()].copy_from_slice(bytes);
        Self { algorithm, length: bytes.len() as u8, point }
    }

    /// The uncompressed point: the byte 4, then both coordinates at full width. For Ed25519, its 32 bytes.
    pub fn as_bytes(&self) -> &[u8] {
        &self.point[..self.length.into()]
    }

    /// The instance ID that the PSA specifications recommend: the byte 1, then the SHA-256 of [`Self::as_bytes`].
    pub fn instance_id(&self) -> [u8; 33] {
        instance_id(self.as_bytes())
    }
}

impl Verifier for PublicKey {
    fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    fn verify(&self, message: &[&[u8]], signature: &[u8]) -> bool {
        #[cfg(feature = "ed25519")]
        if self.algorithm == Algorithm::EdDsa {
            return ed25519_dalek::VerifyingKey::try_from(self.as_bytes())
                .and_then(|key| key.verify_strict(&message.concat(), &signature.try_into()?))
                .is_ok();
        }
        for_curve!(self.algorithm, curve, Hash => curve::VerifyingKey::from_sec1_bytes(self.as_bytes())
            .and_then(|key| key.verify_prehash(&hash::<Hash>(message), &curve::Signature::from_slice(signature)?))
            .ok())
        .is_some()
    }
}

/// A secret that both sides hold, for COSE_Mac0.
#[derive(Clone, Copy)]
pub struct HmacKey<'a> {
    algorithm: Algorithm,
    secret: &'a [u8],
}

macro_rules! with_mac {
    ($key:expr, $message:expr, $mac:ident => $body:expr) => {
        match $key.algorithm {
            Algorithm::Hs384 => absorb::<Hmac<Sha384>>($key.secret, $message).map(|$mac| $body),
            Algorithm::Hs512 => absorb::<Hmac<Sha512>>($key.secret, $message).map(|$mac| $body),
            _ => absorb::<Hmac<Sha256>>($key.secret, $message).map(|$mac| $body),
        }
    };
}

fn absorb<M: Mac + KeyInit>(secret: &[u8], message: &[&[u8]]) -> Option<M> {
    Some(message.iter().fold(M::new_from_slice(secret).ok()?, M::chain_update))
}

impl<'a> HmacKey<'a> {
    /// Takes one of the HMAC algorithms and a secret that is not empty.
    pub fn new(algorithm: Algorithm, secret: &'a [u8]) -> Result<Self, Error> {
        let usable = algorithm.is_mac() && !secret.is_empty();
        usable.then_some(Self { algorithm, secret }).ok_or(Error::InvalidKey(algorithm))
    }

    /// The byte 1, then the double SHA-256 of the secret. A single hash could be the HMAC key itself (RFC 2104).
    pub fn instance_id(&self) -> [u8; 33] {
        instance_id(&Sha256::digest(self.secret))
    }
}

impl Signer for HmacKey<'_> {
    fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    fn sign(&self, message: &[&[u8]], signature: &mut [u8]) -> Result<(), Error> {
        with_mac!(self, message, mac => fill(signature, &mac.finalize().into_bytes())).ok_or(Error::Signer)?
    }
}

impl Verifier for HmacKey<'_> {
    fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    fn verify(&self, message: &[&[u8]], signature: &[u8]) -> bool {
        with_mac!(self, message, mac => mac.verify_slice(signature).is_ok()) == Some(true)
    }
}

impl fmt::Debug for HmacKey<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "HmacKey({})", self.algorithm)
    }
}
