//! What a token says, in terms that all profiles share.

use std::borrow::Cow;

use avow_proto::aiss::Watermark;
use avow_proto::psa::{Component, Omissions};
use avow_proto::{Lifecycle, Notes, Profile};

use super::EatClaims;
use crate::attester::Attester;
use crate::format::TokenFormat;
use crate::verdict::VerifiedClaims;

pub(crate) struct NormalizedClaims<'a> {
    pub(crate) profile: Profile,
    pub(crate) format: &'a TokenFormat,
    pub(crate) instance_id: Option<&'a [u8]>,
    pub(crate) nonces: Vec<&'a [u8]>,
    pub(crate) implementation_id: Option<&'a [u8]>,
    pub(crate) client_id: Option<i32>,
    /// A value that names no state is kept as the error.
    pub(crate) lifecycle: Option<Result<Lifecycle, u16>>,
    /// None if the profile has no claims about software.
    pub(crate) components: Option<Vec<Component<'a>>>,
    pub(crate) boot_count: Option<u64>,
    pub(crate) boot_seed: Option<&'a [u8]>,
    pub(crate) watermark: Option<Watermark<'a>>,
    /// The rest of a general EAT.
    pub(crate) eat: Option<&'a EatClaims>,
    pub(crate) notes: Notes,
    /// The mandatory PSA claims that it lacks. Appraisal refuses it, unless the policy waives each.
    pub(crate) omissions: Omissions,
    pub(super) payload: &'a [u8],
}

impl<'a> NormalizedClaims<'a> {
    /// A token that says nothing.
    pub(crate) fn new(profile: Profile, format: &'a TokenFormat, payload: &'a [u8]) -> Self {
        Self {
            profile,
            format,
            instance_id: None,
            nonces: Vec::new(),
            implementation_id: None,
            client_id: None,
            lifecycle: None,
            components: None,
            boot_count: None,
            boot_seed: None,
            watermark: None,
            eat: None,
            notes: Notes::default(),
            omissions: Omissions::default(),
            payload,
        }
    }

    pub(crate) fn model_of<'d>(&self, device: &Attester<'d>) -> Cow<'d, str> {
        let implied = || self.implementation_id.map_or("default".into(), |id| hex::encode(id).into());
        device.model.map_or_else(implied, Cow::from)
    }

    /// A value that differs from one boot to the next.
    pub(crate) fn boot(&self) -> Option<Vec<u8>> {
        self.boot_count.map(|count| count.to_be_bytes().into()).or(self.boot_seed.map(Vec::from))
    }

    pub(crate) fn shown(&self) -> VerifiedClaims {
        self.eat.map_or_else(
            || VerifiedClaims::Payload(self.payload.into()),
            |eat| VerifiedClaims::Eat(eat.claims.clone().into()),
        )
    }
}
