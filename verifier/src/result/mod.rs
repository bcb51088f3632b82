//! Signed results, for those who rely on the verifier.

mod key;
mod vector;

use anyhow::{Result, bail};
use avow_host::key::Key;
use avow_proto::cose::Signer;
use avow_proto::ear::{Appraisal, Claims, Dialect, Tier};

use crate::model::{Coverage, Reason, State, Status, Verdict};
use crate::store::Transaction;
use crate::time::Time;

/// What a result says of one device.
pub(crate) struct Finding<'a> {
    /// What the appraisal is called, if not after the device, and a remark that goes with that.
    pub(crate) heading: Option<(&'a str, (&'a str, &'a str))>,
    pub(crate) device: Option<&'a str>,
    pub(crate) instance_id: Option<&'a [u8]>,
    pub(crate) tier: Tier,
    pub(crate) release: Option<&'a str>,
    pub(crate) reasons: &'a [Reason],
    pub(crate) coverage: Coverage,
    pub(crate) nonce: Option<&'a [u8]>,
    pub(crate) expires: Time,
}

impl State {
    pub(crate) fn tier(self) -> Tier {
        match self {
            Self::Trusted => Tier::Affirming,
            Self::Warning => Tier::Warning,
            Self::Untrusted => Tier::Contraindicated,
            Self::Unreachable | Self::Pending => Tier::None,
        }
    }
}

impl<'a> Finding<'a> {
    pub(crate) fn of(verdict: &'a Verdict, nonce: Option<&'a [u8]>, expires: Time) -> Self {
        Self {
            heading: None,
            device: verdict.device.as_deref(),
            instance_id: verdict.instance_id.as_deref(),
            tier: match verdict.status {
                Status::Trusted => Tier::Affirming,
                Status::Warning => Tier::Warning,
                Status::Untrusted => Tier::Contraindicated,
                // A relying party would take any better tier to cover the software.
                Status::Valid | Status::Unreachable => Tier::None,
            },
            release: verdict.release(),
            reasons: &verdict.reasons,
            coverage: verdict.coverage,
            nonce,
            expires: verdict.next_review().map_or(expires, |review| review.min(expires)),
        }
    }
}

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
    pub(crate) fn load(store: &Transaction<'_>, dialect: Dialect) -> Result<Self> {
        let Ok(Key::Private(key)) = Key::parse(key::stored(store)?.as_bytes(), None) else { bail!(key::DAMAGED) };
        let public_key = Key::Public(key.public_key());
        Ok(Self { signer: key, key_id: key::thumbprint(&public_key), public_key, dialect })
    }

    /// Signs several times as fast, but not with the same bytes each time, which the simulator needs.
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
        (jwk["kid"], jwk["use"]) = (self.key_id().into(), "sig".into());
        jwk
    }

    pub(crate) fn sign(&self, finding: &Finding<'_>, now: Time, as_jwt: bool) -> Result<Vec<u8>> {
        let instance_id = finding.instance_id.map(hex::encode);
        let codes = Some(crate::model::code_list(finding.reasons)).filter(|codes| !codes.is_empty());
        let (heading, remark) = finding.heading.unzip();
        let remarks = [
            ("device", heading.and(finding.device)),
            ("instance_id", instance_id.as_deref()),
            ("release", finding.release),
            ("reasons", codes.as_deref()),
        ];
        let appraisal = (remarks.into_iter().filter_map(|(name, text)| Some((name, text?))).chain(remark))
            .fold(Appraisal::new(finding.tier), |appraisal, (name, text)| appraisal.with_remark(name, text));
        let name = heading.or(finding.device).or(instance_id.as_deref()).unwrap_or("unknown");
        let mut claims =
            Claims::new(self.dialect, now.seconds(), "Avow", concat!("avow-verifier ", env!("CARGO_PKG_VERSION")))
                .with_expiry(finding.expires.seconds())
                .with_appraisal(name, vector::fill(appraisal, finding));
        // A JSON token's nonce can be longer than a result's may be.
        if let Some(nonce) = finding.nonce.filter(|nonce| nonce.len() <= 64) {
            claims = claims.with_nonce(nonce);
        }
        let signer = self.signer.as_ref();
        Ok(if as_jwt { claims.to_jwt_with_key_id(signer, &self.key_id)?.into() } else { claims.to_cwt(signer)? })
    }
}
