//! Revokes a device's certificates in the transaction in which it loses its claim to them, and signs the CRL.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use avow_appraisal::time::Time;

use super::ca::{no_ca, require_ca};
use super::{Gateway, StateTransaction};
use crate::formats::x509::CaKey;
use crate::model::{Ca, CredentialRecord, DeviceId, Recipient, State};
use crate::store::{RevokedCertificate, Transaction};

/// A CRL lists a certificate for this long after its end, for a relying party whose clock is behind.
const LISTED_AFTER_END: Duration = Duration::from_secs(300);
/// A CRL is good for this long, or for as long as a certificate if that is more. A lapsed one locks out every device.
const CRL_LIFETIME: Duration = Duration::from_secs(86_400);
/// An unchanged CRL is signed again after this time.
const SIGN_AGAIN_AFTER: Duration = Duration::from_secs(600);

/// The devices whose certificates are in doubt, each with the worst state that it has had in this transaction.
pub(super) type CertificatesInDoubt = BTreeMap<DeviceId, State>;

impl StateTransaction<'_> {
    /// Call it when a device's enrolment has changed, or it has got this state.
    pub(super) fn doubt_certificates(&mut self, id: DeviceId, state: Option<State>) {
        let worst = self.in_doubt.entry(id).or_insert(State::Trusted);
        *worst = state.map_or(*worst, |state| state.worse(*worst));
    }

    /// Call it at the end of the transaction.
    pub(super) fn revoke_certificates_in_doubt(&mut self) -> Result<()> {
        let (in_doubt, store, now) = (std::mem::take(&mut self.in_doubt), self.store, self.now);
        let Some(ca) = (if in_doubt.is_empty() { None } else { store.ca()? }) else { return Ok(()) };
        for ids in in_doubt.keys().copied().collect::<Vec<_>>().chunks(4096) {
            let mut records = store.credential_records(ids)?;
            records.retain(|_, record| record.has_certificates());
            store.with_each(&records.keys().copied().collect::<Vec<_>>(), |id| {
                let Some((device, record)) = store.device(id)?.zip(records.remove(&id)) else { return Ok(()) };
                let state = store.device_state(id)?.status_at(now).state.worse(in_doubt[&id]);
                let may_hold = Recipient { id, device: &device, state, now }.may_hold_certificate(Some(&ca.rules));
                if may_hold.is_err() || !record.is_held_by(&ca.holder_digest(&device)) {
                    revoke_all(store, id, record, now)?;
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Call it before a device is deleted, too, since that takes its record with it.
    pub(super) fn revoke_certificates_of(&self, ids: &[DeviceId]) -> Result<()> {
        for (id, record) in self.store.credential_records(ids)? {
            revoke_all(self.store, id, record, self.now)?;
        }
        Ok(())
    }
}

fn revoke_all(store: &Transaction<'_>, id: DeviceId, mut record: CredentialRecord, now: Time) -> Result<()> {
    let mut certificates = record.take_certificates();
    certificates.retain(|certificate| now <= certificate.until + LISTED_AFTER_END);
    store.add_revoked(&certificates, now)?;
    store.put_credential_record(id, &record)
}

/// What a CRL lists now, by serial number.
fn revoked_at(view: &Transaction<'_>, ca: &Ca, now: Time) -> Result<Vec<RevokedCertificate>> {
    let mut revoked = view.revoked_certificates(now.back(LISTED_AFTER_END))?;
    // A pass runs out with nothing written while the verifier is stopped or overloaded.
    if ca.rules.lifetime.is_some() {
        let ends: BTreeMap<_, _> = view.passes_ending_by(now, now)?.into_iter().collect();
        for (id, record) in view.credential_records(&ends.keys().copied().collect::<Vec<_>>())? {
            let at = ends[&id].expires_at.min(now);
            revoked.extend(record.unexpired(now).map(|one| RevokedCertificate { serial: one.serial.0.clone(), at }));
        }
    }
    revoked.sort_unstable_by(|one, other| one.serial.cmp(&other.serial));
    Ok(revoked)
}

/// Signs a CRL only when it has changed, so that a relying party can tell by its bytes.
#[derive(Default)]
pub(crate) struct CrlSigner {
    key: Option<(Ca, CaKey)>,
    last: Option<SignedCrl>,
}

struct SignedCrl {
    revoked: Vec<RevokedCertificate>,
    at: Time,
    der: Vec<u8>,
}

impl CrlSigner {
    /// The CRL in DER.
    pub(crate) fn current(&mut self, gateway: &mut Gateway) -> Result<&[u8]> {
        gateway.ensure_in_service()?;
        if let Some(cause) = gateway.fault_markers().explain() {
            bail!("a CRL might miss a device now, since {cause}");
        }
        let now = gateway.now();
        let (ca, revoked) = gateway.read(|view| {
            let ca = require_ca(view)?;
            revoked_at(view, &ca, now).map(|revoked| (ca, revoked))
        })?;
        let (ca, key) = match self.key.take().filter(|(known, _)| *known == ca) {
            Some(known) => self.key.insert(known),
            None => {
                let key = gateway.data_key()?.with_context(no_ca)?.ca_key(&ca, true)?;
                self.last = None;
                self.key.insert((ca, key))
            }
        };
        let is_current =
            |last: &SignedCrl| last.revoked == revoked && (last.at..last.at + SIGN_AGAIN_AFTER).contains(&now);
        let crl = match self.last.take().filter(is_current) {
            Some(last) => last,
            None => {
                let next_update = now + ca.rules.lifetime.unwrap_or_default().max(CRL_LIFETIME);
                SignedCrl { der: key.crl(&revoked, now, next_update)?, revoked, at: now }
            }
        };
        Ok(&self.last.insert(crl).der)
    }
}
