//! Certificate authorities, and the devices that they vouch for.

use std::cell::OnceCell;
use std::collections::HashSet;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use avow_appraisal::attester::CertificateStatus;
use avow_appraisal::time::Time;
use avow_host::binary::Hex;
use avow_host::config::{AcceptedProfile, ByName};
use avow_host::key::Key;
use avow_host::record::KeyHolder;
use avow_host::text::check_name;
use avow_proto::binding::request::is_valid_name;
use serde::Serialize;
use serde_json::{Value, json};

use super::device_actions::MOST_AT_ONCE;
use super::devices::may_pass_for_another;
use super::{Gateway, Mode, NotFound, StateTransaction, SubmodulePath};
use crate::formats::x509::{Certificate, ChainError, Crl, Issuance, Trust};
use crate::model::{
    Action, AuditEntry, Authority, AuthorityReport, DeviceId, Effect, Enrolment, FactoryCertificate, LabelChanges,
    Labels, Terms, key_digest,
};
use crate::store::Transaction;

/// What to add to an authority. None leaves a setting as it is.
#[derive(Default)]
pub(crate) struct AuthorityChange {
    /// If so, it may be repeated but changes no authority that is there, since a reused name would widen that one.
    pub(crate) is_for_new: bool,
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
        Trust::new(&authority)?;
        let issuers =
            authority.certificates.iter().map(|der| Certificate::parse(&der.0)).collect::<Result<Vec<_>>>()?;
        // Lists are merged, so neither an old one nor a partial one can lift a revocation.
        for der in &self.crls {
            let Crl { issuer, next_update, serials } = Crl::verify(der, &issuers)?;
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

fn missing(name: &str) -> NotFound {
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

fn name_by_serial(certificate: &FactoryCertificate) -> String {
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
            let may_change = before.is_none() || !change.is_for_new;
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

    /// Enrols the device of each certificate, or none if a chain is bad. Each comes with where it was found.
    pub(crate) fn import_certificates(
        &mut self,
        found: &[(String, Vec<u8>)],
        authority: Option<&str>,
        labels: &Labels,
    ) -> Result<Imported> {
        let now = self.now();
        let ImportPlan { devices, renewals, total } =
            self.read(|view| plan_import(view, found, authority, labels, now))?;
        for (turn, devices) in devices.chunks(MOST_AT_ONCE).enumerate() {
            let enrolled = self.change(|tx| {
                let stored = tx.store.authorities()?;
                let authorities = Authorities::new(&stored)?;
                devices.iter().try_for_each(|device| {
                    authorities.require_valid(device, tx.now)?;
                    tx.store.delete_newcomer(key_digest(&device.key))?;
                    tx.enrol(device).map(drop)
                })
            });
            enrolled
                .with_context(|| format!("{} devices are enrolled, and the others are not", turn * MOST_AT_ONCE))?;
        }
        for renewals in renewals.chunks(MOST_AT_ONCE) {
            self.change(|tx| {
                let stored = tx.store.authorities()?;
                let authorities = Authorities::new(&stored)?;
                for (id, renewed) in renewals {
                    authorities.require_valid(renewed, tx.now)?;
                    tx.renew_certificate(&mut SubmodulePath::of(tx.store, *id)?, renewed)?;
                }
                Ok(())
            })?;
        }
        Ok(Imported {
            added: devices.len(),
            renewed: renewals.len(),
            unchanged: total - devices.len() - renewals.len(),
        })
    }
}

/// Counts of devices.
#[derive(Serialize)]
pub(crate) struct Imported {
    pub(crate) added: usize,
    pub(crate) renewed: usize,
    pub(crate) unchanged: usize,
}

struct ImportPlan {
    /// Those that are not enrolled yet.
    devices: Vec<Enrolment>,
    /// Those that are, and now have a certificate that lasts longer.
    renewals: Vec<(DeviceId, Enrolment)>,
    total: usize,
}

fn plan_import(
    view: &Transaction<'_>,
    found: &[(String, Vec<u8>)],
    wanted: Option<&str>,
    labels: &Labels,
    now: Time,
) -> Result<ImportPlan> {
    const MOST_PROBLEMS: usize = 10;
    let stored = view.authorities()?;
    ensure!(!stored.is_empty(), "there is no authority to check these certificates by; name one with `authority add`");
    if let Some(name) = wanted {
        ensure!(stored.iter().any(|authority| authority.name == name), missing(name));
    }
    let (mut leaves, mut others) = (Vec::new(), Vec::new());
    for (place, der) in found {
        let certificate = Certificate::parse(der).with_context(|| place.clone())?;
        if !certificate.is_authority {
            leaves.push((place, certificate));
        } else if !others.contains(der) {
            others.push(der.clone());
        }
    }
    ensure!(
        !leaves.is_empty(),
        "there are only authorities' certificates, and no device's; for those, use `authority add`"
    );
    let authorities = Authorities::new(&stored)?;
    let (mut devices, mut problems, mut keys, mut names) = (Vec::new(), Vec::new(), HashSet::new(), HashSet::new());
    let mut renewals = Vec::new();
    // Of two certificates for one key, the one that lasts longer counts.
    leaves.sort_by_key(|(_, leaf)| std::cmp::Reverse(leaf.not_after));
    let mut seen = HashSet::new();
    leaves.retain(|(_, leaf)| seen.insert(leaf.key));
    for (place, leaf) in leaves {
        let mut device = match certified_device(&authorities, &leaf, &others, wanted, now) {
            Ok(device) => device,
            Err(error) => {
                problems.push(format!("{place} ({}): {error:#}", leaf.subject()));
                continue;
            }
        };
        let digest = key_digest(&device.key);
        if !keys.insert(digest) {
            continue;
        }
        if let Some(holder) = view.key_holders(digest, None)?.first() {
            if renewal(&SubmodulePath::of(view, holder.device)?.root, &device).is_some() {
                renewals.push((holder.device, device));
            }
            continue;
        }
        if view.is_key_replaced(digest)? {
            continue;
        }
        device.labels = device.labels.changed_by(&labels.to_changes())?;
        // Some vendors give every chip the same common name.
        if let Some(certificate) = &device.certificate
            && (names.contains(&device.name) || may_pass_for_another(view, &device)?)
        {
            device.name = name_by_serial(certificate);
        }
        if !names.insert(device.name.clone()) || may_pass_for_another(view, &device)? {
            problems.push(format!("{place}: another device has the name {} or its instance ID", device.name));
        }
        devices.push(device);
    }
    let count = problems.len();
    problems.truncate(MOST_PROBLEMS);
    ensure!(count == 0, "no device was enrolled, since {count} cannot be:\n  {}", problems.join("\n  "));
    Ok(ImportPlan { devices, renewals, total: keys.len() })
}

fn certified_device(
    authorities: &Authorities<'_>,
    leaf: &Certificate<'_>,
    others: &[Vec<u8>],
    wanted: Option<&str>,
    now: Time,
) -> Result<Enrolment> {
    let mut valid = authorities.validate(leaf.der, others, now)?;
    valid.retain(|certificate| wanted.is_none_or(|name| name == certificate.authority));
    ensure!(valid.len() <= 1, "several authorities fit it; choose one with --authority");
    let certificate = valid.pop().ok_or(ChainError::Foreign)?;
    let authority = authorities.of(&certificate).ok_or(ChainError::Foreign)?;
    let key = Key::parse(leaf.key, None)?;
    let mut device = Enrolment::new(Some(name_for(&certificate)), Hex(key.instance_id()?.into()), &key);
    authority.terms.apply(&mut device);
    device.set_profile(AcceptedProfile::AnyPsa);
    device.refuses_bound_challenges = authority.refuses_bound_challenges;
    device.certificate = Some(FactoryCertificate { is_id_assumed: true, ..certificate }.into());
    authorities.require_valid(&device, now).map(|()| device)
}

fn renewal(enrolled: &Enrolment, shown: &Enrolment) -> Option<FactoryCertificate> {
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
