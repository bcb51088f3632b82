//! What the verifier signs for a device: the answer to a bound request, and the handover to a new key.
//!
//! Entry 0 of each names its purpose. No signed result has that entry, so none can pass for another.

use alloc::string::String;
use alloc::vec::Vec;

use sha2::{Digest, Sha256};

use super::request::{BoundChallenge, Point, bytes, entry, map, read_bytes, read_fixed, read_text, required};
use crate::Error;
use crate::cbor::{Item, Value};
use crate::cose::{self, Algorithm, Message, PublicKey, Signer};

/// The Content-Format of an answer: `application/cose; cose-type="cose-sign1"`.
pub const FORMAT: u16 = 18;

/// The SHA-256 of a verifier's key, as a [`Point`].
pub type Fingerprint = [u8; 32];

pub fn fingerprint(point: &[u8]) -> Fingerprint {
    Sha256::digest(point).into()
}

/// Which entries it has depends on the purpose.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Answer {
    /// What only the holder of the fresh key can open.
    pub sealed: Option<Vec<u8>>,
    /// The name that the device is enrolled under.
    pub name: Option<String>,
    /// How often it should call, in milliseconds.
    pub interval: Option<u32>,
    /// A signed result; or a certificate and those above it, in DER, one after another.
    pub credential: Option<Vec<u8>>,
    /// For how many more seconds that is good.
    pub lifetime: Option<u32>,
    /// The certificate's serial number.
    pub serial: Option<Vec<u8>>,
}

/// An answer whose signature is good.
#[derive(Debug, Clone, PartialEq)]
pub struct SignedAnswer {
    /// Whoever has signed. The caller must know that this is its verifier.
    pub signer: Point,
    pub answer: Answer,
}

/// The payload of a message that the key in its own entry 2 has signed, and that key.
fn self_signed<'a>(message: &'a [u8], purpose: &str) -> Result<(Item<'a>, Point), Error> {
    let message = Message::parse(message)?;
    let (payload, _) = Item::parse(message.unverified_payload())?;
    let signer: Point = required(entry(payload, 2, read_fixed))?;
    message.verify(&PublicKey::new(Algorithm::Es256, &signer)?)?;
    if entry(payload, 0, Item::text)? != Some(purpose) {
        return Err(Error::Malformed("the message has another purpose"));
    }
    Ok((payload, signer))
}

impl Answer {
    /// `point` is the public half of `signer`.
    pub fn sign(
        &self,
        purpose: &str,
        challenge: &BoundChallenge,
        signer: &dyn Signer,
        point: &[u8],
    ) -> Result<Vec<u8>, Error> {
        let payload = map([
            (0, Some(purpose.into())),
            (1, Some(bytes(challenge))),
            (2, Some(bytes(point))),
            (3, self.sealed.as_deref().map(bytes)),
            (4, self.name.as_deref().map(Value::from)),
            (5, self.interval.map(|interval| i64::from(interval).into())),
            (6, self.credential.as_deref().map(bytes)),
            (7, self.lifetime.map(|lifetime| i64::from(lifetime).into())),
            (8, self.serial.as_deref().map(bytes)),
        ]);
        cose::sign_to_vec(signer, &payload.encode())
    }

    /// Checks that `message` is signed, and answers the request with this challenge.
    pub fn verify(message: &[u8], purpose: &str, challenge: &BoundChallenge) -> Result<SignedAnswer, Error> {
        let (payload, signer) = self_signed(message, purpose)?;
        if entry(payload, 1, read_fixed)? != Some(*challenge) {
            return Err(Error::Malformed("the answer is to another request"));
        }
        let answer = Self {
            sealed: entry(payload, 3, read_bytes)?,
            name: entry(payload, 4, read_text)?,
            interval: entry(payload, 5, Item::int)?,
            credential: entry(payload, 6, read_bytes)?,
            lifetime: entry(payload, 7, Item::int)?,
            serial: entry(payload, 8, read_bytes)?,
        };
        Ok(SignedAnswer { signer, answer })
    }
}

/// The old key's word that `new` has taken its place.
pub fn sign_handover(signer: &dyn Signer, old: &[u8], new: &[u8]) -> Result<Vec<u8>, Error> {
    cose::sign_to_vec(signer, &map([(0, Some("key".into())), (2, Some(bytes(old))), (9, Some(bytes(new)))]).encode())
}

/// The key to which the one with this fingerprint hands over.
pub fn follow_handover(message: &[u8], pinned: &Fingerprint) -> Result<Point, Error> {
    let (payload, signer) = self_signed(message, "key")?;
    if fingerprint(&signer) != *pinned {
        return Err(Error::BadSignature);
    }
    required(entry(payload, 9, read_fixed))
}
