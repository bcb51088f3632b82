//! The one place where bytes become text.

use anyhow::{Result, bail, ensure};
pub use avow_common::text::check_name;
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// What stands for bytes that are not in the file's encoding.
pub const UNREAD: char = char::REPLACEMENT_CHARACTER;

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and turns every kind of line end into `\n`.
pub fn decode(bytes: &[u8]) -> Result<String> {
    ensure!(!is_noise(bytes), "this is no text; check that it is the right file");
    decode_unless(bytes, |_| true)
}

/// Like [`decode`], with [`UNREAD`] for other bytes.
pub fn decode_lossy(bytes: &[u8]) -> Result<String> {
    decode_unless(bytes, |_| false)
}

/// Like [`decode`], for TOML. Its comments may be in any code page.
pub(crate) fn decode_toml(bytes: &[u8]) -> Result<String> {
    decode_unless(bytes, |text| text.parse::<toml::Table>().map_or(true, |table| table.to_string().contains(UNREAD)))
}

/// A file does not say which code page it is in, so none is guessed: a misread name could miss its rules.
pub(crate) fn decode_unless(bytes: &[u8], unread_matters: impl Fn(&str) -> bool) -> Result<String> {
    let (encoding, mark) = encoding_of(bytes)?;
    let (text, damaged) = encoding.decode_without_bom_handling(&bytes[mark..]);
    let mut text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}').replace("\r\n", "\n");
    if text.contains('\r') {
        text = text.replace('\r', "\n");
    }
    if damaged && unread_matters(&text) {
        let line = text.lines().position(|line| line.contains(UNREAD)).unwrap_or(0) + 1;
        bail!("line {line} is not valid {} (a Windows code page, perhaps); save the file as UTF-8", encoding.name());
    }
    Ok(text)
}

/// Returns the length of the byte-order mark, too.
fn encoding_of(bytes: &[u8]) -> Result<(&'static Encoding, usize)> {
    Ok(match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => bail!("the text is UTF-32; save it as UTF-8"),
        [1..=0x7f, 0, _, 0, ..] => (UTF_16LE, 0),
        [0, 1..=0x7f, 0, ..] => (UTF_16BE, 0),
        _ => Encoding::for_bom(bytes).unwrap_or((UTF_8, 0)),
    })
}

/// Whether it has so many stray bytes that decoding it could use up the memory, since each becomes three.
fn is_noise(bytes: &[u8]) -> bool {
    let most_stray = (bytes.len() / 8).max(1 << 20);
    encoding_of(bytes).is_ok_and(|(encoding, _)| encoding == UTF_8) && bytes.utf8_chunks().nth(most_stray).is_some()
}

/// The content as text, unless it is raw bytes. A few stray bytes must not turn a key in hex into a raw one.
pub fn unless_binary(bytes: &[u8]) -> Option<String> {
    if is_noise(bytes) {
        return None;
    }
    let text = decode_lossy(bytes).ok()?;
    let odd = text.chars().filter(|c| !c.is_ascii_graphic() && !c.is_ascii_whitespace()).count();
    let has_hex =
        text.lines().map(str::trim).any(|line| line.len() >= 32 && line.chars().all(|c| c.is_ascii_hexdigit()));
    let has_key = has_hex || text.contains("-----BEGIN") || text.contains("\"kty\"");
    (has_key || odd * 10 < text.chars().count().max(1)).then_some(text)
}

/// A code page that the user has named, such as `windows-1252` or just `1252`.
#[derive(Clone, Copy)]
pub struct CodePage(&'static Encoding);

impl std::str::FromStr for CodePage {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let known = |label: &str| Encoding::for_label_no_replacement(label.as_bytes());
        let found = known(name).or_else(|| known(&format!("windows-{name}")));
        found.map(Self).ok_or("name an encoding such as windows-1252, windows-1251, iso-8859-2 or shift_jis")
    }
}

impl CodePage {
    /// The bytes as UTF-8. Those that are that already, or have a byte-order mark, need no code page.
    pub fn to_utf8(self, bytes: Vec<u8>) -> Vec<u8> {
        if str::from_utf8(&bytes).is_ok() { bytes } else { self.0.decode(&bytes).0.into_owned().into() }
    }
}

/// The JSON object in `text`, without the lines of a title or a log around it.
pub(crate) fn json_object_in(text: &str) -> Option<&str> {
    let is_title = |line: &str| !line.starts_with(['{', '"']) && !line.starts_with("[{") && line != "[";
    let title = text.split_inclusive('\n').take_while(|line| is_title(line.trim()));
    let rest = text[title.map(str::len).sum()..].trim_start();
    (rest.starts_with('{') && rest.contains('"')).then(|| rest.rfind('}').map_or(rest, |end| &rest[..=end]))
}
