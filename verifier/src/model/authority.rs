//! A certificate authority that vouches for devices, and what is kept of their certificates.

use std::collections::{BTreeMap, BTreeSet};

use avow_appraisal::attester::CertificateStatus;
use avow_appraisal::time::Time;
use avow_host::binary::Hex;
use avow_host::config::ByName;
use avow_host::record::KeyHolder;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use utoipa::ToSchema;

use super::{Enrolment, Labels, Terms};

/// A certificate authority whose chains vouch for the keys of one model's devices.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Authority {
    pub(crate) name: String,
    pub(crate) terms: Terms,
    /// In DER. One whose issuer is not among them is a trust anchor.
    pub(crate) certificates: Vec<Hex>,
    /// By the hash of their issuer's key, in hex.
    pub(crate) crls: BTreeMap<String, Revocations>,
    /// Whether it certifies no device but the operator's.
    pub(crate) is_own: bool,
    /// The operator's devices: each certificate's serial number in hex, or `CN=` and its common name.
    pub(crate) serials: BTreeSet<String>,
    /// The operator's word that its devices sign no bound challenge for a caller.
    pub(crate) refuses_bound_challenges: bool,
}

/// What all CRLs of one issuer have said.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Revocations {
    /// In hex, with no zeros in front.
    pub(crate) serials: BTreeSet<String>,
    pub(crate) next_update: Option<Time>,
}

/// An authority, without its certificates and lists.
#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct AuthorityReport {
    pub(crate) name: String,
    pub(crate) model: String,
    pub(crate) labels: Labels,
    /// Whether its devices are enrolled with no approval.
    pub(crate) own: bool,
    /// The SHA-256 of each of its certificates.
    pub(crate) certificates: Vec<String>,
    pub(crate) listed_serials: usize,
    pub(crate) revoked_serials: usize,
    /// The first date by which one of its CRLs is to be replaced.
    pub(crate) next_crl: Option<Time>,
    #[schema(value_type = String)]
    key_holder: ByName<KeyHolder>,
    /// How often its devices push. Null for the verifier's interval.
    every: Option<String>,
    refuses_bound_challenges: bool,
}

impl Authority {
    pub(crate) fn new(name: &str, terms: Terms) -> Self {
        let (certificates, crls, serials) = Default::default();
        Self { name: name.into(), terms, certificates, crls, is_own: false, serials, refuses_bound_challenges: false }
    }

    /// Gives a device what this authority's devices are enrolled with.
    pub(crate) fn apply(&self, device: &mut Enrolment) {
        self.terms.apply(device);
        device.refuses_bound_challenges = self.refuses_bound_challenges;
    }

    pub(crate) fn source(&self) -> String {
        format!("authority:{}", self.name)
    }

    pub(crate) fn next_crl(&self) -> Option<Time> {
        self.crls.values().filter_map(|crl| crl.next_update).min()
    }

    /// `issuer` is the hash of its key.
    pub(crate) fn revokes(&self, issuer: &str, serial: &str) -> bool {
        self.crls.get(issuer).is_some_and(|crl| crl.serials.contains(serial))
    }

    pub(crate) fn lists(&self, certificate: &FactoryCertificate) -> bool {
        let name = certificate.common_name.as_ref().map(|name| format!("CN={name}"));
        self.serials.contains(certificate.serial()) || name.is_some_and(|name| self.serials.contains(&name))
    }

    pub(crate) fn report(&self) -> AuthorityReport {
        AuthorityReport {
            name: self.name.clone(),
            model: self.terms.model.clone(),
            labels: self.terms.labels.clone(),
            own: self.is_own,
            every: self.terms.interval(),
            certificates: self.certificates.iter().map(|der| hex::encode(Sha256::digest(&der.0))).collect(),
            listed_serials: self.serials.len(),
            revoked_serials: self.crls.values().map(|crl| crl.serials.len()).sum(),
            next_crl: self.next_crl(),
            key_holder: self.terms.key_holder,
            refuses_bound_challenges: self.refuses_bound_challenges,
        }
    }
}

/// What is kept of the chain that a device was enrolled by.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct FactoryCertificate {
    pub(crate) authority: String,
    pub(crate) common_name: Option<String>,
    /// For the device's certificate and each above it: the hash of its issuer's key, and its serial number.
    pub(crate) path: Vec<(String, String)>,
    /// Likewise for the certificates that this one has renewed. A CRL that lists one may mean that the key is stolen.
    pub(crate) earlier: Vec<(String, String)>,
    /// When the first certificate of the path expires, or the trust anchor.
    pub(crate) until: Time,
    /// The store keeps this current.
    pub(crate) status: CertificateStatus,
    /// Whether the device's instance ID was derived from its key, for want of a token.
    pub(crate) is_id_assumed: bool,
}

impl FactoryCertificate {
    pub(crate) fn serial(&self) -> &str {
        self.path.first().map_or("", |(_, serial)| serial)
    }

    /// What is kept once `new`, which is valid and for the same key, has been shown. None if that changes nothing.
    pub(crate) fn renewed_by(&self, new: &Self) -> Option<Self> {
        if new.authority != self.authority || new.until <= self.until || self.status == CertificateStatus::Revoked {
            return None;
        }
        let earlier =
            self.earlier.iter().chain(&self.path).filter(|entry| !new.path.contains(entry)).cloned().collect();
        Some(Self { earlier, is_id_assumed: self.is_id_assumed, ..new.clone() })
    }

    pub(crate) fn describe(&self) -> Value {
        let status = match self.status {
            CertificateStatus::ValidUntil(_) => None,
            withdrawn => Some(withdrawn),
        };
        json!({"authority": self.authority, "common_name": self.common_name, "serial": self.serial(), "until": self.until, "withdrawn": status})
    }
}
