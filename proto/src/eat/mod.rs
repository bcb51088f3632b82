//! Entity Attestation Tokens: RFC 9711, and the draft of July 2021.
//!
//! One typed model, [`Claims`], is read and written under either set of [`Labels`], in CBOR and in JSON.
//! Reading checks types, and [`Claims::check`] the rest. Writing does both.
//!
//! ```
//! use avow_proto::eat::{Claims, DebugStatus, Labels, ueid};
//!
//! let mut claims = Claims::default();
//! claims.nonce = Some(vec![vec![9; 32]]);
//! claims.instance_id = Some(ueid::from_eui(&[0xac, 0xde, 0x48, 0, 0, 1])?);
//! claims.debug_status = Some(DebugStatus::DisabledSinceBoot);
//!
//! let payload = claims.to_cbor(Labels::Rfc9711)?;
//! assert_eq!(Claims::from_cbor(&payload, Labels::Rfc9711)?, claims);
//! # Ok::<(), avow_proto::Error>(())
//! ```

#[macro_use]
mod record;

mod bundle;
mod claims;
mod codec;
mod measured;
mod rules;
mod submodule;
mod types;
pub mod ueid;

pub use bundle::{Bundle, Packaging};
pub use claims::{Claims, Confirmation, Location};
pub use measured::{Attachment, MeasuredComponent, SIGNER_ID_PROFILE};
pub use submodule::{Digest, HashAlgorithm, Submodule};
pub use types::{
    Approval, Comparison, DebugStatus, IntendedUse, Label, OemId, Outcome, ProfileId, SecurityLevel, Version,
};

use crate::Profile;
use crate::cbor::Value;

/// How deeply submodules may nest.
pub const MAX_SUBMODULE_DEPTH: usize = 8;

/// Which keys and names the claims have.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Labels {
    /// RFC 9711.
    Rfc9711,
    /// The draft of July 2021, with the labels of its implementations where it gives none.
    Draft2021,
}

impl Labels {
    /// The labels that a claims map shows itself to use, if any.
    ///
    /// Key 11 and the JSON name `nonce` have other meanings today, so they count only where nothing of RFC 9711 is there.
    pub fn of(claims: &Value) -> Option<Self> {
        let keys = || claims.entries().into_iter().flatten();
        let is_current = |(key, _): &(Value, Value)| {
            matches!(key.int(), Some(256..=275)) || matches!(key.text(), Some("eat_nonce" | "eat_profile" | "oemboot"))
        };
        let is_old = |(key, value): &(Value, Value)| {
            key.int() == Some(11) && value.bytes().is_some()
                || matches!(key.text(), Some("nonce" | "eat-profile" | "secboot" | "seclevel"))
        };
        keys().any(is_current).then_some(Self::Rfc9711).or(keys().any(is_old).then_some(Self::Draft2021))
    }

    /// The labels of a general EAT profile.
    pub fn of_profile(profile: Profile) -> Option<Self> {
        [Self::Rfc9711, Self::Draft2021].into_iter().find(|labels| labels.profile() == profile)
    }

    /// The profile that has these labels.
    pub fn profile(self) -> Profile {
        match self {
            Self::Rfc9711 => Profile::Eat,
            Self::Draft2021 => Profile::Eat2021,
        }
    }
}
