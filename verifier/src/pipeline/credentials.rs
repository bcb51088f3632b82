//! Gives a device the secret, the certificate or the result that its bound request asks for.
//!
//! The request's token has been accepted, and its verdict is stored. The enrolment, the state and the grants are read
//! once more in a writer's turn, so whatever was committed before the answer counts. Nothing leaves before that
//! transaction is on disk.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use avow_appraisal::Reason;
use avow_appraisal::reason::code_list;
use avow_appraisal::time::Time;
use avow_host::binary::Hex;
use avow_proto::binding::answer::Answer;
use avow_proto::binding::request::{BoundChallenge, Point, Purpose};
use avow_proto::binding::seal::seal;
use avow_proto::cose::{Algorithm, PublicKey};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use super::admit::unknown_device;
use super::issuer::in_millis;
use super::{Accepted, Issuer, Outcome, ResultFormat};
use crate::fleet::{DataKey, Gateway, SecretBytes, StateTransaction, serial_from};
use crate::formats::x509::{CaKey, Leaf};
use crate::model::{
    Action, Actor, AuditEntry, Ca, CredentialRecord, Denial, DeviceId, IssuedCertificate, Recipient, State,
};

/// A storage key that cannot be had is tried again after this time, since its command may be slow.
const UNLOCK_EVERY: Duration = Duration::from_secs(2);

/// What a bound request says, besides its token.
pub(crate) struct CredentialRequest {
    pub(crate) purpose: Purpose,
    pub(crate) key: Point,
    pub(crate) challenge: BoundChallenge,
    pub(crate) source: IpAddr,
}

pub(crate) struct NotGranted {
    pub(crate) denial: Denial,
    /// What the device is told: a cause, and the codes of its verdict's reasons.
    pub(crate) codes: String,
}

/// What the transaction has allowed.
enum Grant {
    Secret(SecretBytes),
    /// With `is_new` false, the device keeps the one that it has.
    Certificate {
        name: String,
        issued: IssuedCertificate,
        is_new: bool,
        interval: Option<Duration>,
    },
    Result {
        format: ResultFormat,
    },
}

pub(crate) struct CredentialIssuer {
    issuer: Issuer,
    /// It makes serial numbers, and the keys for sealing.
    rng: StdRng,
    data_key: Option<DataKey>,
    unlock_failed_at: Option<Time>,
    /// The authority as the last transaction saw it, and its key.
    ca: Option<(Ca, Option<CaKey>)>,
}

impl CredentialIssuer {
    /// `seed` must be random and secret.
    pub(crate) fn new(issuer: Issuer, seed: [u8; 32]) -> Self {
        Self { issuer, rng: StdRng::from_seed(seed), data_key: None, unlock_failed_at: None, ca: None }
    }

    /// Reads the storage key, unless that is done or nothing needs it. Without it, only results are given.
    pub(crate) fn unlock(&mut self, gateway: &mut Gateway) {
        let now = gateway.now();
        if self.data_key.is_some() || self.unlock_failed_at.is_some_and(|at| (at..at + UNLOCK_EVERY).contains(&now)) {
            return;
        }
        match gateway.data_key() {
            Ok(key) => (self.data_key, self.ca) = (key, None),
            Err(error) => {
                if self.unlock_failed_at.replace(gateway.now()).is_none() {
                    tracing::error!(cause = format!("{error:#}"), "no device gets a secret or a certificate");
                }
            }
        }
    }

    /// Gives a signed answer or a refusal for each request. All are on record together, or after an error none.
    pub(crate) fn serve(
        &mut self,
        gateway: &mut Gateway,
        requests: &[(&Accepted, &CredentialRequest)],
    ) -> Result<Vec<Result<Vec<u8>, NotGranted>>> {
        self.unlock(gateway);
        let decided = gateway.serve_callers(|tx| {
            self.follow_keys(tx)?;
            let ids: Vec<_> = requests.iter().map(|(accepted, _)| accepted.id).collect();
            let (store, mut waiting, mut decided) = (tx.store(), requests.iter(), Vec::new());
            let mut records = store.credential_records(&ids)?;
            store.with_each(&ids, |_| {
                let (accepted, request) = waiting.next().context("a request is missing")?;
                decided.push(self.decide(tx, accepted, request, &mut records)?);
                Ok(())
            })?;
            Ok(decided)
        })?;
        let (now, interval, mut answers) = (gateway.now(), gateway.config().interval(), Vec::new());
        for (decision, (accepted, request)) in decided.into_iter().zip(requests) {
            gateway.metrics().count_credential(&request.purpose, decision.as_ref().err().map(|refused| refused.denial));
            answers.push(match decision {
                Ok(grant) => Ok(self.answer(grant, accepted, request, interval, now)?),
                Err(refused) => Err(refused),
            });
        }
        Ok(answers)
    }

