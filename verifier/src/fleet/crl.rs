//! Signs the list of revoked certificates.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use avow_appraisal::nonce::NonceKey;
use avow_appraisal::time::Time;

use super::ca::{no_ca, require_ca};
use super::revocation::LISTED_AFTER_END;
use super::{Gateway, load_appraiser};
use crate::formats::x509::CaKey;
use crate::model::{Ca, DeviceId, Recipient};
use crate::state::AppraisalContext;
use crate::store::{RevokedCertificate, Transaction};

/// A CRL is good for this long, or for as long as a certificate if that is more. A lapsed one locks out every device.
const CRL_LIFETIME: Duration = Duration::from_secs(86_400);
/// An unchanged CRL is signed again after this time.
const SIGN_AGAIN_AFTER: Duration = Duration::from_secs(600);

/// What a CRL lists now, by serial number.
fn revoked_at(view: &Transaction<'_>, ca: &Ca, nonce_key: &NonceKey, now: Time) -> Result<Vec<RevokedCertificate>> {
    let mut revoked = view.revoked_certificates(now.back(LISTED_AFTER_END))?;
    // While the verifier is stopped or overloaded, a date or a pass runs out with nothing written.
    let mut ends = ended_by_date(view, ca, nonce_key, now)?;
    if ca.rules.lifetime.is_some() {
        ends.extend(view.passes_ending_by(now, now)?.into_iter().map(|(id, pass)| (id, pass.expires_at.min(now))));
    }
    for (id, record) in view.credential_records(&ends.keys().copied().collect::<Vec<_>>())? {
        let at = ends[&id];
        revoked.extend(record.unexpired(now).map(|one| RevokedCertificate { serial: one.serial.0.clone(), at }));
    }
    revoked.sort_unstable_by(|one, other| one.serial.cmp(&other.serial));
    Ok(revoked)
}

/// The devices that may no longer hold their certificates since a date has passed, such as a release's last day.
fn ended_by_date(view: &Transaction<'_>, ca: &Ca, nonce_key: &NonceKey, now: Time) -> Result<BTreeMap<DeviceId, Time>> {
    let (mut ends, mut holders) = (BTreeMap::new(), view.credential_records(&view.due_for_review(now)?)?);
    holders.retain(|_, record| record.unexpired(now).next().is_some());
    if holders.is_empty() {
        return Ok(ends);
    }
    let appraiser = &load_appraiser(view)?;
    view.with_each(&holders.keys().copied().collect::<Vec<_>>(), |id| {
        let Some(device) = &view.device(id)? else { return Ok(()) };
        let stored = view.device_state(id)?;
        let date = stored.review_at.unwrap_or(now);
        let present = stored.preview(AppraisalContext { device, appraiser, nonce_key }, view.evidence(id)?, now);
        let recipient = Recipient { id, device, state: present.status_at(now).state, now };
        if recipient.may_hold_certificate(Some(&ca.rules)).is_err() {
            ends.insert(id, date);
        }
        Ok(())
    })?;
    Ok(ends)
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
        let (ca, revoked) = gateway.store.read(|view| {
            let ca = require_ca(view)?;
            revoked_at(view, &ca, &gateway.nonce_key, now).map(|revoked| (ca, revoked))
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
