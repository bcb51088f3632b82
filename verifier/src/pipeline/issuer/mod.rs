//! Signed results, for those who rely on the verifier.

mod vector;

use std::sync::Arc;

use anyhow::Result;
use avow_appraisal::reason::code_list;
use avow_appraisal::time::Time;
use avow_proto::binding::answer::Answer;
use avow_proto::binding::request::BoundChallenge;
use avow_proto::cose::Signer;
use avow_proto::ear::{Appraisal, Claims, Dialect};

use super::Outcome;
use crate::fleet::{Gateway, ResultKeys, SharedResultKeys};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ResultFormat {
    Cwt,
    Jwt,
}

/// A name and a text among the verifier's own claims.
pub(crate) type Remark<'a> = (&'a str, &'a str);

/// For a nonce that a relying party wants in its result.
pub(crate) fn check_nonce(nonce: Option<&[u8]>) -> Result<()> {
    anyhow::ensure!(nonce.is_none_or(|nonce| (8..=64).contains(&nonce.len())), "the nonce must have 8 to 64 bytes");
    Ok(())
}

/// For the interval in an answer.
pub(super) fn in_millis(interval: std::time::Duration) -> u32 {
    interval.as_millis().try_into().unwrap_or(u32::MAX)
}

/// Signs with the gateway's present key.
#[derive(Clone)]
pub(crate) struct Issuer {
    keys: SharedResultKeys,
    dialect: Dialect,
    pub(super) is_fast: bool,
}

impl Issuer {
    /// It has the profile of the gateway's settings.
    pub(crate) fn of(gateway: &Gateway) -> Self {
        Self { keys: gateway.result_keys().clone(), dialect: gateway.config().dialect(), is_fast: false }
    }

    /// Makes it several times as fast. The simulator cannot use that, since the signatures are then random.
    pub(crate) fn fast(self) -> Self {
        Self { is_fast: true, ..self }
    }

    pub(crate) fn with_dialect(self, dialect: Dialect) -> Self {
        Self { dialect, ..self }
    }

    pub(crate) fn keys(&self) -> Arc<ResultKeys> {
        self.keys.get()
    }

    fn signer_in<'a>(&self, keys: &'a ResultKeys) -> &'a dyn Signer {
        if self.is_fast { &keys.fast_signer } else { keys.signer.as_ref() }
    }

    pub(super) fn sign_answer(&self, answer: &Answer, purpose: &str, challenge: &BoundChallenge) -> Result<Vec<u8>> {
        let keys = self.keys();
        Ok(answer.sign(purpose, challenge, self.signer_in(&keys), keys.public_key.as_bytes())?)
    }

    /// The result has one appraisal, under the device's name.
    pub(crate) fn sign(&self, outcome: &Outcome, format: ResultFormat, now: Time) -> Result<Vec<u8>> {
        let name = outcome.device.clone().or(outcome.instance_id.as_ref().map(hex::encode));
        self.sign_appraisal(outcome, name.as_deref().unwrap_or("unknown"), None, None, format, now)
    }

    /// A JWT with the appraisal under `submodule_name`, the device's name among its remarks, and one more remark.
    pub(crate) fn sign_as_submodule(
        &self,
        outcome: &Outcome,
        submodule_name: &str,
        remark: Remark<'_>,
        now: Time,
    ) -> Result<String> {
        let jwt = self.sign_appraisal(
            outcome,
            submodule_name,
            outcome.device.as_deref(),
            Some(remark),
            ResultFormat::Jwt,
            now,
        )?;
        Ok(String::from_utf8(jwt)?)
    }

    fn sign_appraisal(
        &self,
        outcome: &Outcome,
        name: &str,
        device: Option<&str>,
        remark: Option<Remark<'_>>,
        format: ResultFormat,
        now: Time,
    ) -> Result<Vec<u8>> {
        let instance_id = outcome.instance_id.as_ref().map(hex::encode);
        let token_instance_id = outcome.token_instance_id.as_ref().map(hex::encode);
        let codes = Some(code_list(&outcome.reasons)).filter(|codes| !codes.is_empty());
        let remarks = [
            ("device", device),
            ("instance_id", instance_id.as_deref()),
            ("token_instance_id", token_instance_id.as_deref()),
            ("release", outcome.release.as_deref()),
            ("reasons", codes.as_deref()),
        ];
        let mut appraisal = Appraisal::new(outcome.tier);
        for (name, text) in remarks.into_iter().filter_map(|(name, text)| Some((name, text?))).chain(remark) {
            appraisal = appraisal.with_remark(name, text);
        }
        let mut claims =
            Claims::new(self.dialect, now.seconds(), "Avow", concat!("avow-verifier ", env!("CARGO_PKG_VERSION")))
                .with_expiry(outcome.expires_at.seconds())
                .with_appraisal(name, vector::fill(appraisal, outcome));
        // A JSON token's nonce can be longer than a result's may be.
        if let Some(nonce) = outcome.nonce.as_ref().filter(|nonce| nonce.len() <= 64) {
            claims = claims.with_nonce(nonce);
        }
        if let Some(key) = &outcome.holder_key {
            claims = claims.with_holder_key(key.clone());
        }
        let keys = self.keys();
        Ok(match format {
            ResultFormat::Cwt => claims.to_cwt(self.signer_in(&keys))?,
            ResultFormat::Jwt => claims.to_jwt_with_key_id(self.signer_in(&keys), &keys.key_id)?.into(),
        })
    }
}