    fn follow_keys(&mut self, tx: &StateTransaction<'_>) -> Result<()> {
        if let Some(key) = &self.data_key
            && !key.is_current(tx.store())?
        {
            (self.data_key, self.ca) = (None, None);
        }
        let stored = tx.store().ca()?;
        if stored.as_ref() == self.ca.as_ref().map(|(known, _)| known) {
            return Ok(());
        }
        self.ca = None;
        if let Some(ca) = stored {
            let key = self.data_key.as_ref().and_then(|key| unless_damaged(key.ca_key(&ca, self.issuer.is_fast)));
            self.ca = Some((ca, key));
        }
        Ok(())
    }

    /// The outer error is the store's.
    fn decide(
        &mut self,
        tx: &mut StateTransaction<'_>,
        accepted: &Accepted,
        request: &CredentialRequest,
        records: &mut BTreeMap<DeviceId, CredentialRecord>,
    ) -> Result<Result<Grant, NotGranted>> {
        let (id, now) = (accepted.id, tx.now());
        let Some(device) = tx.store().device(id)? else {
            return Ok(Err(NotGranted { denial: Denial::Untrusted, codes: code_list(&[unknown_device()]) }));
        };
        let (stored, outcome) = (tx.store().device_state(id)?.status_at(now), accepted.outcome());
        let mut state = accepted.state().worse(stored.state);
        // The request may have waited past the end of its pass, or for so long that the device has another key now.
        if outcome.expires_at <= now || device.key != accepted.device.key {
            state = state.worse(State::Unreachable);
        }
        let reasons =
            if stored.state == state && accepted.state() != state { &stored.reasons } else { &outcome.reasons };
        let (recipient, record) = (Recipient { id, device: &device, state, now }, records.entry(id).or_default());
        let before = record.clone();
        let mut log = AuditLog { tx, recipient, request, reasons };
        let decision = match &request.purpose {
            Purpose::Secret(name) => self.secret(&mut log, name, record)?,
            Purpose::Certificate { present } => {
                let pass_ends = stored.review_at.unwrap_or(Time::NEVER).min(outcome.expires_at);
                self.certificate(&mut log, present.as_deref(), pass_ends, record)?
            }
            // A result states the verdict itself, so it must still be the one on record.
            Purpose::Result { as_jwt } => recipient.check().and_then(|()| match state == accepted.state() {
                true => Ok(Grant::Result { format: if *as_jwt { ResultFormat::Jwt } else { ResultFormat::Cwt } }),
                false => Err(Denial::NoPass),
            }),
            Purpose::Enrol(_) => Err(Denial::NotGranted),
        };
        if *record != before {
            tx.store().put_credential_record(id, record)?;
        }
        Ok(decision.map_err(|denial| {
            let told = if let Purpose::Secret(_) = request.purpose { denial.without_grant() } else { denial };
            let codes = [told.name().to_string(), code_list(reasons)];
            NotGranted { denial, codes: codes.join(", ").trim_end_matches(", ").into() }
        }))
    }

    fn secret(
        &self,
        log: &mut AuditLog<'_, '_>,
        name: &str,
        record: &mut CredentialRecord,
    ) -> Result<Result<Grant, Denial>> {
        let (store, recipient) = (log.tx.store(), log.recipient);
        let grants = store.secrets_named(name, Some(recipient.id))?;
        let grant = recipient.secret_among(&grants);
        let sealed =
            grant.ok().filter(|grant| !grant.is_generated).map(|grant| store.sealed_value(grant)).transpose()?;
        let secret_id = sealed.is_none().then(|| recipient.device.secret_id());
        let value = grant.and_then(|grant| {
            let key = self.data_key.as_ref().ok_or(Denial::Unavailable)?;
            record.count_release(recipient.now)?;
            match &sealed {
                Some(sealed) => unless_damaged(key.open(&grant.associated_data(), sealed)).ok_or(Denial::Unavailable),
                None => Ok(key.generate(name, &recipient.device.secret_id())),
            }
        });
        match value {
            Ok(_) => log.add(Action::SecretGive, name, json!({"secret_id": secret_id})),
            Err(denial) => log.refusal(Action::SecretRefuse, name, denial, record),
        }
        Ok(value.map(Grant::Secret))
    }

