//! What is given to one appraisal.

use avow_host::binary::SecretHex;
use avow_proto::Profile;

use super::{Freshness, Receipts};
use crate::model::{Enrolment, Memory, Status, TrustedKey};
use crate::time::Time;

/// Whom a token should come from.
#[derive(Clone, Copy)]
pub(crate) enum Subject<'a> {
    Device(&'a Enrolment),
    /// Whoever holds these keys. Nothing is known of its software.
    Keys(&'a Anchor),
}

/// Keys that a user gives with a token.
#[derive(Clone, Default)]
pub(crate) struct Anchor {
    pub(crate) keys: Vec<TrustedKey>,
    pub(crate) profile: Option<Profile>,
    pub(crate) encryption_key: Option<SecretHex>,
    pub(crate) submodules: Vec<(String, Anchor)>,
}

impl<'a> Subject<'a> {
    /// The status of a token that fails no check.
    pub(super) fn best(self) -> Status {
        if let Self::Keys(_) = self { Status::Valid } else { Status::Trusted }
    }

    pub(super) fn keys(self) -> &'a [TrustedKey] {
        match self {
            Self::Device(device) => std::slice::from_ref(&device.key),
            Self::Keys(anchor) => &anchor.keys,
        }
    }

    pub(super) fn profile_and_encryption_key(self) -> (Option<Profile>, Option<&'a [u8]>) {
        let (profile, key) = match self {
            Self::Device(device) => (Some(device.profile.0), &device.encryption_key),
            Self::Keys(anchor) => (anchor.profile, &anchor.encryption_key),
        };
        (profile, key.as_ref().map(|key| &key.0[..]))
    }
}

/// One token and its circumstances.
#[derive(Clone, Copy)]
pub(crate) struct Case<'a> {
    pub(crate) subject: Subject<'a>,
    pub(crate) token: &'a [u8],
    pub(crate) freshness: Freshness<'a>,
    /// The token's own time limits are compared with this.
    pub(crate) received_at: Time,
    /// The dates of releases and keys are compared with this.
    pub(crate) now: Time,
    /// Signature checks that have succeeded before. New ones are added.
    pub(crate) receipts: Option<&'a Receipts>,
    pub(crate) memory: Option<&'a Memory>,
    /// What the device's reference command made of the nonce.
    pub(crate) watermark: Option<&'a [u8]>,
    /// How many submodules enclose the token.
    pub(crate) depth: usize,
}

impl<'a> Case<'a> {
    pub(crate) fn new(subject: Subject<'a>, token: &'a [u8], freshness: Freshness<'a>, now: Time) -> Self {
        Self {
            subject,
            token,
            freshness,
            received_at: now,
            now,
            receipts: None,
            memory: None,
            watermark: None,
            depth: 0,
        }
    }
}
