//! What is kept for a device that has asked for credentials: its certificates, and how much more it may ask.

use std::time::Duration;

use avow_appraisal::time::Time;
use avow_host::binary::Hex;
use serde::{Deserialize, Serialize};

use super::Denial;

pub(crate) type Serial = [u8; 16];

/// With more unexpired certificates, a device loses its oldest.
const MOST_CERTIFICATES: usize = 32;

/// So many at once, and then one in each period.
struct Rate {
    burst: u32,
    period: Duration,
}

/// Each release adds to the audit log.
const RELEASES: Rate = Rate { burst: 100, period: Duration::from_secs(60) };
const RECORDED_REFUSALS: Rate = Rate { burst: 50, period: Duration::from_secs(3600) };

impl Rate {
    /// A revoked certificate stays on the CRL until it ends, so the longer those last, the fewer a device may lose.
    fn of_revocations(lifetime: Duration) -> Self {
        Self { burst: 100, period: (lifetime / 1000).max(Duration::from_secs(60)) }
    }

    /// Counts one more, unless that is too many. `idle_at` is when all that were counted will have been made up for.
    fn take(&self, idle_at: &mut Option<Time>, now: Time) -> bool {
        let latest = now + self.period * self.burst;
        // A later time than that was written before the clock was set back.
        let next = idle_at.filter(|time| (now..=latest).contains(time)).unwrap_or(now) + self.period;
        if next <= latest {
            *idle_at = Some(next);
        }
        next <= latest
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
pub(crate) struct IssuedCertificate {
    #[schema(value_type = String)]
    pub(crate) serial: Hex,
    pub(crate) until: Time,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct CredentialRecord {
    /// [`Ca::holder_digest`](super::Ca::holder_digest) when the certificates were issued.
    holder: Option<Hex>,
    /// Those that are not revoked, the oldest first. Some may have expired.
    certificates: Vec<IssuedCertificate>,
    /// How many have been revoked, and not counted towards the rate yet.
    #[serde(skip_serializing_if = "Option::is_none")]
    uncounted_revocations: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    revocations_idle_at: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    releases_idle_at: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    refusals_idle_at: Option<Time>,
    /// How many refusals have been left out of the audit log since its last entry.
    #[serde(skip_serializing_if = "Option::is_none")]
    unrecorded_refusals: Option<u32>,
    /// Why it was last refused a certificate, unless it has got one since.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) certificate_denial: Option<Denial>,
}

impl CredentialRecord {
    pub(crate) fn unexpired(&self, now: Time) -> impl Iterator<Item = &IssuedCertificate> {
        self.certificates.iter().filter(move |certificate| now <= certificate.until)
    }

    pub(crate) fn has_certificates(&self) -> bool {
        !self.certificates.is_empty()
    }

    pub(crate) fn is_held_by(&self, holder: &Hex) -> bool {
        self.holder.as_ref() == Some(holder)
    }

    pub(crate) fn take_certificates(&mut self) -> Vec<IssuedCertificate> {
        self.revoke_oldest(self.certificates.len())
    }

    fn revoke_oldest(&mut self, count: usize) -> Vec<IssuedCertificate> {
        self.uncounted_revocations = Some(self.uncounted_revocations.unwrap_or(0) + count).filter(|all| *all > 0);
        self.certificates.drain(..count).collect()
    }

    /// Returns the certificates that must be revoked in exchange.
    pub(crate) fn add_certificate(
        &mut self,
        certificate: IssuedCertificate,
        holder: Hex,
        now: Time,
    ) -> Result<Vec<IssuedCertificate>, Denial> {
        let rate = Rate::of_revocations(certificate.until - now);
        while let Some(uncounted) = self.uncounted_revocations {
            if !rate.take(&mut self.revocations_idle_at, now) {
                return Err(Denial::TooOften);
            }
            self.uncounted_revocations = uncounted.checked_sub(1).filter(|left| *left > 0);
        }
        self.certificates.retain(|earlier| now <= earlier.until);
        let kept = if self.is_held_by(&holder) { MOST_CERTIFICATES - 1 } else { 0 };
        let revoked = self.revoke_oldest(self.certificates.len().saturating_sub(kept));
        self.holder = Some(holder);
        self.certificates.push(certificate);
        Ok(revoked)
    }

    pub(crate) fn count_release(&mut self, now: Time) -> Result<(), Denial> {
        if RELEASES.take(&mut self.releases_idle_at, now) { Ok(()) } else { Err(Denial::TooOften) }
    }

    /// If this refusal gets an entry in the audit log, returns how many before it have got none.
    pub(crate) fn count_refusal(&mut self, now: Time) -> Option<u32> {
        let unrecorded = self.unrecorded_refusals.take().unwrap_or(0);
        if RECORDED_REFUSALS.take(&mut self.refusals_idle_at, now) {
            return Some(unrecorded);
        }
        self.unrecorded_refusals = Some(unrecorded.saturating_add(1));
        None
    }
}
