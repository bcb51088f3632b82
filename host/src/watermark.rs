//! What both sides know of an AISS watermark.

use anyhow::{Context, Result};
use avow_proto::aiss::Watermark;
use avow_proto::cose::{Algorithm, HmacKey, Signer};
use serde::{Deserialize, Serialize};

/// A version 4 UUID.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Uuid(pub [u8; 16]);

impl Uuid {
    /// A new one.
    pub fn random() -> Self {
        let mut bytes: [u8; 16] = rand::random();
        (bytes[6], bytes[8]) = (bytes[6] & 0x0f | 0x40, bytes[8] & 0x3f | 0x80);
        Self(bytes)
    }
}

impl std::str::FromStr for Uuid {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let bytes = crate::binary::from_hex(text).ok().and_then(|bytes| bytes.try_into().ok());
        bytes
            .filter(|bytes| Watermark::new(*bytes, &[]).is_ok())
            .map(Self)
            .with_context(|| format!("{text:?} is not a version 4 UUID"))
    }
}

impl TryFrom<String> for Uuid {
    type Error = anyhow::Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

impl From<Uuid> for String {
    fn from(Uuid(bytes): Uuid) -> Self {
        [0..4, 4..6, 6..8, 8..10, 10..16].map(|range| hex::encode(&bytes[range])).join("-")
    }
}

/// The software stand-in for watermarked hardware: HMAC-SHA-256 of the nonce. It proves possession of a file, no more.
pub fn stand_in(key: &[u8], nonce: &[u8]) -> Result<Vec<u8>> {
    let mut code = vec![0; 32];
    HmacKey::new(Algorithm::Hs256, key)?.sign(&[nonce], &mut code)?;
    Ok(code)
}
