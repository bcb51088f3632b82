//! What is given to one appraisal.

use avow_common::binary::SecretHex;
use avow_common::named::AcceptedProfile;
use avow_proto::Profile;

use crate::attester::Attester;
use crate::freshness::Freshness;
use crate::key::{SignatureCache, TrustedKey};
use crate::rollback::RollbackState;
use crate::time::Time;
use crate::verdict::Status;

/// Whom a token should come from.
#[derive(Clone, Copy)]
pub enum ExpectedAttester<'a> {
    Device(&'a Attester<'a>),
    /// Whoever holds these keys. Nothing is known of its software.
    Keys(&'a TrustAnchor),
}

/// Keys that a user gives with a token.
#[derive(Clone, Default)]
pub struct TrustAnchor {
    pub keys: Vec<TrustedKey>,
    pub profile: Option<AcceptedProfile>,
    pub encryption_key: Option<SecretHex>,
    pub submodules: Vec<(String, TrustAnchor)>,
}

impl<'a> ExpectedAttester<'a> {
    pub(crate) fn device(self) -> Option<&'a Attester<'a>> {
        if let Self::Device(device) = self { Some(device) } else { None }
    }

    /// The status of a token that fails no check.
    pub(crate) fn best(self) -> Status {
        if let Self::Keys(_) = self { Status::Valid } else { Status::Trusted }
    }

    pub(crate) fn keys(self) -> &'a [TrustedKey] {
        match self {
            Self::Device(device) => std::slice::from_ref(device.credentials.key),
            Self::Keys(anchor) => &anchor.keys,
        }
    }

    pub(crate) fn profile_and_encryption_key(self) -> (Option<Profile>, Option<&'a [u8]>) {
        match self {
            Self::Device(device) => (Some(device.profile), device.encryption_key),
            Self::Keys(anchor) => {
                (anchor.profile.map(AcceptedProfile::profile), anchor.encryption_key.as_ref().map(|key| &key.0[..]))
            }
        }
    }
}

/// One token and its circumstances.
#[derive(Clone, Copy)]
pub struct AppraisalInput<'a> {
    pub expected: ExpectedAttester<'a>,
    pub token: &'a [u8],
    pub freshness: Freshness<'a>,
    /// The token's own time limits are compared with this.
    pub received_at: Time,
    /// The dates of releases and keys are compared with this.
    pub now: Time,
    /// Signature checks that have succeeded before. New ones are added.
    pub signatures: Option<&'a SignatureCache>,
    /// What earlier evidence has shown. Without it, no rollback and no fallen boot count is seen.
    pub rollback: Option<&'a RollbackState>,
    /// What the device's reference command made of the nonce.
    pub watermark: Option<&'a [u8]>,
}

impl<'a> AppraisalInput<'a> {
    pub fn new(expected: ExpectedAttester<'a>, token: &'a [u8], freshness: Freshness<'a>, now: Time) -> Self {
        Self { expected, token, freshness, received_at: now, now, signatures: None, rollback: None, watermark: None }
    }
}
