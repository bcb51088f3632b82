//! The input is an AISS payload, which the enrolled key then signs.

use std::sync::LazyLock;

use avow_proto::aiss::{Claims, Watermark};
use avow_proto::cbor::Value;
use avow_proto::cose::{self, Algorithm, Message, Signer};
use avow_proto::{Error, MAX_TOKEN_SIZE, Profile};
use avow_verifier::Device;

use crate::board::{self, ES256, IMPLEMENTATION_ID, INSTANCE_ID, NONCE, has_bytes};

static DEVICE: LazyLock<Device> = LazyLock::new(|| board::device(Profile::Aiss, &*ES256));

/// Spares the curve arithmetic where only the payload matters.
struct Unsigned;

impl Signer for Unsigned {
    fn algorithm(&self) -> Algorithm {
        Algorithm::Es256
    }

    fn sign(&self, _: &[&[u8]], _: &mut [u8]) -> Result<(), Error> {
        Ok(())
    }
}

fn write(claims: &Claims<'_>) -> Option<Vec<u8>> {
    let mut token = vec![0; MAX_TOKEN_SIZE];
    let length = claims.sign(&Unsigned, &mut token).ok()?;
    Some(Message::parse(&token[..length]).unwrap().unverified_payload().into())
}

/// A payload with a watermark, and one without.
pub fn seeds() -> Vec<Vec<u8>> {
    let claims = Claims::new(&INSTANCE_ID, &IMPLEMENTATION_ID, 300).with_nonce(&NONCE);
    let id = 0x0000_0000_0000_4000_8000_0000_0000_0001_u128.to_be_bytes();
    [claims, claims.with_watermark(Watermark::new(id, b"mark").unwrap())].iter().filter_map(write).collect()
}

/// Claims that can be written again read back the same. Those that pass are fresh, secured and the device's.
pub fn check(payload: &[u8]) -> bool {
    let read = Claims::parse(payload).ok();
    if let Some(written) = read.as_ref().and_then(write) {
        assert_eq!(Claims::parse(&written).ok(), read);
    }
    // Signing is slow, and what is no CBOR map gets no further in any profile.
    let Some(claims) = Value::parse(payload).ok().filter(|claims| claims.entries().is_some()) else { return false };
    let passes = cose::sign_to_vec(&*ES256, payload).is_ok_and(|token| board::passes_if_intact(&DEVICE, token));
    if passes {
        assert!(read.is_some() && has_bytes(&claims, &[10], &NONCE) && has_bytes(&claims, &[256], &INSTANCE_ID));
        assert!(matches!(claims.get(2500).and_then(Value::int), Some(3 | 4)));
    }
    passes
}
