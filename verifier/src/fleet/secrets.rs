//! What an operator does with secrets.

use anyhow::{Result, ensure};
use avow_host::config::Named;
use avow_host::text::check_name;
use avow_proto::binding::request::{PLAIN_NAME_RULE, is_plain_name};
use serde::Serialize;
use serde_json::{Value, json};

use super::{Gateway, Mode, NotFound, SecretBytes, find_device};
use crate::model::{
    Action, AuditEntry, Conditions, Denial, Enrolment, IssuedCertificate, LARGEST_SECRET, Labels, Recipient, Scope,
    Secret, SecretReport, State,
};
use crate::store::Transaction;

/// A scope, as a command or a request gives it.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct NamedScope {
    pub(crate) device: Option<String>,
    pub(crate) model: Option<String>,
    pub(crate) labels: Labels,
}

pub(crate) struct NewSecret {
    pub(crate) name: String,
    pub(crate) scope: NamedScope,
    pub(crate) conditions: Conditions,
    /// With None, each device gets a value of its own.
    pub(crate) value: Option<SecretBytes>,
    /// Whether it may take the place of a grant with the same name and scope.
    pub(crate) replace: bool,
}

/// What a device would get if it asked now, with evidence like its last.
#[derive(Serialize, utoipa::ToSchema)]
pub(crate) struct CredentialsReport {
    pub(crate) device: String,
    /// Those with a grant that is for this device.
    pub(crate) secrets: Vec<SecretOutlook>,
    /// Why it would get no certificate. Null if it would.
    pub(crate) certificate_refusal: Option<Denial>,
    /// Its certificates that are neither revoked nor expired.
    pub(crate) certificates: Vec<IssuedCertificate>,
}

#[derive(Serialize, utoipa::ToSchema)]
pub(crate) struct SecretOutlook {
    pub(crate) name: String,
    /// Why it would not get the secret. Null if it would.
    pub(crate) refusal: Option<Denial>,
}

impl NewSecret {
    pub(crate) fn check(&self) -> Result<()> {
        ensure!(is_plain_name(&self.name), "choose another name than {:?}: {PLAIN_NAME_RULE}", self.name);
        let size = self.value.as_ref().map_or(1, |value| value.len());
        ensure!(size > 0, "the value is empty; check where it comes from");
        ensure!(
            size <= LARGEST_SECRET,
            "a secret may have 16 KiB at most; store a key here, and encrypt the rest with it"
        );
        self.scope.check()
    }
}

/// Whoever changes a password must not open it to more devices by the way, or replace each device's disk key.
fn check_replacement(before: &Secret, after: &Secret) -> Result<()> {
    let (old, new) = (before.conditions, after.conditions);
    ensure!(
        old.require_approval <= new.require_approval && old.require_hardware_key <= new.require_hardware_key,
        "this grant {}; ask for that again, or to lift it, remove the grant first",
        Conditions { allow_warning: false, ..old }.phrases().join(" and ")
    );
    ensure!(
        before.is_generated == after.is_generated,
        "a generated value and a stored one cannot replace each other; if you mean that, remove the grant first"
    );
    Ok(())
}

impl NamedScope {
    fn check(&self) -> Result<()> {
        let is_group = self.model.is_some() || !self.labels.is_empty();
        ensure!(is_group != self.device.is_some(), "either name a device, or choose some by model or label");
        self.model.as_ref().map_or(Ok(()), |model| Ok(check_name("model", model)?))
    }

    /// Returns the name of its device, too.
    fn resolve(&self, store: &Transaction<'_>) -> Result<(Scope, Option<String>)> {
        self.check()?;
        let found = self.device.as_ref().map(|device| find_device(store, device)).transpose()?;
        let (device, name) = found.map(|(id, device)| (id, device.name)).unzip();
        Ok((Scope { device, model: self.model.clone(), labels: self.labels.clone() }, name))
    }
}

fn described(report: &SecretReport) -> Value {
    let mut described = json!(report);
    if let Some(fields) = described.as_object_mut() {
        fields.retain(|field, _| field != "name" && field != "created");
    }
    described
}

fn grants_by_name(view: &Transaction<'_>) -> Result<Vec<Vec<Secret>>> {
    let grants: Vec<_> = view.secrets()?.into_iter().map(|(grant, _)| grant).collect();
    Ok(grants.chunk_by(|one, other| one.name == other.name).map(Vec::from).collect())
}

pub(super) fn no_secret(what: String) -> NotFound {
    NotFound { what, hint: "`avow-verifier secret list`" }
}

impl Gateway {
    pub(crate) fn add_secret(&mut self, new: NewSecret, mode: Mode) -> Result<SecretReport> {
        new.check()?;
        let NewSecret { name, scope, conditions, value, replace } = new;
        self.read(|view| scope.resolve(view))?;
        let key = self.data_key_or(rand::random(), mode)?;
        let added = self.change_as(self.actor(), mode, |tx| {
            key.ensure_current(tx.store)?;
            let (scope, device) = scope.resolve(tx.store)?;
            let before = tx.store.secrets_named(&name, scope.device)?.into_iter().find(|grant| grant.scope == scope);
            ensure!(
                before.is_none() || replace,
                "{name} is granted to these devices already; to change its value or its conditions, ask to replace it (--replace)"
            );
            let secret = Secret { name: name.clone(), scope, conditions, is_generated: value.is_none(), created: tx.now };
            before.as_ref().map(|before| check_replacement(before, &secret)).transpose()?;
            let sealed = value.as_ref().map(|value| key.seal(&secret.associated_data(), value)).transpose()?;
            tx.store.put_secret(&secret, sealed.as_deref())?;
            let (action, report) =
                (if before.is_some() { Action::SecretReplace } else { Action::SecretAdd }, secret.report(device));
            tx.log(AuditEntry::new(action, &name, report.model.as_deref(), Value::Null, described(&report)))?;
            Ok(report)
        });
        Ok(added?.0)
    }

