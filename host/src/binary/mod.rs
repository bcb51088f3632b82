//! Bytes as people pass them around: raw, in hex, as a dump from a serial console, or in base64.

mod dump;
mod log;

use anyhow::{Context, Result, bail};
pub use avow_common::binary::{Hex, SecretHex, as_hex, from_base64, from_hex};
use avow_proto::cbor::Item;

use self::dump::from_dump;
pub(crate) use self::log::find_in_log;

/// Decodes the content of a token file. A JWT or JSON comes back as UTF-8.
pub fn decode(content: &[u8]) -> Result<Vec<u8>> {
    let decoded = decode_whole(content);
    let is_complete =
        |bytes: &Vec<u8>| is_token(bytes) || serde_json::from_slice::<serde::de::IgnoredAny>(bytes).is_ok();
    if decoded.as_ref().is_ok_and(is_complete) {
        return decoded;
    }
    let Ok(text) = crate::text::decode_lossy(content) else { return decoded };
    match (find_in_log(&text, is_token)?, decoded) {
        (Some(token), _) => Ok(token),
        (None, Err(error)) if text.lines().count() > 2 && error.to_string().contains("is not a hex digit") => {
            bail!("{error:#}. If this is a console's log, the token in it is cut short, wrapped, or has lost a line")
        }
        (None, decoded) => decoded,
    }
}

/// Whether the bytes are one whole CBOR array, map or tag.
fn is_token(bytes: &[u8]) -> bool {
    matches!(bytes.first(), Some(0x80..=0xdb)) && Item::parse(bytes).is_ok()
}

/// For content that is the token and no more, but for a title.
fn decode_whole(content: &[u8]) -> Result<Vec<u8>> {
    // CBOR arrays, maps and tags start with these bytes, and no text that we read does.
    if matches!(content.first(), Some(0x80..=0xdb)) {
        return Ok(content.to_vec());
    }
    let text = match crate::text::decode(content) {
        Ok(text) => text,
        // A console prints noise around a dump, and a title may be in any code page.
        Err(error) => {
            return from_text(&crate::text::decode_lossy(content)?)
                .ok()
                .with_context(|| format!("the content is neither CBOR nor text: {error}"));
        }
    };
    let (text, compact) = (text.trim(), text.split_whitespace().collect::<String>());
    if compact.starts_with("ey") && compact.contains('.') {
        return Ok(compact.into());
    }
    let is_json = text.starts_with(['{', '[']) && (text.contains('"') || compact == "{}");
    if is_json { Ok(text.into()) } else { from_text(text) }
}

/// Decodes a hex dump, hex, base64 or base64url, with or without a title.
pub fn from_text(text: &str) -> Result<Vec<u8>> {
    if text.trim().is_empty() {
        bail!("there is nothing in it");
    }
    if let Some(bytes) = from_dump(&text.replace('\u{a0}', " "))? {
        return Ok(bytes);
    }
    let text = without_title(text.trim());
    from_hex(text).or_else(|hex_error| match from_base64(text) {
        // Zeros are A in base64, so a whole token can look like hex with a slip in it.
        Ok(bytes) if !is_mostly_hex(text) || Item::parse(&bytes).is_ok() => Ok(bytes),
        _ if is_mostly_hex(text) => Err(hex_error.into()),
        _ => bail!("the text is not hex, a whole hex dump or base64; give it in one of those forms, or in binary, and check that no line is lost"),
    })
}

/// Reads a digest in hex. The name of its function may come first, as in a container image's `sha256:…`.
pub fn digest_from_text(text: &str) -> Result<Vec<u8>> {
    let text = text.trim();
    let named =
        [("sha256:", 32), ("sha384:", 48), ("sha512:", 64)].into_iter().find(|(name, _)| text.starts_with(name));
    let digest = from_hex(&text[named.map_or(0, |(name, _)| name.len())..])?;
    let is_whole = named.map_or(matches!(digest.len(), 32 | 48 | 64), |(_, length)| digest.len() == length);
    anyhow::ensure!(is_whole, "the digest has {} bytes; SHA-256 has 32, SHA-384 48 and SHA-512 64", digest.len());
    Ok(digest)
}

fn is_mostly_hex(text: &str) -> bool {
    text.chars().filter(|c| c.is_ascii_alphabetic() && !c.is_ascii_hexdigit() && *c != 'x').count() * 10 < text.len()
}

/// Leaves out a first line of words. One that may be part of the data stays, damaged or not.
fn without_title(text: &str) -> &str {
    let Some((first, rest)) = text.split_once('\n') else { return text };
    let has_words = |line: &str| line.trim().contains([' ', ':']);
    let is_above_hex = first.len() < 32 && from_hex(rest).is_ok_and(|bytes| bytes.len() >= 16);
    let is_above_base64 = has_words(first) && !rest.lines().any(has_words) && !is_mostly_hex(rest);
    if !is_mostly_hex(first) && (is_above_hex || is_above_base64) { rest } else { text }
}
