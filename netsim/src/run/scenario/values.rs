//! The small values of a scenario file. Each checks itself as it is read, so that an error has its line.

use std::fmt;
use std::time::Duration;

use avow_host::duration;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

/// A part of the whole: `"20%"` or `0.2`.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Share(pub(crate) f64);

impl<'de> Deserialize<'de> for Share {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let written = toml::Value::deserialize(from)?;
        let percent = |text: &str| text.trim().strip_suffix('%')?.trim().parse::<f64>().ok();
        let share = match &written {
            toml::Value::Float(share) => Some(*share),
            toml::Value::Integer(share) => Some(*share as f64),
            other => other.as_str().and_then(percent).map(|percent| percent / 100.0),
        };
        let complaint = || D::Error::custom(format!("{written} is not a share from \"0%\" to \"100%\", or 0 to 1"));
        share.filter(|share| (0.0..=1.0).contains(share)).map(Self).ok_or_else(complaint)
    }
}

/// A duration, which may be zero.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Span(pub(crate) Duration);

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let written = toml::Value::deserialize(from)?;
        let text = written.as_str().map_or_else(|| written.to_string(), String::from);
        if text.trim().trim_end_matches(char::is_alphabetic).trim() == "0" {
            return Ok(Self::default());
        }
        duration::parse(&text).map(Self).map_err(D::Error::custom)
    }
}

/// A duration of a second or more, for what repeats.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Period(pub(crate) Duration);

impl<'de> Deserialize<'de> for Period {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let long_enough = Some(Span::deserialize(from)?.0).filter(|span| span.as_secs() >= 1);
        long_enough.map(Self).ok_or_else(|| D::Error::custom("this duration must be 1s or more"))
    }
}

/// A whole number from `LEAST` to `MOST`.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Within<const LEAST: u32, const MOST: u32>(pub(crate) u32);

impl<'de, const LEAST: u32, const MOST: u32> Deserialize<'de> for Within<LEAST, MOST> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let written = toml::Value::deserialize(from)?;
        let number = written.as_integer().and_then(|number| u32::try_from(number).ok());
        let complaint = || D::Error::custom(format!("{written} is not a whole number from {LEAST} to {MOST}"));
        number.filter(|number| (LEAST..=MOST).contains(number)).map(Self).ok_or_else(complaint)
    }
}

/// The name of a release.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Version(u16, u16, Option<u16>);

impl Version {
    pub(crate) const FIRST: Self = Self(1, 0, None);
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.0, self.1)?;
        self.2.map_or(Ok(()), |patch| write!(f, ".{patch}"))
    }
}

impl<'de> Deserialize<'de> for Version {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let written = toml::Value::deserialize(from)?;
        let numbers: Option<Vec<u16>> =
            written.as_str().and_then(|text| text.split('.').map(|part| part.parse().ok()).collect());
        match numbers.as_deref() {
            Some(&[major, minor]) => Ok(Self(major, minor, None)),
            Some(&[major, minor, patch]) => Ok(Self(major, minor, Some(patch))),
            _ => {
                Err(D::Error::custom(format!("{written} is no release; write it like \"1.1\" or \"1.1.0\", in quotes")))
            }
        }
    }
}

/// An enum whose values a file gives by name.
macro_rules! choice {
    ($name:ident $what:literal { $($value:ident $label:literal,)* }) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
        pub(crate) enum $name { $($value,)* }

        impl avow_host::config::Named for $name {
            const WHAT: &str = $what;
            const CHOICES: &[Self] = &[$(Self::$value,)*];

            fn label(self) -> &'static str {
                match self { $(Self::$value => $label,)* }
            }
        }
    };
}
pub(super) use choice;
