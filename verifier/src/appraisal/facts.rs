//! What a token says, in terms that all profiles share.

use std::borrow::Cow;

use avow_proto::cbor::Item;
use avow_proto::{Notes, Profile};

use super::envelope::Signed;
use super::{psa, refusal};
use crate::model::{Enrolment, Reason, ReasonCode};
use avow_proto::psa::Component;

pub(super) struct Facts<'a> {
    pub(super) profile: Profile,
    pub(super) instance_id: &'a [u8],
    pub(super) nonce: &'a [u8],
    pub(super) implementation_id: &'a [u8],
    pub(super) client_id: i32,
    pub(super) lifecycle: u16,
    pub(super) components: Vec<Component<'a>>,
    pub(super) notes: Notes,
    /// The claims as they were signed.
    pub(super) payload: &'a [u8],
}

impl<'a> Facts<'a> {
    /// Holds the claims to the rules of their profile. A refusal names the profile, if that much is clear.
    pub(super) fn read(signed: Signed<'a>) -> Result<Self, (Option<Profile>, Reason)> {
        psa::read(&signed).map_err(|error| match error {
            avow_proto::Error::Claim { profile, .. } => (Some(profile), refusal(error)),
            avow_proto::Error::UnknownProfile => (None, unknown_profile(signed.claims())),
            _ => (None, refusal(error)),
        })
    }

    pub(super) fn model_of<'d>(&self, device: &'d Enrolment) -> Cow<'d, str> {
        device.model.as_deref().map_or_else(|| hex::encode(self.implementation_id).into(), Cow::from)
    }
}

fn unknown_profile(claims: Item<'_>) -> Reason {
    let reason = ReasonCode::UnknownProfile.because("the token is in no profile that this verifier knows");
    match [265, -75000].into_iter().find_map(|label| claims.get(label)?.text()) {
        Some(name) => reason.seeing(name),
        None => reason,
    }
}
