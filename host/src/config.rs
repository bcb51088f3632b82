//! Where a program keeps its files, and how its TOML is read.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, Result, anyhow, bail};
use avow_proto::cose::Algorithm;
use avow_proto::{Lifecycle, Profile};
use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer};

/// The folder of `program`: the one given, or the system's if it is there, or the user's.
pub fn directory(given: Option<PathBuf>, program: &str) -> Result<PathBuf> {
    let variable = |name: &str| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let system = Path::new("/var/lib").join(program);
    // A second, private folder would only look like the service's.
    if given.is_none() && system.read_dir().is_err_and(|error| error.kind() == std::io::ErrorKind::PermissionDenied) {
        bail!("{} belongs to the service; use sudo, or pass --dir for a folder of your own", system.display());
    }
    given
        .or_else(|| Some(system).filter(|system| system.is_dir()))
        .or_else(|| Some(variable("XDG_DATA_HOME")?.join(program)))
        .or_else(|| Some(variable("HOME")?.join(".local/share").join(program)))
        .context("there is no home folder; pass --dir or set AVOW_DIR")
}

/// Reads a TOML file whose `format` key, if it has one, is no newer than 1.
pub fn load<T: DeserializeOwned>(path: &Path) -> Result<T> {
    parse(&crate::files::read_toml(path)?).with_context(|| path.display().to_string())
}

/// Like [`load`], for text.
pub fn parse<T: DeserializeOwned>(text: &str) -> Result<T> {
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
        anyhow!("line {}: {message}{hint}", index + 1)
    };
    check_format(toml::from_str::<Versioned>(text).map_err(located)?.format.unwrap_or(1))?;
    toml::from_str(text).map_err(located)
}

/// Refuses a file that a later version wrote.
pub fn check_format(format: u32) -> Result<()> {
    if format != 1 {
        bail!("it has format {format}, and this version of Avow reads format 1; upgrade Avow");
    }
    Ok(())
}

/// For `#[serde(deserialize_with)]` on a list of values that are written as text.
pub fn parsed_list<'de, D: Deserializer<'de>, T: FromStr<Err: Display>>(deserializer: D) -> Result<Vec<T>, D::Error> {
    let parse = |text: String| text.parse().map_err(|error| D::Error::custom(format!("{text:?}: {error}")));
    Vec::<String>::deserialize(deserializer)?.into_iter().map(parse).collect()
}

/// A value that files and flags give by name.
pub trait Named: Copy + 'static {
    /// What an error calls it.
    const WHAT: &str;
    /// Every value.
    const CHOICES: &[Self];
    /// The value's name.
    fn label(self) -> &'static str;
}

macro_rules! named {
    ($($type:ty: $what:literal,)*) => {$(
        impl Named for $type {
            const WHAT: &str = $what;
            const CHOICES: &[Self] = Self::ALL;

            fn label(self) -> &'static str {
                self.name()
            }
        }
    )*};
}

named! {
    Profile: "profile",
    Algorithm: "algorithm",
    Lifecycle: "lifecycle",
    avow_proto::cose::Cipher: "cipher",
    avow_proto::ear::Dialect: "result profile",
    avow_proto::eat::DebugStatus: "debug status",
    avow_proto::eat::SecurityLevel: "security level",
}

/// Finds a value by its name in any letter case. The error lists the choices.
pub fn choose<T: Named>(name: &str) -> Result<T> {
    T::CHOICES.iter().copied().find(|choice| choice.label().eq_ignore_ascii_case(name.trim())).with_context(|| {
        let choices: Vec<_> = T::CHOICES.iter().map(|choice| choice.label()).collect();
        format!("unknown {} {name:?}; choose one of {}", T::WHAT, choices.join(", "))
    })
}

/// A [`Named`] value in a file.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ByName<T>(pub T);

impl<T: Named> serde::Serialize for ByName<T> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.0.label())
    }
}

impl<'de, T: Named> Deserialize<'de> for ByName<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        choose(&String::deserialize(deserializer)?).map(Self).map_err(D::Error::custom)
    }
}

/// For `#[serde(with)]` on an optional value that is written as text.
pub mod optional_text {
    use super::{Deserialize, Deserializer, Display, Error, FromStr};

    /// Writes the value's text, or null.
    pub fn serialize<S: serde::Serializer, T: Display>(value: &Option<T>, serializer: S) -> Result<S::Ok, S::Error> {
        serde::Serialize::serialize(&value.as_ref().map(T::to_string), serializer)
    }

    /// Reads the value from its text.
    pub fn deserialize<'de, D: Deserializer<'de>, T: FromStr<Err: Display>>(from: D) -> Result<Option<T>, D::Error> {
        Option::<String>::deserialize(from)?.map(|text| text.parse().map_err(D::Error::custom)).transpose()
    }
}
