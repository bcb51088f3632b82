//! Text that is safe to show.

use std::borrow::Cow;

use crate::Error;

/// Whether a terminal or log would act on this character rather than show it.
pub fn is_unsafe(c: char) -> bool {
    let is_invisible = matches!(c, '\u{200b}' | '\u{2060}' | '\u{feff}');
    c.is_control()
        || is_invisible
        || matches!(c, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// `text` with its control characters spelled out.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(is_unsafe) {
        return text.into();
    }
    text.chars().map(|c| if is_unsafe(c) { c.escape_default().to_string() } else { c.into() }).collect()
}

/// Checks a name that an operator chose for a device, model or release.
pub fn check_name(what: &'static str, name: &str) -> Result<(), Error> {
    if name.is_empty() || name.len() > 128 || name.trim() != name || name.chars().any(is_unsafe) {
        return Err(Error::InvalidName { what, name: name.into() });
    }
    Ok(())
}
