//! The nonce check, and the only place where signed claims become [`Verified`].

use super::facts::Facts;
use crate::model::{Reason, ReasonCode};
use crate::nonce::Nonces;

/// Which nonce a token must carry.
#[derive(Clone, Copy)]
pub(crate) enum Freshness<'a> {
    /// The user has a token but not its nonce.
    Unchecked,
    /// The user names the nonce.
    Given(&'a [u8]),
    /// We sent this nonce, and can recognise the ones that we sent before.
    Sent(&'a [u8], &'a Nonces),
}

/// Signed claims whose nonce has been compared. A failed comparison travels with them, so that it is reported beside
/// every other failure.
pub(super) struct Verified<'a> {
    facts: Facts<'a>,
    fault: Option<Reason>,
}

impl<'a> Verified<'a> {
    pub(super) fn into_parts(self) -> (Facts<'a>, Vec<Reason>) {
        (self.facts, self.fault.into_iter().collect())
    }
}

impl Freshness<'_> {
    pub(super) fn check(self, facts: Facts<'_>) -> Verified<'_> {
        let mismatch = || ReasonCode::NonceMismatch.because("the token does not carry the nonce of this challenge");
        let fault = match self {
            Self::Unchecked => {
                Some(ReasonCode::FreshnessUnchecked.because("no nonce was given, so this may be an old token"))
            }
            Self::Given(nonce) | Self::Sent(nonce, _) if nonce == facts.nonce => None,
            Self::Given(nonce) => Some(mismatch().expecting(hex::encode(nonce)).seeing(hex::encode(facts.nonce))),
            // Our own nonce is left out: it differs each round, while the fault stays the same.
            Self::Sent(_, nonces) if nonces.is_ours(facts.nonce) => {
                Some(ReasonCode::Replay.because("the token answers an earlier challenge"))
            }
            Self::Sent(..) => Some(mismatch()),
        };
        Verified { facts, fault }
    }
}
