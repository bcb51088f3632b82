use core::fmt;

/// A kind of token, with its own claim keys and rules.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Profile {
    /// RFC 9783.
    Psa,
    /// `PSA_IOT_PROFILE_1`: draft 07 and version 1.0 of the Attestation API.
    PsaLegacy,
    /// `http://arm.com/psa/2.0.0`, which TF-M 1.7 to 2.1 sends.
    Psa2,
    /// The AISS attestation token, draft 01.
    Aiss,
    /// RFC 9711.
    Eat,
    /// EAT with the keys of the draft of July 2021.
    Eat2021,
}

impl Profile {
    /// Every profile.
    pub const ALL: &[Self] = &[Self::Psa, Self::PsaLegacy, Self::Psa2, Self::Aiss, Self::Eat, Self::Eat2021];

    /// The name that commands and configuration use.
    pub fn name(self) -> &'static str {
        match self {
            Self::Psa => "psa",
            Self::PsaLegacy => "psa-legacy",
            Self::Psa2 => "psa-2.0.0",
            Self::Aiss => "aiss",
            Self::Eat => "eat",
            Self::Eat2021 => "eat-2021",
        }
    }

    /// The reverse of [`Self::name`].
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|profile| profile.name().eq_ignore_ascii_case(name))
    }

    /// Whether it is a generation of the PSA token.
    pub fn is_psa(self) -> bool {
        matches!(self, Self::Psa | Self::PsaLegacy | Self::Psa2)
    }

    /// The CoAP Content-Format of a signed CBOR token.
    pub fn content_format(self) -> u16 {
        match self {
            Self::Psa => 10003,
            Self::PsaLegacy => 10004,
            _ => 263,
        }
    }
}

impl fmt::Display for Profile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
