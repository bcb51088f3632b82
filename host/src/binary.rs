//! Bytes as people pass them around: raw, in hex, as a dump from a serial console, or in base64.

use anyhow::{Context, Result, bail};
use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};

/// Decodes the content of a token file. A JWT or JSON comes back as UTF-8.
pub fn decode(content: &[u8]) -> Result<Vec<u8>> {
    // CBOR arrays, maps and tags start with these bytes, and no text that we read does.
    if matches!(content.first(), Some(0x80..=0xdb)) {
        return Ok(content.to_vec());
    }
    let text = crate::text::decode(content).ok().context("the content is neither CBOR nor text")?;
    let (text, compact) = (text.trim(), text.split_whitespace().collect::<String>());
    if compact.starts_with("ey") && compact.contains('.') {
        return Ok(compact.into());
    }
    let is_json = text.starts_with(['{', '[']) && (text.contains('"') || compact == "{}");
    if is_json { Ok(text.into()) } else { from_text(text) }
}

/// Decodes a hex dump, hex, base64 or base64url.
pub fn from_text(text: &str) -> Result<Vec<u8>> {
    if text.trim().is_empty() {
        bail!("there is nothing in it");
    }
    if let Some(bytes) = from_dump(text)? {
        return Ok(bytes);
    }
    from_hex(text).or_else(|hex_error| {
        let mostly_hex =
            text.chars().filter(|c| c.is_ascii_alphabetic() && !c.is_ascii_hexdigit() && *c != 'x').count() * 10
                < text.len();
        match from_base64(text) {
            Ok(bytes) if !mostly_hex => Ok(bytes),
            _ if mostly_hex => Err(hex_error),
            _ => bail!("the text is not hex, a hex dump or base64; give the token in one of those forms, or in binary"),
        }
    })
}

/// Decodes hex in either case, with any of spaces, commas, colons, dashes, `0x` and the braces of a C array.
pub fn from_hex(text: &str) -> Result<Vec<u8>> {
    let mut digits = String::new();
    for (index, line) in text.lines().enumerate() {
        for word in
            line.replace("h'", " ").replace("\\x", " ").split(|c: char| c.is_whitespace() || ",:;-{}[]'\"".contains(c))
        {
            let unprefixed = word.strip_prefix("0x").or_else(|| word.strip_prefix("0X"));
            digits.push_str(if unprefixed.is_some_and(|word| word.len() == 1) { "0" } else { "" });
            let word = unprefixed.unwrap_or(word);
            if let Some(stray) = word.chars().find(|c| !c.is_ascii_hexdigit()) {
                let place = if text.trim().contains('\n') { format!(" on line {}", index + 1) } else { String::new() };
                bail!("{stray:?}{place} is not a hex digit; leave only the hex");
            }
            digits.push_str(word);
        }
    }
    hex::decode(digits).ok().context("the hex has an odd number of digits; one is lost or extra")
}

/// Decodes either alphabet, padded or not, over any number of lines.
pub fn from_base64(text: &str) -> Result<Vec<u8>> {
    let config = GeneralPurposeConfig::new()
        .with_decode_padding_mode(DecodePaddingMode::Indifferent)
        .with_decode_allow_trailing_bits(true);
    let compact: String = text.split_whitespace().collect::<String>().replace('-', "+").replace('_', "/");
    GeneralPurpose::new(&base64::alphabet::STANDARD, config).decode(compact).ok().context("not valid base64")
}

/// A line of a dump: its offset, and what follows that.
fn dump_line(line: &str) -> Option<(usize, &str)> {
    let line = line.trim_start();
    let line = line.strip_prefix("0x").unwrap_or(line);
    let (offset, rest) = line.split_at(line.find(|c: char| !c.is_ascii_hexdigit()).unwrap_or(line.len()));
    let is_offset = (4..=16).contains(&offset.len()) && (rest.is_empty() || rest.starts_with([':', ' ', '\t']));
    Some((usize::from_str_radix(offset, 16).ok().filter(|_| is_offset)?, rest.trim_start_matches(':')))
}

/// Up to `most` bytes from the start of a dump line, and the column at which they end.
fn leading_bytes(row: &str, most: usize) -> (Vec<u8>, usize) {
    let (mut bytes, mut column, mut end) = (Vec::new(), 0, 0);
    for word in row.split([' ', '\t']) {
        column += word.len() + 1;
        match hex::decode(word) {
            Ok(more) if more.is_empty() => {}
            Ok(more) if bytes.len() + more.len() <= most => {
                bytes.extend(more);
                end = column - 1;
            }
            _ if word == "|" && bytes.len() < most => {}
            _ => break,
        }
    }
    (bytes, end)
}

/// Reads the output of `xxd`, `hexdump -C`, `od -Ax -tx1` and firmware consoles. The offsets say how many bytes a row
/// has, which tells them from the text column, and show a lost row.
fn from_dump(text: &str) -> Result<Option<Vec<u8>>> {
    let lines: Vec<&str> = text.lines().collect();
    let rows: Vec<_> = lines.iter().enumerate().filter_map(|(index, line)| Some((index, dump_line(line)?))).collect();
    let follows_star = |index: usize| index > 0 && lines[index - 1].trim() == "*";
    let [(_, (start, first)), (_, (second, _)), ..] = rows[..] else { return Ok(None) };
    let width = second.wrapping_sub(start);
    let (first_bytes, hex_columns) = leading_bytes(first, width);
    if !matches!(width, 8 | 16 | 24 | 32 | 64) || first_bytes.len() != width {
        return Ok(None);
    }
    let mut bytes: Vec<u8> = Vec::new();
    for (index, (offset, row)) in rows {
        let offset = offset.wrapping_sub(start);
        while follows_star(index) && bytes.len() < offset && offset <= avow_proto::MAX_TOKEN_SIZE {
            bytes.extend_from_within(bytes.len().saturating_sub(width)..);
        }
        if offset != bytes.len() {
            bail!(
                "the offset on line {} does not follow from the lines before; a line is lost or cut, or the dump is not byte by byte as from `hexdump -C`",
                index + 1
            );
        }
        bytes.extend(leading_bytes(row.get(..hex_columns).unwrap_or(row), width).0);
    }
    Ok(Some(bytes))
}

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
