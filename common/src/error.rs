/// Why a text cannot be read.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says what its variant and its fields mean")]
pub enum Error {
    #[error("{found:?}{} is not a hex digit; leave only the hex", on_line(*.line))]
    NotHex { found: char, line: Option<usize> },
    #[error("the hex has an odd number of digits; one is lost or extra")]
    OddHex,
    #[error("not valid base64")]
    NotBase64,
    #[error("{0:?} is not a version 4 UUID")]
    NotUuid(String),
    #[error("unknown {what} {name:?}; choose one of {}", .choices.join(", "))]
    UnknownChoice { what: &'static str, name: String, choices: Vec<&'static str> },
    #[error(
        "the {what} {name:?} must have 1 to 128 bytes, no control or invisible characters, and no space at either end"
    )]
    InvalidName { what: &'static str, name: String },
    #[error("line {line}: {message}")]
    Toml { line: usize, message: String },
    #[error("it has format {0}, and this version of Avow reads format 1; upgrade Avow")]
    UnknownFormat(u32),
}

fn on_line(line: Option<usize>) -> String {
    line.map(|line| format!(" on line {line}")).unwrap_or_default()
}
