//! What a round has shown, however its evidence came.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::net::IpAddr;
use std::time::Duration;

use avow_appraisal::time::Time;
use avow_appraisal::{Status, Verdict};
use bytes::Bytes;

use super::boots::BootId;
use super::{Renewal, Validity, pass_lifetime};

/// A token as it came, with all that it takes to appraise it again.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Evidence {
    pub(crate) token: Bytes,
    /// The nonce that it had to carry.
    pub(crate) nonce: Vec<u8>,
    pub(crate) received_at: Time,
    /// The bytes of a [`SignatureCache`](avow_appraisal::key::SignatureCache).
    pub(crate) signatures: Vec<u8>,
    /// What the reference command made of the nonce.
    pub(crate) watermark: Option<Vec<u8>>,
}

/// Who began a round.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Origin {
    /// The daemon's schedule.
    Schedule,
    /// An operator, with `challenge`.
    Operator,
    /// Whoever has fetched a nonce: a device that pushes, or a client of HTTP.
    Caller,
}

/// The end of one round.
#[derive(Debug, Clone)]
pub(crate) struct Observation {
    pub(crate) origin: Origin,
    /// When the nonce was issued.
    pub(crate) asked_at: Time,
    /// When the round ended.
    pub(crate) seen_at: Time,
    pub(crate) outcome: RoundOutcome,
}

#[derive(Debug, Clone)]
pub(crate) enum RoundOutcome {
    Token(ReceivedToken),
    /// Why no token came.
    NoResponse(String),
}

#[derive(Debug, Clone)]
pub(crate) struct ReceivedToken {
    pub(super) evidence: Evidence,
    /// How long a pass would last.
    pub(super) lifetime: Duration,
    pub(super) verifier_interval: Duration,
    /// The address that pushed it.
    pub(super) source: Option<IpAddr>,
    /// The status by the first appraisal, which knows nothing of earlier evidence. It only says how urgent a write is.
    pub(super) provisional: Status,
    pub(super) fingerprint: Option<i64>,
    /// Only if the token is fresh and the device's own.
    pub(super) boot: Option<BootId>,
}

impl ReceivedToken {
    pub(crate) fn new(
        evidence: Evidence,
        provisional: &Verdict,
        own_interval: Option<Duration>,
        verifier_interval: Duration,
        source: Option<IpAddr>,
    ) -> Self {
        Self {
            evidence,
            lifetime: pass_lifetime(own_interval, verifier_interval),
            verifier_interval,
            source,
            provisional: provisional.status(),
            boot: provisional.boot_seed().map(|seed| BootId::new(provisional.instance_id().unwrap_or_default(), seed)),
            fingerprint: fingerprint(provisional, source.map(|source| source.to_string()).as_deref(), own_interval),
        }
    }

    pub(crate) fn nonce(&self) -> &[u8] {
        &self.evidence.nonce
    }

    pub(crate) fn token(&self) -> &Bytes {
        &self.evidence.token
    }
}

/// Stands for all that is stored of passing evidence: what its token says, where it came from, and the device's own
/// interval. So a round that began under a longer interval is no renewal.
pub(super) fn fingerprint(verdict: &Verdict, source: Option<&str>, own_interval: Option<Duration>) -> Option<i64> {
    Some(BuildHasherDefault::<DefaultHasher>::default().hash_one((verdict.fingerprint()?, source, own_interval)) as i64)
}

impl Observation {
    pub(crate) fn token(&self) -> Option<&ReceivedToken> {
        if let RoundOutcome::Token(token) = &self.outcome { Some(token) } else { None }
    }

    /// The status by the first appraisal, or `unreachable` if no token came.
    pub(crate) fn provisional_status(&self) -> Status {
        self.token().map_or(Status::Unreachable, |token| token.provisional)
    }

    pub(crate) fn validity(&self) -> Option<Validity> {
        Some(Validity::new(self.asked_at, self.seen_at, self.token()?.lifetime))
    }

    /// What would be left of it as a renewal. A failure never is one, and an operator is shown the token itself.
    pub(super) fn as_renewal(&self) -> Option<Renewal> {
        let fingerprint = self.token()?.fingerprint.filter(|_| self.origin != Origin::Operator)?;
        Some(Renewal { fingerprint, validity: self.validity()? })
    }
}
