/// How far an attester can be trusted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Tier {
    /// The verifier asserts nothing.
    None = 0,
    /// Every check passed.
    Affirming = 2,
    /// Usable, with reservations.
    Warning = 32,
    /// Not to be trusted.
    Contraindicated = 96,
    /// The verifier could not finish.
    Incomplete = 127,
}

impl Tier {
    pub(super) const ALL: [Self; 5] =
        [Self::None, Self::Affirming, Self::Warning, Self::Contraindicated, Self::Incomplete];

    /// The name in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Affirming => "affirming",
            Self::Warning => "warning",
            Self::Contraindicated => "contraindicated",
            Self::Incomplete => "incomplete",
        }
    }

    /// This tier, lowered to that of a value of the vector.
    pub(super) fn at_best(self, value: i8) -> Self {
        match (self, value) {
            (_, 96.. | ..=-97) => Self::Contraindicated,
            (Self::Affirming, 32.. | ..=-33) => Self::Warning,
            _ => self,
        }
    }
}

/// An entry of the trustworthiness vector.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Category {
    /// Whether the attester is a known one.
    InstanceIdentity,
    /// Whether its settings are approved.
    Configuration,
    /// Whether its code is approved.
    Executables,
    /// Whether its files are approved.
    FileSystem,
    /// Whether its hardware is genuine.
    Hardware,
    /// Whether its memory is hidden.
    RuntimeOpaque,
    /// Whether its stored secrets are encrypted.
    StorageOpaque,
    /// Whether its input comes from attested sources.
    SourcedData,
}

impl Category {
    /// Every category, in the order of their keys.
    pub const ALL: &[Self] = &[
        Self::InstanceIdentity,
        Self::Configuration,
        Self::Executables,
        Self::FileSystem,
        Self::Hardware,
        Self::RuntimeOpaque,
        Self::StorageOpaque,
        Self::SourcedData,
    ];

    /// The name in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::InstanceIdentity => "instance-identity",
            Self::Configuration => "configuration",
            Self::Executables => "executables",
            Self::FileSystem => "file-system",
            Self::Hardware => "hardware",
            Self::RuntimeOpaque => "runtime-opaque",
            Self::StorageOpaque => "storage-opaque",
            Self::SourcedData => "sourced-data",
        }
    }
}
