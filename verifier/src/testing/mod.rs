//! A device for tests, which signs whatever it is told to.

mod home;
mod ports;
mod postgres;

use avow_appraisal::{ReasonCode, Release};
use avow_proto::cose::{Algorithm, SecretKey};
use avow_proto::{Profile, psa};

pub(crate) use self::home::{Home, on_both_stores};
use crate::model::Device;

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
        let device = Device::new(&self.name, &self.instance_id, self.key.public_key().as_bytes()).unwrap();
        device.with_model(MODEL).with_profile(self.profile)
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
