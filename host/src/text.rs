//! The one place where bytes become text.

use anyhow::{Result, bail};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and turns every kind of line end into `\n`.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let (encoding, mark) = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => bail!("the text is UTF-32; save it as UTF-8"),
        [1..=0x7f, 0, _, 0, ..] => (UTF_16LE, 0),
        [0, 1..=0x7f, 0, ..] => (UTF_16BE, 0),
        _ => Encoding::for_bom(bytes).unwrap_or((UTF_8, 0)),
    };
    let (text, damaged) = encoding.decode_without_bom_handling(&bytes[mark..]);
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}').replace("\r\n", "\n").replace('\r', "\n");
    if damaged {
        let line = text.lines().position(|line| line.contains('\u{fffd}')).unwrap_or(0) + 1;
        bail!("line {line} is not valid {} (a Windows code page, perhaps); save the file as UTF-8", encoding.name());
    }
    Ok(text)
}

/// Checks a name that an operator chose for a device, model or release.
pub fn check_name(what: &str, name: &str) -> Result<()> {
    if name.is_empty() || name.len() > 128 || name.trim() != name || name.chars().any(crate::output::is_unsafe) {
        bail!("the {what} {name:?} must have 1 to 128 bytes, no control characters and no space at either end");
    }
    Ok(())
}
