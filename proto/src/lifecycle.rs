use core::fmt;

/// The security lifecycle state of a root of trust.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Lifecycle {
    /// The device does not know.
    Unknown,
    /// In assembly and test.
    Testing,
    /// The root of trust is being provisioned.
    Provisioning,
    /// Deployed and locked.
    Secured,
    /// Debugging is open, but not for the root of trust.
    NonRotDebug,
    /// The root of trust itself can be debugged.
    RecoverableRotDebug,
    /// Retired.
    Decommissioned,
}

impl Lifecycle {
    /// Every state, in the order in which the specifications number them.
    pub const ALL: &[Self] = &[
        Self::Unknown,
        Self::Testing,
        Self::Provisioning,
        Self::Secured,
        Self::NonRotDebug,
        Self::RecoverableRotDebug,
        Self::Decommissioned,
    ];

    /// The state that a PSA lifecycle claim names. Its low byte belongs to the vendor.
    pub fn from_psa(value: u16) -> Option<Self> {
        Self::ALL.iter().copied().find(|state| state.to_psa() == value & 0xff00)
    }

    /// The PSA claim's value, with a vendor byte of zero.
    pub fn to_psa(self) -> u16 {
        (self as u16) << 12
    }

    /// The name that commands and configuration use.
    pub fn name(self) -> &'static str {
        match self {
            Self::Unknown => "unknown",
            Self::Testing => "testing",
            Self::Provisioning => "provisioning",
            Self::Secured => "secured",
            Self::NonRotDebug => "non-rot-debug",
            Self::RecoverableRotDebug => "recoverable-rot-debug",
            Self::Decommissioned => "decommissioned",
        }
    }

    /// The reverse of [`Self::name`].
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|state| state.name().eq_ignore_ascii_case(name))
    }
}

impl fmt::Display for Lifecycle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
