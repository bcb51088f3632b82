//! The nonce check, and the only place where signed claims become [`Verified`].

use super::facts::Facts;
use crate::model::{Reason, ReasonCode};
use crate::protocol::nonce::Nonces;

/// Which nonce a token must carry.
#[derive(Clone, Copy)]
pub(crate) enum Freshness<'a> {
    /// The user has a token but not its nonce.
    Unchecked,
    /// The user names the nonce.
    Given(&'a [u8]),
    /// We sent this nonce, and can recognise the ones that we sent before.
    Sent(&'a [u8], &'a Nonces),
    /// The token is nested in one that has these nonces, of unknown age.
    SharedWith(&'a [&'a [u8]]),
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

pub(crate) fn replay() -> Reason {
    ReasonCode::Replay.because("the token answers an earlier challenge")
}

impl Freshness<'_> {
    pub(super) fn check(self, facts: Facts<'_>) -> Verified<'_> {
        let mismatch = || ReasonCode::NonceMismatch.because("the token does not carry the nonce of this challenge");
        let unchecked = || ReasonCode::FreshnessUnchecked.because("no nonce was given, so this may be an old token");
        let fault = match self {
            Self::Unchecked => Some(unchecked()),
            Self::SharedWith(outer) if outer.iter().any(|nonce| facts.nonces.contains(nonce)) => Some(unchecked()),
            Self::SharedWith(_) => {
                Some(ReasonCode::NonceMismatch.because("the token does not carry the nonce of the one around it"))
            }
            Self::Given(nonce) | Self::Sent(nonce, _) if facts.nonces.contains(&nonce) => None,
            Self::Given(nonce) => Some(
                mismatch()
                    .expecting(hex::encode(nonce))
                    .seeing(facts.nonces.first().map_or("none".into(), hex::encode)),
            ),
            // Our own nonce is left out: it differs each round, while the fault stays the same.
            Self::Sent(_, ours) if facts.nonces.iter().any(|nonce| ours.is_ours(nonce)) => Some(replay()),
            Self::Sent(..) => Some(mismatch()),
        };
        Verified { facts, fault }
    }
}
