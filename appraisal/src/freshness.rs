//! The nonce check, and the only place that makes a `Fresh`.

use crate::nonce::NonceKey;
use crate::reason::{Reason, ReasonCode};

/// Which nonce a token must carry.
#[derive(Clone, Copy)]
pub enum Freshness<'a> {
    /// The user has a token but not its nonce.
    Unchecked,
    /// The user names the nonce.
    Given(&'a [u8]),
    /// We sent this nonce, and can recognise the ones that we sent before.
    Sent(&'a [u8], &'a NonceKey),
    /// The token is nested in one that has these nonces, of unknown age.
    SharedWith(&'a [&'a [u8]]),
}

/// Proof that signed claims carry the expected nonce.
pub(crate) struct Fresh(());

pub fn replay() -> Reason {
    ReasonCode::Replay.because("the token answers an earlier challenge")
}

impl Freshness<'_> {
    /// Compares the nonces in a signed token. With no nonce to compare, the reason is only a warning.
    pub(crate) fn check(self, signed: &[&[u8]]) -> Result<Fresh, Reason> {
        let mismatch = || ReasonCode::NonceMismatch.because("the token does not carry the nonce of this challenge");
        let unchecked = || ReasonCode::FreshnessUnchecked.because("no nonce was given, so this may be an old token");
        match self {
            Self::Given(nonce) | Self::Sent(nonce, _) if signed.contains(&nonce) => Ok(Fresh(())),
            Self::Given(nonce) => {
                Err(mismatch().expecting(hex::encode(nonce)).seeing(signed.first().map_or("none".into(), hex::encode)))
            }
            // These reasons do not show our nonce, so that the same fault gives the same reason in each round.
            Self::Sent(_, key) if signed.iter().any(|nonce| key.is_ours(nonce)) => Err(replay()),
            Self::Sent(..) => Err(mismatch()),
            Self::Unchecked => Err(unchecked()),
            Self::SharedWith(outer) if outer.iter().any(|nonce| signed.contains(nonce)) => Err(unchecked()),
            Self::SharedWith(_) => {
                Err(ReasonCode::NonceMismatch.because("the token does not carry the nonce of the one around it"))
            }
        }
    }
}