    fn certificate(
        &mut self,
        log: &mut AuditLog<'_, '_>,
        present: Option<&[u8]>,
        pass_ends: Time,
        record: &mut CredentialRecord,
    ) -> Result<Result<Grant, Denial>> {
        let Recipient { device, now, .. } = log.recipient;
        let grant = |issued, is_new| Grant::Certificate {
            name: device.name.clone(),
            issued,
            is_new,
            interval: device.own_interval(),
        };
        let mut revoked = Vec::new();
        let mut decide = || {
            log.recipient.may_hold_certificate(self.ca.as_ref().map(|(ca, _)| &ca.rules))?;
            let Some((ca, Some(_))) = self.ca.as_ref().filter(|(ca, _)| now < ca.until) else {
                return Err(Denial::Unavailable);
            };
            let holder = ca.holder_digest(device);
            if let Some(lifetime) = ca.rules.lifetime.filter(|_| record.is_held_by(&holder))
                && let Some(kept) = record.unexpired(now).find(|one| Some(&one.serial.0[..]) == present)
                && kept.until - now <= lifetime
                // Near the authority's own end, a new certificate would last no longer.
                && (kept.until - now >= lifetime / 2 || kept.until == ca.until)
            {
                return Ok(grant(kept.clone(), false));
            }
            // A certificate's times are whole seconds.
            let end = ca.rules.lifetime.map_or(pass_ends, |lifetime| now + lifetime).min(ca.until);
            let until = Some(Time::from_seconds(end.seconds())).filter(|until| now < *until).ok_or(Denial::NoPass)?;
            let issued = IssuedCertificate { serial: Hex(serial_from(self.rng.random()).into()), until };
            revoked = record.add_certificate(issued.clone(), holder, now)?;
            Ok(grant(issued, true))
        };
        let decision = decide();
        log.tx.store().add_revoked(&revoked, now)?;
        let denial = decision.as_ref().err().copied();
        // A device that is refused asks again at each interval.
        if std::mem::replace(&mut record.certificate_denial, denial) != denial
            && let Some(denial) = denial
        {
            log.refusal(Action::CertificateRefuse, &device.name, denial, record);
        }
        Ok(decision)
    }

    fn answer(
        &mut self,
        grant: Grant,
        accepted: &Accepted,
        request: &CredentialRequest,
        usual_interval: Duration,
        now: Time,
    ) -> Result<Vec<u8>> {
        let seconds_until = |end: Time| Some((end - now).as_secs().try_into().unwrap_or(u32::MAX));
        let answer = match grant {
            Grant::Secret(value) => Answer {
                sealed: Some(seal(&request.key, &request.challenge, &value, &mut self.rng)?),
                ..Answer::default()
            },
            Grant::Certificate { name, issued, is_new, interval } => Answer {
                credential: is_new.then(|| self.chain(&name, &issued, &request.key, now)).transpose()?,
                interval: Some(in_millis(interval.unwrap_or(usual_interval))),
                lifetime: seconds_until(issued.until),
                serial: Some(issued.serial.0),
                name: Some(name),
                sealed: None,
            },
            Grant::Result { format } => {
                let holder_key = Some(PublicKey::new(Algorithm::Es256, &request.key)?);
                let outcome = Outcome { holder_key, ..accepted.outcome().clone() };
                let credential = Some(self.issuer.sign(&outcome, format, now)?);
                Answer { credential, lifetime: seconds_until(outcome.expires_at), ..Answer::default() }
            }
        };
        self.issuer.sign_answer(&answer, request.purpose.name(), &request.challenge)
    }

    /// The device's certificate, and those of any intermediates.
    fn chain(&self, name: &str, issued: &IssuedCertificate, key: &Point, now: Time) -> Result<Vec<u8>> {
        let (ca, ca_key) = self.ca.as_ref().context("there is no authority")?;
        let (spiffe_id, crl_url) = (&ca.spiffe_id(name), ca.rules.crl_url.as_deref());
        let leaf = Leaf { serial: &issued.serial.0, name, spiffe_id, key, crl_url, until: issued.until };
        let mut chain = ca_key.as_ref().context("the authority's key is sealed")?.issue(&leaf, now)?;
        chain.extend(ca.chain[..ca.intermediates].iter().flat_map(|der| &der.0));
        Ok(chain)
    }
}

/// One damaged value must not keep all others from their devices.
fn unless_damaged<T>(opened: Result<T>) -> Option<T> {
    opened.inspect_err(|error| tracing::error!("{error:#}")).ok()
}

/// Writes the entries about one request.
struct AuditLog<'a, 'tx> {
    tx: &'a mut StateTransaction<'tx>,
    recipient: Recipient<'a>,
    request: &'a CredentialRequest,
    reasons: &'a [Reason],
}

impl AuditLog<'_, '_> {
    fn add(&mut self, action: Action, subject: &str, mut details: Value) {
        let device = self.recipient.device;
        details["from"] = self.request.source.to_string().into();
        details["reasons"] = Some(code_list(self.reasons)).filter(|codes| !codes.is_empty()).into();
        let mut entry = AuditEntry::new(action, subject, device.model.as_deref(), Value::Null, details);
        entry.devices.extend((action != Action::CertificateRefuse).then(|| device.name.clone()));
        self.tx.log_as(&Actor::named(format!("device:{}", device.name)), entry);
    }

    fn refusal(&mut self, action: Action, subject: &str, denial: Denial, record: &mut CredentialRecord) {
        if let Some(unrecorded) = record.count_refusal(self.recipient.now) {
            let unrecorded = Some(unrecorded).filter(|count| *count > 0);
            self.add(action, subject, json!({"cause": denial, "unrecorded_refusals_before": unrecorded}));
        }
    }
}
