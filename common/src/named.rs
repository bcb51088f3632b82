//! Values that files and flags give by name.

use avow_proto::cose::Algorithm;
use avow_proto::{Lifecycle, Profile};
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};

use crate::Error;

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
pub fn choose<T: Named>(name: &str) -> Result<T, Error> {
    let found = T::CHOICES.iter().copied().find(|choice| choice.label().eq_ignore_ascii_case(name.trim()));
    found.ok_or_else(|| Error::UnknownChoice {
        what: T::WHAT,
        name: name.into(),
        choices: T::CHOICES.iter().map(|choice| choice.label()).collect(),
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

/// The profiles that a device's tokens may have.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum AcceptedProfile {
    /// This one alone.
    Only(Profile),
    /// Any generation of PSA.
    AnyPsa,
}

impl AcceptedProfile {
    /// The profile, or of several, the newest.
    pub fn profile(self) -> Profile {
        if let Self::Only(profile) = self { profile } else { Profile::Psa }
    }

    /// Whether a token may have this profile.
    pub fn accepts(self, profile: Profile) -> bool {
        self == Self::Only(profile) || (self == Self::AnyPsa && profile.is_psa())
    }
}

impl Named for AcceptedProfile {
    const WHAT: &str = "profile";
    const CHOICES: &[Self] = &{
        let mut choices = [Self::AnyPsa; Profile::ALL.len() + 1];
        let mut index = 0;
        while index < Profile::ALL.len() {
            choices[index] = Self::Only(Profile::ALL[index]);
            index += 1;
        }
        choices
    };

    fn label(self) -> &'static str {
        if let Self::Only(profile) = self { profile.name() } else { "psa-any" }
    }
}

/// What holds a device's private key. Results never claim more than this allows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum KeyHolder {
    /// A file or ordinary memory: the key can be copied.
    Software,
    /// A TPM or secure element: the key cannot be copied, but the system still chooses what is signed.
    HardwareKey,
    /// A root of trust that also gathers the claims.
    RootOfTrust,
}

impl Named for KeyHolder {
    const WHAT: &str = "key holder";
    const CHOICES: &[Self] = &[Self::Software, Self::HardwareKey, Self::RootOfTrust];

    fn label(self) -> &'static str {
        match self {
            Self::Software => "software",
            Self::HardwareKey => "hardware-key",
            Self::RootOfTrust => "root-of-trust",
        }
    }
}
