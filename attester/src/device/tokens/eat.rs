use anyhow::{Context, Result, ensure};
use avow_proto::cbor::Value;
use avow_proto::eat::{Attachment, Bundle, Claims, Digest, HashAlgorithm, Labels, MeasuredComponent};
use avow_proto::eat::{ProfileId, SIGNER_ID_PROFILE, Submodule};
use avow_proto::{Error, MAX_TOKEN_SIZE, Profile, cose, jwt};
use rand::RngExt;
use rustix::time::{ClockId, clock_gettime};

use crate::device::Measurement;
use crate::device::config::TokenFormat;
use crate::{Attester, Challenge};

/// A location goes only to a challenger who may know it.
fn disclosed(claims: &Claims, challenge: &Challenge) -> Claims {
    let mut claims = claims.clone();
    claims.location.take_if(|_| !challenge.is_confidential());
    claims
}

impl Attester {
    pub(super) fn eat(&self, challenge: &Challenge, labels: Labels) -> Result<Vec<u8>> {
        let (config, form) = (&self.config, self.config.form.0);
        let mut claims = disclosed(&config.claims.0, challenge);
        claims.nonce = Some(vec![challenge.nonce().into()]);
        claims.instance_id = Some(self.instance_id.clone());
        claims.uptime = clock_gettime(ClockId::Boottime).tv_sec.try_into().ok();
        claims.boot_seed = Some(self.boot_seed.into());
        claims.boot_count = self.boot_count;
        // RFC 9711 allows the claim only beside the ID of whoever has authorized the software.
        if let Some(pi) = self
            .pi
            .as_ref()
            .filter(|_| labels.profile() != Profile::Eat || claims.oem_id.is_some() || claims.secure_boot.is_some())
        {
            claims.secure_boot = Some(pi.enforces_secure_boot());
        }
        let measurement = |measurement: &Measurement<'_>| {
            let measured = measurement.component();
            let mut component = MeasuredComponent::new(&measurement.of.kind, measured.digest());
            component.version = measured.version().map(String::from);
            component.signer_id = measurement.of.signer_id.as_ref().map(|signer| signer.0.clone());
            if form.is_json() { component.to_json() } else { component.to_cbor() }
        };
        claims.measurements =
            Some(self.measure().iter().map(measurement).collect()).filter(|list: &Vec<_>| !list.is_empty());
        if claims.profile.is_none() && claims.measurements.iter().flatten().any(Attachment::needs_profile) {
            claims.profile = Some(ProfileId(SIGNER_ID_PROFILE.into()));
        }

        let (mut submodules, mut detached) = (self.nested_tokens(challenge), Vec::new());
        for submodule in &config.submodules {
            let Some(set) = submodule.claims.as_ref().map(|set| disclosed(&set.0, challenge)) else { continue };
            let content = if form.is_bundle() {
                let encoded = self.encode(&set, labels)?;
                let digest = Digest::of(HashAlgorithm::Sha256, &encoded);
                detached.push((submodule.name.clone(), encoded));
                Submodule::Digest(digest)
            } else {
                Submodule::Claims(set.into())
            };
            submodules.push((submodule.name.clone(), content));
        }
        claims.submodules = Some(submodules).filter(|list| !list.is_empty());

        let token = self.protect(&self.encode(&claims, labels)?)?;
        let token = match form {
            TokenFormat::Bundle => Bundle { token, sets: detached }.to_cbor()?,
            TokenFormat::JsonBundle => Bundle { token, sets: detached }.to_json()?.into(),
            _ => token,
        };
        ensure!(token.len() <= MAX_TOKEN_SIZE, Error::TooLarge(token.len()));
        Ok(token)
    }

    pub(super) fn encode(&self, claims: &Claims, labels: Labels) -> Result<Vec<u8>> {
        Ok(if self.config.form.0.is_json() { claims.to_json(labels)?.into() } else { claims.to_cbor(labels)? })
    }

    /// Signs a payload, and encrypts it too, as the configuration says.
    pub(super) fn protect(&self, payload: &[u8]) -> Result<Vec<u8>> {
        let token = match self.config.form.0 {
            TokenFormat::Uccs => Value::Tag(601, Value::parse(payload)?.into()).encode(),
            TokenFormat::Ujcs => payload.into(),
            TokenFormat::Jwt | TokenFormat::JsonBundle => {
                self.with_signer(|signer| Ok(jwt::sign(signer, payload)?))?.into()
            }
            TokenFormat::Cwt | TokenFormat::Bundle => {
                self.with_signer(|signer| Ok(cose::sign_to_vec(signer, payload)?))?
            }
        };
        let Some(cipher) = self.config.encrypt.map(|cipher| cipher.0) else { return Ok(token) };
        let mut iv = vec![0u8; cipher.iv_length()];
        rand::rng().fill(&mut iv[..]);
        Ok(cose::encrypt(
            cipher,
            self.encryption_key.as_ref().context("there is no encryption key")?,
            &self.instance_id,
            &iv,
            &token,
        )?)
    }
}
