//! Where a program keeps its files, and how its TOML is read.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, Result, bail};
pub use avow_common::config::{check_format, parse};
pub use avow_common::named::{AcceptedProfile, ByName, Named, choose};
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

/// For `#[serde(deserialize_with)]` on a list of values that are written as text.
pub fn parsed_list<'de, D: Deserializer<'de>, T: FromStr<Err: Display>>(deserializer: D) -> Result<Vec<T>, D::Error> {
    let parse = |text: String| text.parse().map_err(|error| D::Error::custom(format!("{text:?}: {error}")));
    Vec::<String>::deserialize(deserializer)?.into_iter().map(parse).collect()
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
