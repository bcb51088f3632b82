//! Devices for tests, which sign whatever they are told to.

use avow_common::binary::{Hex, SecretHex};
use avow_common::named::KeyHolder;
use avow_common::watermark::Uuid;
use avow_proto::cose::{Algorithm, SecretKey};
use avow_proto::{Profile, psa};

use crate::attester::{Attester, Credentials, ExpectedWatermark};
use crate::time::Time;
use crate::{ReasonCode, Release, TrustedKey};

/// Owns what an [`Attester`] borrows.
#[derive(Clone)]
pub(crate) struct Device {
    pub(crate) name: String,
    pub(crate) instance_id: Hex,
    pub(crate) key: TrustedKey,
    pub(crate) key_holder: KeyHolder,
    pub(crate) shared_until: Option<Time>,
    pub(crate) former: Option<(Box<Device>, Time)>,
    pub(crate) profile: Profile,
    pub(crate) any_psa_generation: bool,
    pub(crate) model: Option<String>,
    pub(crate) implementation_id: Option<Hex>,
    pub(crate) client_id: Option<i32>,
    pub(crate) revoked: bool,
    pub(crate) expires: Option<Time>,
    pub(crate) encryption_key: Option<SecretHex>,
    /// Its ID, and the key if it is a software watermark.
    pub(crate) watermark: Option<(Uuid, Option<Vec<u8>>)>,
    pub(crate) submodules: Vec<Device>,
}

impl Device {
    pub(crate) fn new(name: &str, instance_id: &[u8], key: TrustedKey) -> Self {
        Self {
            name: name.into(),
            instance_id: Hex(instance_id.into()),
            key,
            key_holder: KeyHolder::Software,
            shared_until: None,
            former: None,
            profile: Profile::Psa,
            any_psa_generation: false,
            model: Some(MODEL.into()),
            implementation_id: None,
            client_id: None,
            revoked: false,
            expires: None,
            encryption_key: None,
            watermark: None,
            submodules: Vec::new(),
        }
    }

    pub(crate) fn with_profile(self, profile: Profile) -> Self {
        Self { profile, ..self }
    }

    fn credentials(&self) -> Credentials<'_> {
        Credentials {
            former_profile: None,
            instance_id: &self.instance_id.0,
            key: &self.key,
            key_holder: self.key_holder,
            shared_until: self.shared_until,
        }
    }

    pub(crate) fn attester(&self) -> Attester<'_> {
        Attester {
            own_digests: None,
            name: &self.name,
            credentials: self.credentials(),
            former: self.former.as_ref().map(|(former, until)| (former.credentials(), *until)),
            profile: self.profile,
            any_psa_generation: self.any_psa_generation,
            model: self.model.as_deref(),
            implementation_id: self.implementation_id.as_ref().map(|id| &id.0[..]),
            client_id: self.client_id,
            revoked: self.revoked,
            expires: self.expires,
            certificate: None,
            encryption_key: self.encryption_key.as_ref().map(|key| &key.0[..]),
            watermark: self
                .watermark
                .as_ref()
                .map(|(id, key)| ExpectedWatermark { id: *id, software_key: key.as_deref() }),
            submodules: self.submodules.iter().map(Self::attester).collect(),
        }
    }
}

pub(crate) const NONCE: [u8; 32] = [9; 32];
pub(crate) const MODEL: &str = "pump";
/// Types and the byte that fills each digest.
pub(crate) type Software<'a> = &'a [(&'a str, u8)];
pub(crate) const V1: Software<'_> = &[("BL", 1), ("App", 2)];
pub(crate) const V2: Software<'_> = &[("BL", 3), ("App", 4)];

pub(crate) fn release(name: &str, software: Software<'_>) -> Release {
    software.iter().fold(Release::new(MODEL, name), |release, (kind, byte)| release.with_component(kind, &[*byte; 32]))
}

pub(crate) fn codes(reasons: &[crate::Reason]) -> Vec<ReasonCode> {
    reasons.iter().map(crate::Reason::code).collect()
}

pub(crate) struct Board {
    pub(crate) key: SecretKey,
    pub(crate) instance_id: [u8; 33],
    pub(crate) profile: Profile,
    pub(crate) name: String,
}

impl Board {
    pub(crate) fn new(number: u8) -> Self {
        let key = SecretKey::new(Algorithm::Es256, &[number; 32]).unwrap();
        Self { instance_id: key.public_key().instance_id(), key, profile: Profile::Psa, name: format!("pump-{number}") }
    }

    pub(crate) fn device(&self) -> Device {
        Device::new(&self.name, &self.instance_id, TrustedKey::public(&self.key.public_key()))
            .with_profile(self.profile)
    }

    pub(crate) fn token(&self, nonce: &[u8], software: Software<'_>) -> Vec<u8> {
        self.token_with(nonce, software, |claims| claims)
    }

    pub(crate) fn token_with(
        &self,
        nonce: &[u8],
        software: Software<'_>,
        change: impl FnOnce(psa::Claims<'_>) -> psa::Claims<'_>,
    ) -> Vec<u8> {
        let digests: Vec<_> = software.iter().map(|(_, byte)| [*byte; 32]).collect();
        let components: Vec<_> = (software.iter().zip(&digests))
            .map(|((kind, _), digest)| {
                let component = psa::Component::new(digest).with_signer_id(&[5; 32]);
                if kind.is_empty() { component } else { component.with_kind(kind) }
            })
            .collect();
        let claims =
            psa::Claims::new(self.profile, &self.instance_id, &[7; 32]).with_nonce(nonce).with_boot_seed(&[6; 32]);
        let claims = change(if software.is_empty() { claims } else { claims.with_components(&components) });
        let mut token = vec![0; claims.signed_size(Algorithm::Es256).unwrap()];
        claims.sign(&self.key, &mut token).unwrap();
        token
    }
}
