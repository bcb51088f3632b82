//! Certificate authorities, and what they say of a device's certificate.

use std::cell::OnceCell;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use avow_appraisal::attester::CertificateStatus;
use avow_appraisal::time::Time;
use avow_host::binary::Hex;
use avow_host::config::ByName;
use avow_host::record::KeyHolder;
use avow_host::text::check_name;
use avow_proto::binding::request::is_valid_name;
use serde_json::{Value, json};

use super::{Gateway, Mode, NotFound, StateTransaction, SubmodulePath};
use crate::formats::x509::{ChainError, Crl, Issuance, Trust};
use crate::model::{
    Action, AuditEntry, Authority, AuthorityReport, Effect, Enrolment, FactoryCertificate, LabelChanges, Labels, Terms,
};

/// What to add to an authority. None leaves a setting as it is.
#[derive(Default)]
pub(crate) struct AuthorityChange {
    /// Only for a new authority. Such a change may be repeated, but alters none that is there, since a reused name would
    /// widen that one.
    pub(crate) model: Option<String>,
    /// These two are in DER.
    pub(crate) certificates: Vec<Vec<u8>>,
    pub(crate) crls: Vec<Vec<u8>>,
    /// These replace the ones that are listed.
    pub(crate) serials: Option<Vec<String>>,
    pub(crate) is_own: Option<bool>,
    pub(crate) labels: LabelChanges,
    pub(crate) key_holder: Option<KeyHolder>,
    /// `Some(None)` goes back to the verifier's interval.
    pub(crate) every: Option<Option<Duration>>,
    pub(crate) refuses_bound_challenges: Option<bool>,
}

impl AuthorityChange {
    fn apply(self, name: &str, before: Option<Authority>) -> Result<Authority> {
        let mut authority = match (before, &self.model) {
            (Some(before), model) => {
                let own = &before.terms.model;
                ensure!(
                    model.as_ref().is_none_or(|model| model == own),
                    "{name} is for the model {own}; choose another name"
                );
                before
            }
            (None, Some(model)) => Authority::new(name, Terms::new(model.clone(), Labels::default(), None, None)?),
            (None, None) => bail!(missing(name)),
        };
        for der in self.certificates.into_iter().map(Hex) {
            if !authority.certificates.contains(&der) {
                authority.certificates.push(der);
            }
        }
        ensure!(!authority.certificates.is_empty(), "an authority needs its certificate; give it with --ca");
        let trust = Trust::new(&authority)?;
        let crls = self.crls.iter().map(|der| Crl::verify(der, &trust.all)).collect::<Result<Vec<_>>>()?;
        // Lists are merged, so neither an old one nor a partial one can lift a revocation.
        for Crl { issuer, next_update, serials } in crls {
            let known = authority.crls.entry(issuer).or_default();
            known.serials.extend(serials);
            known.next_update = known.next_update.max(next_update);
        }
        if let Some(serials) = self.serials {
            authority.serials = serials.into_iter().collect();
        }
        let terms = &mut authority.terms;
        terms.labels = terms.labels.changed_by(&self.labels)?;
        terms.key_holder = self.key_holder.map_or(terms.key_holder, ByName);
        terms.every = self.every.map_or(terms.every, |every| every.map(|every| every.as_millis() as u64));
        authority.is_own = self.is_own.unwrap_or(authority.is_own);
        authority.refuses_bound_challenges =
            self.refuses_bound_challenges.unwrap_or(authority.refuses_bound_challenges);
        Ok(authority)
    }
}

pub(super) fn missing(name: &str) -> NotFound {
    NotFound { what: format!("there is no authority {name:?}"), hint: "`avow-verifier authority list`" }
}

/// All authorities, ready for judging certificates.
pub(crate) struct Authorities<'a> {
    all: Vec<Trust<'a>>,
    /// These cost signature checks, which a stranger's request must not.
    issuances: OnceCell<Vec<Issuance>>,
}

impl<'a> Authorities<'a> {
    pub(crate) fn new(all: &'a [Authority]) -> Result<Self> {
        Ok(Self { all: all.iter().map(Trust::new).collect::<Result<_>>()?, issuances: OnceCell::new() })
    }

    /// The certificate as each authority that vouches for it sees it. Its status is left to [`Self::status_of`].
    pub(crate) fn validate(
        &self,
        leaf: &[u8],
        others: &[Vec<u8>],
        now: Time,
    ) -> Result<Vec<FactoryCertificate>, ChainError> {
        let (mut valid, mut failure) = (Vec::new(), ChainError::Foreign);
        for trust in &self.all {
            match trust.validate(leaf, others, now) {
                Ok(certificate) => valid.push(certificate),
                Err(ChainError::Foreign) => {}
                Err(error) => failure = error,
            }
        }
        if valid.is_empty() { Err(failure) } else { Ok(valid) }
    }

