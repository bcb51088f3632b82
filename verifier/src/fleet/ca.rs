//! What an operator does with the verifier's own certificate authority.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use avow_appraisal::time::Time;
use avow_host::binary::Hex;
use avow_host::key::{p256_to_pem, to_pem_blocks};
use serde_json::{Value, json};
use zeroize::Zeroizing;

use super::{DataKey, Gateway, Mode, NotFound};
use crate::formats::x509::{CaKey, Certificate, chain_for};
use crate::model::{Action, AuditEntry, Ca, CaReport, CaRules, Serial};
use crate::store::{Setting, Transaction};

pub(crate) const USUAL_TRUST_DOMAIN: &str = "avow.internal";
const ROOT_LIFETIME: Duration = Duration::from_secs(7305 * 86_400);
const SEALED_KEY: &[u8] = b"ca key";

pub(crate) struct NewCa {
    pub(crate) trust_domain: String,
    pub(crate) rules: CaRules,
    /// An intermediate: its key as PKCS #8 in PEM, and its certificate with any above it. With None, a root is made.
    pub(crate) intermediate: Option<(Zeroizing<String>, Vec<Vec<u8>>)>,
}

/// None leaves a setting as it is, and `Some(None)` removes it.
#[derive(Default)]
pub(crate) struct CaChange {
    pub(crate) models: Option<Vec<String>>,
    pub(crate) allow_warning: Option<bool>,
    pub(crate) require_hardware_key: Option<bool>,
    pub(crate) require_approval: Option<bool>,
    pub(crate) lifetime: Option<Option<Duration>>,
    pub(crate) crl_url: Option<Option<String>>,
    /// A renewed certificate for the same key, with any above it.
    pub(crate) certificates: Option<Vec<Vec<u8>>>,
}

impl CaChange {
    pub(crate) fn applied_to(&self, mut rules: CaRules) -> CaRules {
        let conditions = &mut rules.conditions;
        conditions.allow_warning = self.allow_warning.unwrap_or(conditions.allow_warning);
        conditions.require_hardware_key = self.require_hardware_key.unwrap_or(conditions.require_hardware_key);
        conditions.require_approval = self.require_approval.unwrap_or(conditions.require_approval);
        CaRules {
            models: self.models.clone().unwrap_or(rules.models),
            lifetime: self.lifetime.unwrap_or(rules.lifetime),
            crl_url: self.crl_url.clone().unwrap_or(rules.crl_url),
            ..rules
        }
    }
}

/// Positive, and with no zero in front, so that a certificate has these very bytes.
pub(crate) fn serial_from(mut random: Serial) -> Serial {
    random[0] = random[0] & 0x3f | 0x40;
    random
}

pub(super) fn require_ca(store: &Transaction<'_>) -> Result<Ca> {
    store.ca()?.with_context(no_ca)
}

pub(super) fn no_ca() -> NotFound {
    NotFound { what: "there is no certificate authority".into(), hint: "`avow-verifier ca init`" }
}

impl DataKey {
    fn ca_pem(&self, ca: &Ca) -> Result<Zeroizing<String>> {
        Ok(str::from_utf8(&self.open(SEALED_KEY, &ca.sealed_key.0)?)?.to_string().into())
    }

    pub(crate) fn ca_key(&self, ca: &Ca, is_fast: bool) -> Result<CaKey> {
        CaKey::new(&self.ca_pem(ca)?, &ca.chain.first().context("the authority has no certificate")?.0, is_fast)
    }
}

/// Gives the authority the chain of the key in `pem`.
fn with_chain(ca: Ca, pem: &str, certificates: Vec<Vec<u8>>, now: Time) -> Result<Ca> {
    let chain = chain_for(pem, certificates)?;
    let parsed = chain.iter().map(|der| Certificate::parse(der)).collect::<Result<Vec<_>>>()?;
    let until = parsed.iter().fold(Time::NEVER, |until, one| until.min(one.not_after));
    ensure!(now < until, "a certificate of the chain has expired at {until}; have it renewed");
    let (subject, public_key) = (parsed[0].subject(), Hex(parsed[0].key.into()));
    let intermediates = parsed.iter().take_while(|one| !one.is_self_issued()).count();
    Ok(Ca { subject, public_key, until, intermediates, chain: chain.into_iter().map(Hex).collect(), ..ca })
}

