//! The firmware of made-up devices, and the tokens that describe it.

use anyhow::Result;
use avow_proto::cose::{self, Signer};
use avow_proto::eat::{self, DebugStatus, Labels, MeasuredComponent};
use avow_proto::{Lifecycle, Profile, aiss, psa};
use avow_verifier::Release;
use sha2::{Digest, Sha256};

pub(crate) const MODEL: &str = "sensor";
/// The same firmware, for devices that no secret or certificate is granted to.
pub(crate) const UNGRANTED_MODEL: &str = "other";
pub(crate) const COMPONENTS: [&str; 2] = ["BL", "App"];
const IMPLEMENTATION_ID: [u8; 32] = [0xa7; 32];
const SIGNER_ID: [u8; 32] = [0x5e; 32];

/// The digest of each component.
pub(crate) type Software = [[u8; 32]; 2];

/// The content of a component's file.
pub(crate) fn image(kind: &str, version: &str) -> String {
    format!("{kind} {version}\n")
}

pub(crate) fn software(version: &str) -> Software {
    COMPONENTS.map(|kind| Sha256::digest(image(kind, version)).into())
}

pub(crate) fn release(model: &str, version: &str) -> Release {
    let add = |release: Release, (kind, digest): (&str, [u8; 32])| release.with_component(kind, &digest);
    COMPONENTS.into_iter().zip(software(version)).fold(Release::new(model, version), add)
}

/// 32 bytes that follow from the seed, and differ for each purpose and number.
pub(crate) fn derive(seed: u64, purpose: &str, number: &[u8]) -> [u8; 32] {
    Sha256::new().chain_update(seed.to_be_bytes()).chain_update(purpose).chain_update(number).finalize().into()
}

/// What a token says.
#[derive(Clone, Copy)]
pub(crate) struct TokenClaims<'a> {
    pub(crate) profile: Profile,
    pub(crate) instance_id: &'a [u8],
    pub(crate) software: Software,
    pub(crate) lifecycle: Lifecycle,
    pub(crate) boot_count: u64,
    pub(crate) nonce: &'a [u8],
}

impl TokenClaims<'_> {
    pub(crate) fn sign(&self, signer: &dyn Signer) -> Result<Vec<u8>> {
        let mut token = vec![0; 1024];
        let length = match (self.profile, Labels::of_profile(self.profile)) {
            (_, Some(labels)) => return Ok(cose::sign_to_vec(signer, &self.as_eat().to_cbor(labels)?)?),
            (Profile::Aiss, _) => aiss::Claims::new(self.instance_id, &IMPLEMENTATION_ID, self.boot_count)
                .with_nonce(self.nonce)
                .with_lifecycle(self.lifecycle)
                .sign(signer, &mut token)?,
            _ => {
                let components: [_; 2] = std::array::from_fn(|index| {
                    psa::Component::new(&self.software[index]).with_kind(COMPONENTS[index]).with_signer_id(&SIGNER_ID)
                });
                psa::Claims::new(self.profile, self.instance_id, &IMPLEMENTATION_ID)
                    .with_nonce(self.nonce)
                    .with_lifecycle(self.lifecycle.to_psa())
                    .with_boot_seed(&derive(self.boot_count, "boot", self.instance_id))
                    .with_components(&components)
                    .sign(signer, &mut token)?
            }
        };
        token.truncate(length);
        Ok(token)
    }

    fn as_eat(&self) -> eat::Claims {
        let mut claims = eat::Claims::default();
        claims.nonce = Some(vec![self.nonce.into()]);
        claims.instance_id = Some(self.instance_id.into());
        claims.boot_count = Some(self.boot_count);
        claims.debug_status =
            Some(if self.lifecycle == Lifecycle::Secured { DebugStatus::Disabled } else { DebugStatus::Enabled });
        let measured = |(kind, digest): (&str, &[u8; 32])| MeasuredComponent::new(kind, digest).to_cbor();
        claims.measurements = Some(COMPONENTS.into_iter().zip(&self.software).map(measured).collect());
        claims
    }
}
