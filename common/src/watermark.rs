//! What both sides know of an AISS watermark.

use avow_proto::aiss::Watermark;
use avow_proto::cose::{Algorithm, HmacKey, Signer};
use serde::{Deserialize, Serialize};

use crate::Error;

/// A version 4 UUID.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Uuid(pub [u8; 16]);

impl Uuid {
    /// A new one, made of random bytes.
    pub fn from_random(mut bytes: [u8; 16]) -> Self {
        bytes[6] = bytes[6] & 0x0f | 0x40;
        bytes[8] = bytes[8] & 0x3f | 0x80;
        Self(bytes)
    }
}

impl std::str::FromStr for Uuid {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let bytes = crate::binary::from_hex(text).ok().and_then(|bytes| bytes.try_into().ok());
        bytes.filter(|bytes| Watermark::new(*bytes, &[]).is_ok()).map(Self).ok_or_else(|| Error::NotUuid(text.into()))
    }
}

impl TryFrom<String> for Uuid {
    type Error = Error;

    fn try_from(text: String) -> Result<Self, Error> {
        text.parse()
    }
}

impl From<Uuid> for String {
    fn from(Uuid(bytes): Uuid) -> Self {
        [0..4, 4..6, 6..8, 8..10, 10..16].map(|range| hex::encode(&bytes[range])).join("-")
    }
}

/// The software stand-in for watermarked hardware: HMAC-SHA-256 of the nonce. It proves possession of a file, no more.
pub fn software_watermark(key: &[u8], nonce: &[u8]) -> Result<Vec<u8>, avow_proto::Error> {
    let mut code = vec![0; 32];
    HmacKey::new(Algorithm::Hs256, key)?.sign(&[nonce], &mut code)?;
    Ok(code)
}
