//! Bytes in hex and base64.

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};

use crate::Error;

/// Decodes hex in either case, with any of spaces, commas, colons, dashes, `0x` and the braces of a C array.
pub fn from_hex(text: &str) -> Result<Vec<u8>, Error> {
    let mut digits = String::new();
    for (index, line) in text.lines().enumerate() {
        for word in
            line.replace("h'", " ").replace("\\x", " ").split(|c: char| c.is_whitespace() || ",:;-{}[]'\"".contains(c))
        {
            let unprefixed = word.strip_prefix("0x").or_else(|| word.strip_prefix("0X"));
            digits.push_str(if unprefixed.is_some_and(|word| word.len() == 1) { "0" } else { "" });
            let word = unprefixed.unwrap_or(word);
            if let Some(stray) = word.chars().find(|c| !c.is_ascii_hexdigit()) {
                return Err(Error::NotHex { found: stray, line: text.trim().contains('\n').then_some(index + 1) });
            }
            digits.push_str(word);
        }
    }
    hex::decode(digits).map_err(|_| Error::OddHex)
}

/// Decodes either alphabet, padded or not, over any number of lines.
pub fn from_base64(text: &str) -> Result<Vec<u8>, Error> {
    let config = GeneralPurposeConfig::new()
        .with_decode_padding_mode(DecodePaddingMode::Indifferent)
        .with_decode_allow_trailing_bits(true);
    let compact: String = text.split_whitespace().collect::<String>().replace('-', "+").replace('_', "/");
    GeneralPurpose::new(&base64::alphabet::STANDARD, config).decode(compact).map_err(|_| Error::NotBase64)
}

/// For `#[serde(with)]` on bytes that are written in hex.
pub mod as_hex {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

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
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        from_hex(text).map(Self)
    }
}

impl std::fmt::Display for Hex {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&hex::encode(&self.0))
    }
}