    /// The authority that the certificate was validated by, if that is still there.
    pub(crate) fn of(&self, certificate: &FactoryCertificate) -> Option<&'a Authority> {
        let is_own = |trust: &&Trust<'_>| trust.authority.name == certificate.authority && trust.is_above(certificate);
        self.all.iter().find(is_own).map(|trust| trust.authority)
    }

    /// Whether any authority's CRL lists the certificate, or one above it.
    fn is_on_a_crl(&self, certificate: &FactoryCertificate) -> bool {
        let issuances = self.issuances.get_or_init(|| Issuance::all_among(&self.all));
        let (mut path, mut next) = ([&certificate.path[..], &certificate.earlier].concat(), 0);
        while let Some((issuer, serial)) = path.get(next).cloned() {
            if self.all.iter().any(|trust| trust.authority.revokes(&issuer, &serial)) {
                return true;
            }
            for above in issuances.iter().filter(|one| one.subject == issuer) {
                let entry = (above.issuer.clone(), above.serial.clone());
                if !path.contains(&entry) {
                    path.push(entry);
                }
            }
            next += 1;
        }
        false
    }

    /// A revocation stays, even when the authority that had the CRL is removed.
    pub(super) fn status_of(&self, certificate: &FactoryCertificate) -> CertificateStatus {
        if certificate.status == CertificateStatus::Revoked || self.is_on_a_crl(certificate) {
            CertificateStatus::Revoked
        } else if self.of(certificate).is_none() {
            CertificateStatus::AuthorityRemoved
        } else {
            CertificateStatus::ValidUntil(certificate.until)
        }
    }

    /// Fails unless the device's certificate counts now, if it has one.
    pub(super) fn require_valid(&self, device: &Enrolment, now: Time) -> Result<()> {
        match device.certificate.as_ref().and_then(|certificate| self.status_of(certificate).failure(now)) {
            Some(reason) => bail!("{}: {}", device.name, reason.message()),
            None => Ok(()),
        }
    }
}

/// Makes a name of a certificate's common name, or else of its serial number.
pub(crate) fn name_for(certificate: &FactoryCertificate) -> String {
    let words = certificate
        .common_name
        .iter()
        .flat_map(|name| name.split(|c: char| !c.is_ascii_alphanumeric() && !"-_.".contains(c)));
    let name = words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join("-");
    if is_valid_name(&name) { name } else { name_by_serial(certificate) }
}

pub(super) fn name_by_serial(certificate: &FactoryCertificate) -> String {
    format!("serial-{}", certificate.serial())
}

impl Gateway {
    /// Adds an authority, or adds to the one of this name. Returns whether it is new, too.
    pub(crate) fn put_authority(
        &mut self,
        name: &str,
        change: AuthorityChange,
        mode: Mode,
    ) -> Result<((AuthorityReport, bool), Effect)> {
        check_name("authority's name", name)?;
        self.change_in(mode, |tx| {
            let before = tx.store.authorities()?.into_iter().find(|authority| authority.name == name);
            let may_change = before.is_none() || change.model.is_none();
            let after = change.apply(name, before.clone())?;
            if before.as_ref() != Some(&after) {
                ensure!(
                    may_change,
                    "there is an authority {name} already; choose another name, or add to it with `authority set`"
                );
                let action = if before.is_some() { Action::AuthoritySet } else { Action::AuthorityAdd };
                let described = before.as_ref().map_or(Value::Null, |before| json!(before.report()));
                tx.log(AuditEntry::new(action, name, Some(&after.terms.model), described, json!(after.report())))?;
                tx.store.put_authority(&after)?;
                tx.review_certificates()?;
            }
            Ok((after.report(), before.is_none()))
        })
    }

    pub(crate) fn remove_authority(&mut self, name: &str, mode: Mode) -> Result<Effect> {
        let removed = self.change_in(mode, |tx| {
            let found = tx.store.authorities()?.into_iter().find(|authority| authority.name == name);
            let authority = found.with_context(|| missing(name))?;
            let described = json!(authority.report());
            tx.log(AuditEntry::new(
                Action::AuthorityRemove,
                name,
                Some(&authority.terms.model),
                described,
                Value::Null,
            ))?;
            tx.store.delete_authority(name)?;
            tx.store.delete_waiting_of(&authority.source())?;
            tx.review_certificates()
        });
        Ok(removed?.1)
    }

    pub(crate) fn authorities(&mut self) -> Result<Vec<AuthorityReport>> {
        Ok(self.read(|view| view.authorities())?.iter().map(Authority::report).collect())
    }
}

/// What is kept of the enrolled device's certificate once `shown` has renewed it. None if it has not.
pub(super) fn renewal(enrolled: &Enrolment, shown: &Enrolment) -> Option<FactoryCertificate> {
    enrolled.certificate.as_ref().filter(|_| enrolled.key == shown.key)?.renewed_by(shown.certificate.as_ref()?)
}

impl StateTransaction<'_> {
    /// Takes over the valid certificate of `shown`, if that renews the device's.
    pub(super) fn renew_certificate(&mut self, target: &mut SubmodulePath, shown: &Enrolment) -> Result<()> {
        if let Some(renewed) = renewal(&target.root, shown) {
            self.amend_part(target, Action::DeviceSet, |device| {
                device.certificate = Some(renewed.into());
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Follows a change to the authorities.
    fn review_certificates(&mut self) -> Result<()> {
        let stored = self.store.authorities()?;
        let authorities = Authorities::new(&stored)?;
        let is_outdated = |device: &Enrolment| {
            device.certificate.as_ref().is_some_and(|own| own.status != authorities.status_of(own))
        };
        for id in self.store.newcomers_enrolled(is_outdated)? {
            let mut device = SubmodulePath::of(self.store, id)?.root;
            if let Some(certificate) = &mut device.certificate {
                certificate.status = authorities.status_of(certificate);
            }
            self.store.update_device(id, &device)?;
            self.reappraise(id)?;
        }
        Ok(())
    }
}
