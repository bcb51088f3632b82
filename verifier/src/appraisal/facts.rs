//! What a token says, in terms that all profiles share.

use std::borrow::Cow;

use avow_proto::cbor::Item;
use avow_proto::{Notes, Profile};

use super::envelope::Signed;
use super::{psa, refusal};
use crate::model::{Component, Enrolment, Reason, ReasonCode};

#[derive(Debug, Clone)]
pub(crate) struct Facts {
    pub(crate) profile: Profile,
    pub(crate) instance_id: Vec<u8>,
    pub(crate) nonce: Vec<u8>,
    pub(crate) implementation_id: Vec<u8>,
    pub(crate) client_id: i32,
    pub(crate) lifecycle: u16,
    pub(crate) components: Vec<Component>,
    pub(crate) notes: Notes,
}

impl Facts {
    /// Holds the claims to the rules of their profile. A refusal names the profile, if that much is clear.
    pub(super) fn read(signed: &Signed) -> Result<Self, (Option<Profile>, Reason)> {
        let (claims, encoding) = Item::parse(signed.payload()).map_err(|error| (None, refusal(error)))?;
        psa::read(claims, encoding, signed.notes()).map_err(|error| match error {
            avow_proto::Error::Claim { profile, .. } => (Some(profile), refusal(error)),
            avow_proto::Error::UnknownProfile => (None, unknown_profile(claims)),
            _ => (None, refusal(error)),
        })
    }

    pub(crate) fn model_of<'a>(&self, device: &'a Enrolment) -> Cow<'a, str> {
        device.model.as_deref().map_or_else(|| hex::encode(&self.implementation_id).into(), Cow::from)
    }
}

fn unknown_profile(claims: Item<'_>) -> Reason {
    let reason = ReasonCode::UnknownProfile.because("the token is in no profile that this verifier knows");
    match [265, -75000].into_iter().find_map(|label| claims.get(label)?.text()) {
        Some(name) => reason.seeing(name),
        None => reason,
    }
}
