//! What a token says, in terms that all profiles share.

use std::borrow::Cow;

use avow_proto::aiss::Watermark;
use avow_proto::psa::Component;
use avow_proto::{Lifecycle, Notes, Profile};

use super::profiles::Entity;
use crate::model::{Enrolment, Form, Shown};

pub(super) struct Facts<'a> {
    pub(super) profile: Profile,
    pub(super) form: &'a Form,
    pub(super) instance_id: Option<&'a [u8]>,
    pub(super) nonces: Vec<&'a [u8]>,
    pub(super) implementation_id: Option<&'a [u8]>,
    pub(super) client_id: Option<i32>,
    /// A value that names no state is kept as the error.
    pub(super) lifecycle: Option<Result<Lifecycle, u16>>,
    /// None if the profile has no claims about software.
    pub(super) components: Option<Vec<Component<'a>>>,
    pub(super) boot_count: Option<u64>,
    pub(super) boot_seed: Option<&'a [u8]>,
    pub(super) watermark: Option<Watermark<'a>>,
    /// The rest of a general EAT.
    pub(super) entity: Option<&'a Entity>,
    pub(super) notes: Notes,
    payload: &'a [u8],
}

impl<'a> Facts<'a> {
    /// A token that says nothing.
    pub(super) fn new(profile: Profile, form: &'a Form, payload: &'a [u8]) -> Self {
        Self {
            profile,
            form,
            instance_id: None,
            nonces: Vec::new(),
            implementation_id: None,
            client_id: None,
            lifecycle: None,
            components: None,
            boot_count: None,
            boot_seed: None,
            watermark: None,
            entity: None,
            notes: Notes::default(),
            payload,
        }
    }

    pub(super) fn model_of<'d>(&self, device: &'d Enrolment) -> Cow<'d, str> {
        let implied = || self.implementation_id.map_or("default".into(), |id| hex::encode(id).into());
        device.model.as_deref().map_or_else(implied, Cow::from)
    }

    /// Differs from one boot to the next.
    pub(super) fn boot(&self) -> Option<Vec<u8>> {
        self.boot_count.map(|count| count.to_be_bytes().into()).or(self.boot_seed.map(Vec::from))
    }

    pub(super) fn shown(&self) -> Shown {
        self.entity
            .map_or_else(|| Shown::Payload(self.payload.into()), |entity| Shown::Eat(entity.claims.clone().into()))
    }
}
