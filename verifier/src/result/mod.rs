//! Signed results, for those who rely on the verifier.

mod vector;

use anyhow::{Context, Result};
use avow_host::key::Key;
use avow_proto::cose::SecretKey;
use avow_proto::ear::{Appraisal, Claims, Dialect, Tier};

use crate::model::{Coverage, Reason, State, Status, Verdict};
use crate::store::Transaction;
use crate::time::Time;

/// What a result says of one device.
pub(crate) struct Finding<'a> {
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

/// Holds the key that signs results.
pub(crate) struct Issuer {
    key: Box<SecretKey>,
    dialect: Dialect,
}

impl Issuer {
    pub(crate) fn load(store: &Transaction<'_>, dialect: Dialect) -> Result<Self> {
        let key = store.setting::<String>("result_key")?.and_then(|text| match Key::parse(text.as_bytes(), None) {
            Ok(Key::Private(key)) => Some(key),
            _ => None,
        });
        Ok(Self { key: key.context("the store is damaged; restore it from a backup")?, dialect })
    }

    pub(crate) fn public_key(&self) -> Key {
        Key::Public(self.key.public_key())
    }

    pub(crate) fn sign(&self, finding: &Finding<'_>, now: Time, as_jwt: bool) -> Result<Vec<u8>> {
        let instance_id = finding.instance_id.map(hex::encode);
        let codes = Some(crate::model::code_list(finding.reasons)).filter(|codes| !codes.is_empty());
        let remarks =
            [("instance_id", instance_id.as_deref()), ("release", finding.release), ("reasons", codes.as_deref())];
        let appraisal = (remarks.into_iter().filter_map(|(name, text)| Some((name, text?))))
            .fold(Appraisal::new(finding.tier), |appraisal, (name, text)| appraisal.with_remark(name, text));
        let name = finding.device.or(instance_id.as_deref()).unwrap_or("unknown");
        let mut claims =
            Claims::new(self.dialect, now.seconds(), "Avow", concat!("avow-verifier ", env!("CARGO_PKG_VERSION")))
                .with_expiry(finding.expires.seconds())
                .with_appraisal(name, vector::fill(appraisal, finding));
        // A JSON token's nonce can be longer than a result's may be.
        if let Some(nonce) = finding.nonce.filter(|nonce| nonce.len() <= 64) {
            claims = claims.with_nonce(nonce);
        }
        Ok(if as_jwt { claims.to_jwt(self.key.as_ref())?.into() } else { claims.to_cwt(self.key.as_ref())? })
    }
}
