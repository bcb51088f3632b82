//! Revokes a device's certificates in the transaction in which it loses its claim to them.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use avow_appraisal::time::Time;

use super::StateTransaction;
use crate::model::{CredentialRecord, DeviceId, Recipient, State};
use crate::store::Transaction;

/// A CRL lists a certificate for this long after its end, for a relying party whose clock is behind.
pub(super) const LISTED_AFTER_END: Duration = Duration::from_secs(300);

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