    pub(crate) fn secrets(&mut self) -> Result<Vec<SecretReport>> {
        Ok(self.read(|view| view.secrets())?.into_iter().map(|(secret, device)| secret.report(device)).collect())
    }

    /// Removes the grant with this scope. With an empty scope, the name must have only one, unless `all` is set.
    pub(crate) fn remove_secret(
        &mut self,
        name: &str,
        scope: &NamedScope,
        all: bool,
        mode: Mode,
    ) -> Result<Vec<SecretReport>> {
        let removed = self.change_as(self.actor(), mode, |tx| {
            let mut grants = tx.store.secrets()?;
            grants.retain(|(grant, _)| grant.name == name);
            ensure!(!grants.is_empty(), no_secret(format!("there is no secret {name:?}")));
            if *scope != NamedScope::default() {
                let (scope, _) = scope.resolve(tx.store)?;
                grants.retain(|(grant, _)| grant.scope == scope);
                ensure!(!grants.is_empty(), no_secret(format!("{name} has no grant for exactly these devices")));
            }
            ensure!(
                all || grants.len() == 1,
                "{name} has {} grants; choose one by its --model, --label or --device, or give --all",
                grants.len()
            );
            let mut removed = Vec::new();
            for (grant, device) in grants {
                tx.store.delete_secret(&grant)?;
                let report = grant.report(device);
                let model = report.model.as_deref();
                tx.log(AuditEntry::new(Action::SecretRemove, name, model, described(&report), Value::Null))?;
                removed.push(report);
            }
            Ok(removed)
        });
        Ok(removed?.0)
    }

    /// What would surprise an operator who has just made a grant for these scopes.
    pub(crate) fn grant_warnings(&mut self, scopes: &[NamedScope]) -> Result<Vec<String>> {
        let (devices, mut warnings) = (self.read(|view| view.devices())?, Vec::new());
        for NamedScope { device, model, labels } in scopes {
            let is_chosen = |one: &&Enrolment| {
                device.as_ref().is_none_or(|name| *name == one.name) && one.is_in_group(model, labels)
            };
            let chosen: Vec<_> = devices.iter().filter(is_chosen).collect();
            let mut unsafe_ones = chosen.iter().filter(|one| !one.refuses_bound_challenges);
            if chosen.is_empty() {
                let chosen_by = [model.as_deref().unwrap_or_default(), labels.as_str()].join(" ");
                warnings.push(format!("No enrolled device matches {} yet.", chosen_by.trim()));
            } else if let Some(first) = unsafe_ones.next() {
                let others = Some(unsafe_ones.count()).filter(|count| *count > 0);
                warnings.push(format!(
                    "{}{} will be refused, since others may be able to ask in its name. If it runs Avow 0.2 or later, \
                     they cannot; say so with `device set --refuses-bound-challenges`.",
                    first.name,
                    others.map(|count| format!(", like {count} more,")).unwrap_or_default()
                ));
            }
        }
        Ok(warnings)
    }

    /// What a device gets by its enrolment, once it is trusted. A record's model and key holder are the device's word.
    pub(crate) fn remark_on_grants(&mut self, device: &str) -> Result<Option<String>> {
        let now = self.now();
        self.read(|view| {
            let (id, device) = find_device(view, device)?;
            let (recipient, mut granted) = (Recipient { id, device: &device, state: State::Trusted, now }, Vec::new());
            for grants in grants_by_name(view)? {
                granted.extend(recipient.secret_among(&grants).ok().map(|grant| format!("the secret {}", grant.name)));
            }
            if recipient.may_hold_certificate(view.ca()?.map(|ca| ca.rules).as_ref()).is_ok() {
                granted.push("a certificate".into());
            }
            let (model, holder) = (device.model.as_deref().unwrap_or("none"), device.key_holder.0.label());
            let listed = Some(granted.join(", ")).filter(|listed| !listed.is_empty());
            Ok(listed.map(|listed| format!("With model {model} and key holder {holder}, it can get {listed}.")))
        })
    }

    pub(crate) fn credentials_of(&mut self, device: &str) -> Result<CredentialsReport> {
        let (state, now) = (self.standing_with_evidence(device)?.0.state, self.now());
        let without_key = self.data_key().is_err().then_some(Denial::Unavailable);
        self.read(|view| {
            let (id, device) = find_device(view, device)?;
            let recipient = Recipient { id, device: &device, state, now };
            let mut secrets = Vec::new();
            for grants in &grants_by_name(view)? {
                if grants.iter().any(|grant| recipient.is_in(&grant.scope)) {
                    secrets.push(SecretOutlook {
                        name: grants[0].name.clone(),
                        refusal: recipient.secret_among(grants).err().or(without_key),
                    });
                }
            }
            let record = view.credential_records(&[id])?.remove(&id).unwrap_or_default();
            let ca = view.ca()?;
            let refusal = recipient.may_hold_certificate(ca.as_ref().map(|ca| &ca.rules)).err();
            let has_expired = ca.is_some_and(|ca| ca.until <= now);
            Ok(CredentialsReport {
                secrets,
                certificate_refusal: refusal.or(without_key).or(has_expired.then_some(Denial::Unavailable)),
                certificates: record.unexpired(now).cloned().collect(),
                device: device.name.clone(),
            })
        })
    }
}
