//! HPKE (RFC 9180) in its base mode, with P-256, HKDF-SHA256 and AES-128-GCM.

use alloc::vec::Vec;

use hpke::aead::AesGcm128;
use hpke::kdf::HkdfSha256;
use hpke::kem::DhP256HkdfSha256 as P256;
use hpke::rand_core::CryptoRng;
use hpke::{Deserializable, Kem, OpModeR, OpModeS, Serializable};

use super::request::{BoundChallenge, Point};
use crate::Error;

/// A device's key for one request.
pub struct FreshKey {
    private: <P256 as Kem>::PrivateKey,
    point: Point,
}

pub(super) fn is_on_curve(point: &Point) -> bool {
    <P256 as Kem>::PublicKey::from_bytes(point).is_ok()
}

/// The encapsulated key, and then the ciphertext.
pub fn seal(
    point: &Point,
    challenge: &BoundChallenge,
    secret: &[u8],
    mut rng: &mut dyn CryptoRng,
) -> Result<Vec<u8>, Error> {
    const UNUSABLE: Error = Error::Malformed("nothing can be sealed to this key");
    let key = Deserializable::from_bytes(point).map_err(|_| UNUSABLE)?;
    let sealed = hpke::single_shot_seal_with_rng::<AesGcm128, HkdfSha256, P256>(
        &OpModeS::Base,
        &key,
        &[],
        secret,
        challenge,
        &mut rng,
    );
    let (encapsulated, ciphertext) = sealed.map_err(|_| UNUSABLE)?;
    Ok([&encapsulated.to_bytes()[..], &ciphertext].concat())
}

impl FreshKey {
    /// `seed` must be random and secret.
    pub fn new(seed: &[u8; 32]) -> Self {
        let (private, public) = P256::derive_keypair(seed);
        Self { private, point: public.to_bytes().into() }
    }

    pub fn point(&self) -> &Point {
        &self.point
    }

    /// The private half.
    pub fn scalar(&self) -> [u8; 32] {
        self.private.to_bytes().into()
    }

    pub fn open(&self, challenge: &BoundChallenge, sealed: &[u8]) -> Result<Vec<u8>, Error> {
        let (encapsulated, ciphertext) = sealed.split_at_checked(size_of::<Point>()).ok_or(Error::Undecryptable)?;
        let encapsulated = Deserializable::from_bytes(encapsulated).map_err(|_| Error::Undecryptable)?;
        hpke::single_shot_open::<AesGcm128, HkdfSha256, P256>(
            &OpModeR::Base,
            &self.private,
            &encapsulated,
            &[],
            ciphertext,
            challenge,
        )
        .map_err(|_| Error::Undecryptable)
    }
}
