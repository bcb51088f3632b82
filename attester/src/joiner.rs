//! Enrols a device by an invite: the request for that, and what its answer means.

use std::fmt;
use std::time::Duration;

use anyhow::{Context, Result};
use avow_proto::binding::invite::InviteLine;
use avow_proto::binding::request::{self, Applicant, Point, Purpose};
use avow_transport::{Failure, Instant, Psk};

use crate::PushError;
use crate::requester::{Granted, RequestError, Requester};

/// `key` is the public half of the attestation key. `seed` must be random and secret.
pub fn join_request(now: Instant, invite: InviteLine, name: &str, key: &[u8], seed: [u8; 32]) -> Result<Requester> {
    let InviteLine { address, fingerprint, secret } = invite;
    let invite_id = Some(secret.id().into());
    let purpose = Purpose::Enrol(Applicant { key: Some(key.into()), name: Some(name.into()), invite_id, chain: None });
    let psk = Psk::new(secret.dtls_identity().as_bytes(), &secret.dtls_key())?;
    let verifier = address.parse().context("the invite's address")?;
    Ok(Requester::new(now, verifier, purpose, Some(fingerprint), Some(psk), seed).with_invite(secret))
}

/// What the invited verifier has said of this device.
pub struct Membership {
    pub name: String,
    /// None if the device was enrolled from its record, and so has its key.
    pub psk: Option<Vec<u8>>,
    pub interval: Option<Duration>,
    pub verifier_key: Point,
}

impl From<Granted> for Membership {
    fn from(Granted { answer, secret, verifier_key, .. }: Granted) -> Self {
        let interval = answer.interval.map(|interval| Duration::from_millis(interval.into()));
        Self { name: answer.name.unwrap_or_default(), psk: secret.map(|psk| psk.to_vec()), interval, verifier_key }
    }
}

/// A failed try, in the words that fit an invite.
#[derive(Debug)]
pub struct JoinError(pub RequestError);

impl JoinError {
    pub fn is_waiting(&self) -> bool {
        matches!(&self.0, RequestError::Refused(code) if code == "waiting")
    }
}

impl fmt::Display for JoinError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            _ if self.is_waiting() => f.write_str("this device waits for `avow-verifier device approve`"),
            RequestError::NoAnswer(PushError::Exchange(Failure::KeyRefused | Failure::KeyUnanswered)) => f.write_str(
                "it does not take the invite, which is revoked or another verifier's; see `avow-verifier invite list`",
            ),
            RequestError::NoAnswer(error) => error.fmt(f),
            RequestError::Unresolved(cause) => f.write_str(cause),
            RequestError::FalseVerifier => {
                f.write_str("whoever answers lacks the key that the invite names, so this is not its verifier or the invite is damaged")
            }
            RequestError::Refused(code) => {
                let remedy = match &**code {
                    "unknown-invite" => "check that the invite is whole, and is this verifier's",
                    "invite-spent" | "invite-expired" | "invite-revoked" => "make a new invite",
                    "bad-name" => request::NAME_RULE,
                    "revoked-device" => "this key is revoked or has been replaced",
                    "rejected" => "`avow-verifier device approve` can still let it in",
                    _ => "see docs/reference/joining.md",
                };
                write!(f, "it refuses with {code:?}; {remedy}")
            }
        }
    }
}
