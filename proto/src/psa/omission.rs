//! The mandatory claims that some firmware leaves out. A token without one is refused, unless a policy waives it.

use crate::{ClaimFault, Error, Profile};

/// What a token lacks.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Omission {
    Profile,
    /// It has a profile claim, and that names no generation of PSA.
    KnownProfile,
    ImplementationId,
    ClientId,
    Lifecycle,
    BootSeed,
    SignerId,
}

impl Omission {
    pub const ALL: &[Self] = &[
        Self::Profile,
        Self::KnownProfile,
        Self::ImplementationId,
        Self::ClientId,
        Self::Lifecycle,
        Self::BootSeed,
        Self::SignerId,
    ];

    /// The claim's name, in errors and in a policy.
    pub fn claim(self) -> &'static str {
        match self {
            Self::Profile | Self::KnownProfile => "profile",
            Self::ImplementationId => "implementation_id",
            Self::ClientId => "client_id",
            Self::Lifecycle => "lifecycle",
            Self::BootSeed => "boot_seed",
            Self::SignerId => "components.signer_id",
        }
    }

    pub fn error(self, profile: Profile) -> Error {
        match self {
            Self::KnownProfile => Error::UnknownProfile,
            _ => Error::Claim { profile, claim: self.claim(), fault: ClaimFault::Missing },
        }
    }
}

/// A set of [`Omission`]s.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Omissions(u8);

impl Omissions {
    pub(super) fn add_if(&mut self, applies: bool, omission: Omission) {
        self.0 |= u8::from(applies) << omission as u8;
    }

    pub fn contains(self, omission: Omission) -> bool {
        self.0 >> omission as u8 & 1 == 1
    }

    pub fn iter(self) -> impl Iterator<Item = Omission> {
        Omission::ALL.iter().copied().filter(move |omission| self.contains(*omission))
    }
}
