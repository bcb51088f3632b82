//! Evidence that anyone may have sent. A stranger must not frame a device, spend its nonce, or learn about it.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use anyhow::Result;
use avow_appraisal::appraiser::signed_nonces;
use avow_appraisal::key::SignatureCache;
use avow_appraisal::time::Time;
use avow_appraisal::{Appraiser, Reason, ReasonCode};
use avow_proto::binding::request::BoundChallenge;
use avow_transport::Psk;
use bytes::Bytes;

use super::PushNonceIssuer;
use super::appraise::{Channel, Submission};
use crate::clock::Moment;
use crate::fleet::{DeviceLookup, Gateway};

/// A token that has come to `/evidence`, or in a bound request.
pub(crate) struct Push {
    pub(crate) token: Bytes,
    /// Of a bound request: the nonce in its statement, and the challenge that follows from that.
    pub(crate) binding: Option<(Vec<u8>, BoundChallenge)>,
    pub(crate) source: IpAddr,
    /// The key of the DTLS session that brought it.
    pub(crate) session: Option<Psk>,
    pub(crate) received: Moment,
}

/// Why evidence changes no state.
pub(crate) struct Refusal {
    pub(crate) reason: Box<Reason>,
    /// The instance ID that it names, if that is not enrolled.
    pub(crate) unknown_id: Option<Vec<u8>>,
}

impl From<Reason> for Refusal {
    fn from(reason: Reason) -> Self {
        Self { reason: reason.into(), unknown_id: None }
    }
}

pub(super) fn unknown_device() -> Reason {
    ReasonCode::UnknownDevice.because("the token names no enrolled device")
}

/// `found` is the device that the token names. The signature is checked before the nonce is spent.
pub(crate) fn admit_push(push: &Push, found: DeviceLookup, nonces: &PushNonceIssuer) -> Result<Submission, Refusal> {
    let now = push.received.time;
    let (id, device) = match (found, &push.session) {
        (DeviceLookup::Unreadable(reason), _) => return Err(reason.into()),
        (DeviceLookup::Unknown(unknown_id), None) => {
            return Err(Refusal { reason: unknown_device().into(), unknown_id });
        }
        (DeviceLookup::Unknown(_), Some(session)) => return Err(wrong_session(session)),
        (DeviceLookup::Enrolled(_, device), Some(session)) if !device.owns_session(session, now) => {
            return Err(wrong_session(session));
        }
        (DeviceLookup::Enrolled(id, device), _) => (id, device),
    };
    let signatures = SignatureCache::default();
    let mut attester = device.attester();
    // What is on record of a key's holder, such as that it refuses bound challenges, is said of the present key.
    attester.former.take_if(|_| push.binding.is_some());
    let mut signed = signed_nonces(&attester, &push.token, &signatures, now)?;
    if let Some((nonce, challenge)) = &push.binding {
        if !signed.iter().any(|one| one == challenge) {
            return Err(ReasonCode::NonceMismatch.because("the token is not for this request").into());
        }
        signed = vec![nonce.clone()];
    }
    let (nonce, age) = nonces.redeem(push.received, &signed)?;
    let challenge = push.binding.as_ref().map_or(nonce.into(), |(_, challenge)| challenge.into());
    let channel =
        Channel::Push { source: push.source, shared_nonce: nonces.shared_since(&nonce).map(|time| (time, nonce)) };
    let mut submission = Submission::new(id, device, channel, challenge, now.back(age), now, Ok(push.token.clone()));
    submission.signatures = signatures.into_bytes();
    Ok(submission)
}

/// For a token that has come over another device's DTLS session. Neither state changes: the device that it names
/// has not sent it, and the one that has sent it has signed nothing.
fn wrong_session(session: &Psk) -> Refusal {
    let reason = ReasonCode::WrongDevice.because("the token is not of the device whose DTLS session brought it");
    reason.expecting(session.identity().escape_ascii()).into()
}

/// A token that has come to a session with this nonce.
pub(crate) struct SessionEvidence {
    pub(crate) token: Bytes,
    pub(crate) nonce: Vec<u8>,
    /// None if the caller chose the nonce.
    pub(crate) issued_at: Option<Time>,
}

/// A submission with what it is to be appraised by, or why there is none.
pub(crate) type SessionAdmission = Result<(Submission, Arc<Appraiser>), Reason>;

/// Each session has spent its nonce already. The next step refuses a token unless the device has signed that.
pub(crate) fn admit_sessions(gateway: &mut Gateway, evidence: Vec<SessionEvidence>) -> Result<Vec<SessionAdmission>> {
    let tokens: Vec<_> = evidence.iter().map(|one| &one.token[..]).collect();
    let (found, appraiser) = gateway.look_up_tokens(&tokens)?;
    let mut for_callers = Vec::new();
    for (one, found) in evidence.iter().zip(&found) {
        if let (None, DeviceLookup::Enrolled(id, _)) = (one.issued_at, found) {
            for_callers.push(*id);
        }
    }
    let mut rollbacks = HashMap::new();
    if !for_callers.is_empty() {
        gateway.read(|view| {
            view.device_states_among(&for_callers, |id, state| _ = rollbacks.insert(id, state.rollback))
        })?;
    }
    let now = gateway.now();
    let admit = |(SessionEvidence { token, nonce, issued_at }, found)| {
        let (id, device) = match found {
            DeviceLookup::Enrolled(id, device) => (id, device),
            DeviceLookup::Unknown(_) => return Err(unknown_device()),
            DeviceLookup::Unreadable(reason) => return Err(reason),
        };
        let channel = match issued_at {
            Some(_) => Channel::Session,
            // With no state, it has just been removed.
            None => Channel::CallersNonce(rollbacks.get(&id).cloned().ok_or_else(unknown_device)?.into()),
        };
        let submission = Submission::new(id, device, channel, nonce, issued_at.unwrap_or(now), now, Ok(token));
        Ok((submission, appraiser.clone()))
    };
    Ok(evidence.into_iter().zip(found).map(admit).collect())
}
