//! Signed results, for those who rely on the verifier.

mod key;
mod vector;

use anyhow::{Result, bail};
use avow_appraisal::reason::code_list;
use avow_appraisal::time::Time;
use avow_host::key::Key;
use avow_proto::cose::Signer;
use avow_proto::ear::{Appraisal, Claims, Dialect};

use super::Outcome;
use crate::fleet::Gateway;
use crate::store::Transaction;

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

/// Holds the key that signs results.
pub(crate) struct Issuer {
    signer: Box<dyn Signer + Send + Sync>,
    public_key: Key,
    key_id: String,
    dialect: Dialect,
}

impl Issuer {
    /// The gateway's key, with the profile of its settings.
    pub(crate) fn of(gateway: &mut Gateway) -> Result<Self> {
        let dialect = gateway.config().dialect();
        gateway.read(|view| Self::load(view, dialect))
    }

    pub(crate) fn load(store: &Transaction<'_>, dialect: Dialect) -> Result<Self> {
        let Ok(Key::Private(key)) = Key::parse(key::stored(store)?.as_bytes(), None) else { bail!(key::DAMAGED) };
        let public_key = Key::Public(key.public_key());
        Ok(Self { signer: key, key_id: key::thumbprint(&public_key), public_key, dialect })
    }

    /// Like [`Self::load`], with a signer that is several times as fast. The simulator cannot use it, since its
    /// signatures are random.
    pub(crate) fn load_fast(store: &Transaction<'_>, dialect: Dialect) -> Result<Self> {
        Ok(Self { signer: Box::new(key::FastSigner::new(&key::stored(store)?)?), ..Self::load(store, dialect)? })
    }

    pub(crate) fn public_key(&self) -> &Key {
        &self.public_key
    }

    pub(crate) fn key_id(&self) -> &str {
        &self.key_id
    }

    pub(crate) fn jwk(&self) -> serde_json::Value {
        let mut jwk = self.public_key.to_jwk();
        jwk["kid"] = self.key_id().into();
        jwk["use"] = "sig".into();
        jwk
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
        Ok(match format {
            ResultFormat::Cwt => claims.to_cwt(self.signer.as_ref())?,
            ResultFormat::Jwt => claims.to_jwt_with_key_id(self.signer.as_ref(), &self.key_id)?.into(),
        })
    }
}
