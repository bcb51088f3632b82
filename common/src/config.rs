//! TOML, with errors that name the line and the usual slips.

use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::Error;

/// Reads a text whose `format` key, if it has one, is no newer than 1.
pub fn parse<T: DeserializeOwned>(text: &str) -> Result<T, Error> {
    #[derive(Deserialize)]
    struct Versioned {
        format: Option<u32>,
    }
    let located = |error: toml::de::Error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        let index = before.matches('\n').count();
        let (line, message) = (text.lines().nth(index).unwrap_or_default(), error.message());
        let hint = match message {
            _ if line.contains(['“', '”', '„', '‘', '’']) => {
                " (the line has curly quotes; use straight ones)"
            }
            _ if line.contains('\u{a0}') => " (the line has a no-break space; use a plain one)",
            _ if line.contains(":\\") && line.contains('"') => " (put a path with backslashes in 'single quotes')",
            _ if message.starts_with("unknown field") && before.contains("\n[") => {
                " (if it is a general setting, move it above every [heading])"
            }
            _ => "",
        };
        Error::Toml { line: index + 1, message: format!("{message}{hint}") }
    };
    check_format(toml::from_str::<Versioned>(text).map_err(located)?.format.unwrap_or(1))?;
    toml::from_str(text).map_err(located)
}

/// Refuses a file that a later version wrote.
pub fn check_format(format: u32) -> Result<(), Error> {
    if format == 1 { Ok(()) } else { Err(Error::UnknownFormat(format)) }
}