impl Gateway {
    /// `seed` must be random and secret. It becomes the key of a root.
    pub(crate) fn init_ca(&mut self, new: NewCa, seed: [u8; 32], mode: Mode) -> Result<CaReport> {
        let (NewCa { trust_domain, rules, intermediate }, now) = (new, self.now());
        rules.check()?;
        let is_allowed = |byte: u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'.' | b'-' | b'_');
        ensure!(
            (1..=100).contains(&trust_domain.len()) && trust_domain.bytes().all(is_allowed),
            "a trust domain has up to 100 lower-case letters, digits and .-_ such as example.com"
        );
        let (pem, certificates) = match intermediate {
            Some(given) => given,
            None => {
                let (pem, serial) = (p256_to_pem(&seed)?, serial_from(rand::random()));
                let root = CaKey::root(&pem, &trust_domain, &serial, now, now + ROOT_LIFETIME)?;
                (pem, vec![root])
            }
        };
        let (chain, subject, nothing) = (Vec::new(), String::new(), || Hex(Vec::new()));
        let ca = Ca {
            chain,
            intermediates: 0,
            public_key: nothing(),
            sealed_key: nothing(),
            subject,
            until: now,
            trust_domain,
            rules,
        };
        let ca = with_chain(ca, &pem, certificates, now)?;
        let key = self.data_key_or(rand::random(), mode)?;
        let ca = Ca { sealed_key: Hex(key.seal(SEALED_KEY, pem.as_bytes())?), ..ca };
        self.change_as(self.actor(), mode, |tx| {
            key.ensure_current(tx.store)?;
            ensure!(tx.store.ca()?.is_none(), "there is a certificate authority already; change it with `ca set`");
            tx.store.put_ca(&ca)?;
            tx.log(AuditEntry::new(Action::CaInit, &ca.subject, None, Value::Null, json!(ca.report())))
        })?;
        Ok(ca.report())
    }

    /// The certificates that the new settings do not allow are revoked.
    pub(crate) fn change_ca(&mut self, change: CaChange, mode: Mode) -> Result<CaReport> {
        let key = change.certificates.as_ref().map(|_| self.data_key()?.with_context(no_ca)).transpose()?;
        let changed = self.change_as(self.actor(), mode, |tx| {
            let before = require_ca(tx.store)?;
            let mut ca = Ca { rules: change.applied_to(before.rules.clone()), ..before.clone() };
            ca.rules.check()?;
            if let Some((key, certificates)) = key.zip(change.certificates) {
                ca = with_chain(ca, &key.ca_pem(&before)?, certificates, tx.now)?;
                // A CRL counts only for the certificates that name its issuer.
                ensure!(ca.subject == before.subject, "the new certificate must keep the subject {}", before.subject);
            }
            if ca != before {
                tx.store.put_ca(&ca)?;
                tx.log(AuditEntry::new(Action::CaSet, &ca.subject, None, json!(before.report()), json!(ca.report())))?;
            }
            // No lifetime counts as the shortest, since a certificate then ends with its pass.
            if ca.rules.lifetime < before.rules.lifetime {
                tx.revoke_certificates_of(&tx.store.devices_with_credentials()?)?;
            } else if (&ca.rules.models, ca.rules.conditions) != (&before.rules.models, before.rules.conditions) {
                for id in tx.store.devices_with_credentials()? {
                    tx.doubt_certificates(id, None);
                }
            }
            Ok(ca.report())
        });
        Ok(changed?.0)
    }

    /// Its certificates stay on record as revoked, since an intermediate may be taken in again.
    pub(crate) fn remove_ca(&mut self, mode: Mode) -> Result<CaReport> {
        let removed = self.change_as(self.actor(), mode, |tx| {
            let report = require_ca(tx.store)?.report();
            tx.store.unset(Setting::Ca)?;
            tx.revoke_certificates_of(&tx.store.devices_with_credentials()?)?;
            tx.log(AuditEntry::new(Action::CaRemove, &report.subject, None, json!(report), Value::Null))?;
            Ok(report)
        });
        Ok(removed?.0)
    }

    pub(crate) fn ca(&mut self) -> Result<CaReport> {
        Ok(self.read(require_ca)?.report())
    }

    /// The authority's certificate and any above it.
    pub(crate) fn ca_chain_pem(&mut self) -> Result<String> {
        self.read(require_ca)?.chain.iter().map(|der| to_pem_blocks("CERTIFICATE", &der.0)).collect()
    }
}
