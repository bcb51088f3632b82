//! The verifier's own certificate authority, which certifies trusted devices.

use std::time::Duration;

use anyhow::{Result, ensure};
use avow_appraisal::time::Time;
use avow_host::binary::Hex;
use avow_host::text::check_name;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use utoipa::ToSchema;

use super::{Conditions, Enrolment, key_digest};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Ca {
    /// Its certificate and any above it, in DER.
    pub(crate) chain: Vec<Hex>,
    /// How many of those a device must show with its own: all but a root.
    pub(crate) intermediates: usize,
    /// Its public key, as a SubjectPublicKeyInfo.
    pub(crate) public_key: Hex,
    /// Its private key, under the data key.
    pub(crate) sealed_key: Hex,
    pub(crate) subject: String,
    /// When the first certificate of the chain expires.
    pub(crate) until: Time,
    pub(crate) trust_domain: String,
    pub(crate) rules: CaRules,
}

/// Which devices get a certificate, and what it says.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct CaRules {
    pub(crate) models: Vec<String>,
    pub(crate) conditions: Conditions,
    /// Without one, a certificate ends with the device's pass.
    pub(crate) lifetime: Option<Duration>,
    pub(crate) crl_url: Option<String>,
}

/// The verifier's own certificate authority. It never has the key.
#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct CaReport {
    pub(crate) subject: String,
    pub(crate) until: Time,
    /// A device's SPIFFE ID is `spiffe://TRUST_DOMAIN/device/NAME`.
    pub(crate) trust_domain: String,
    /// Their devices get certificates.
    pub(crate) models: Vec<String>,
    #[serde(flatten)]
    pub(crate) conditions: Conditions,
    /// Null if a certificate ends with the device's pass.
    pub(crate) lifetime: Option<String>,
    pub(crate) crl_url: Option<String>,
}

impl CaRules {
    pub(crate) fn check(&self) -> Result<()> {
        ensure!(!self.models.is_empty(), "name at least one model whose devices get certificates");
        for model in &self.models {
            check_name("model", model)?;
        }
        let least = Duration::from_secs(2);
        ensure!(self.lifetime.is_none_or(|lifetime| lifetime >= least), "a certificate must last at least 2s");
        if let Some(url) = &self.crl_url {
            let is_url = url.len() <= 200 && url.bytes().all(|byte| byte.is_ascii_graphic());
            ensure!(
                is_url && (url.starts_with("http://") || url.starts_with("https://")),
                "the CRL's address must start with http:// or https://, and have up to 200 characters of ASCII"
            );
        }
        Ok(())
    }
}

impl Ca {
    pub(crate) fn spiffe_id(&self, device: &str) -> String {
        format!("spiffe://{}/device/{device}", self.trust_domain)
    }

    /// Changes whenever the device's certificates no longer say what is so: with its name, its key or the authority.
    pub(crate) fn holder_digest(&self, device: &Enrolment) -> Hex {
        let parts =
            [&self.public_key.0[..], &key_digest(&device.key), self.spiffe_id(&device.name).as_bytes()].concat();
        Hex(Sha256::digest(parts)[..16].into())
    }

    pub(crate) fn report(&self) -> CaReport {
        let Self { subject, until, trust_domain, rules, .. } = self.clone();
        let CaRules { models, conditions, lifetime, crl_url } = rules;
        let lifetime = lifetime.map(avow_host::duration::exact);
        CaReport { subject, until, trust_domain, models, conditions, lifetime, crl_url }
    }
}
