//! Bytes that files and flags give in hex.

use anyhow::Result;

use super::from_hex;

/// For `#[serde(with)]` on bytes that are written in hex.
pub mod as_hex {
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    /// Writes lower-case hex.
    pub fn serialize<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&hex::encode(bytes))
    }

    /// Reads what [`super::from_hex`] reads.
    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
        let text = String::deserialize(deserializer)?;
        // `hex::decode` would leave up to twice the room, for each key of a fleet.
        let mut bytes = vec![0; text.len() / 2];
        let plain = hex::decode_to_slice(&text, &mut bytes).map(|()| bytes);
        plain.or_else(|_| super::from_hex(&text)).map_err(D::Error::custom)
    }
}

/// A key that files give in hex. It is never printed by accident.
#[derive(Clone, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct SecretHex(#[serde(with = "as_hex")] pub Vec<u8>);

impl std::fmt::Debug for SecretHex {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("SecretHex")
    }
}

/// Bytes that files and flags give in hex.
#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Hex(#[serde(with = "as_hex")] pub Vec<u8>);

impl std::str::FromStr for Hex {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        from_hex(text).map(Self)
    }
}

impl std::fmt::Display for Hex {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&hex::encode(&self.0))
    }
}
