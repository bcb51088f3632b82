//! What a signed token says of its device, for those who need that and no verdict.

use std::collections::BTreeMap;

use avow_common::binary::Hex;
use avow_proto::Profile;
use avow_proto::cose::Verifier;
use avow_proto::psa::Omissions;

use super::{ended_endorsement, identity, with_signed_claims};
use crate::attester::Attester;
use crate::freshness::Freshness;
use crate::input::{AppraisalInput, ExpectedAttester, TrustAnchor};
use crate::key::{SignatureCache, TrustedKey};
use crate::profiles::NormalizedClaims;
use crate::reason::{Reason, ReasonCode, revoked_device};
use crate::release::{Release, is_unmeasured};
use crate::time::Time;

/// Runs `read` on the claims, with the device as it is or was when it had the key that signed them.
pub(super) fn read_signed<T>(
    input: &AppraisalInput<'_>,
    device: &Attester<'_>,
    read: impl Fn(&Attester<'_>, &NormalizedClaims<'_>) -> T,
) -> Result<T, Reason> {
    let attempt = |device: &Attester<'_>| {
        let input = AppraisalInput { expected: ExpectedAttester::Device(device), ..*input };
        with_signed_claims(&input, |claims| read(device, claims))
    };
    let former = device.before_rotation().filter(|(_, until)| input.now < *until).map(|(former, _)| former);
    if let Some(former) = former.as_ref().filter(|_| device.is_named_as_before(input.token)) {
        return attempt(former).map_err(|mut refused| refused.reasons.remove(0));
    }
    let mut refused = match attempt(device) {
        Ok(value) => return Ok(value),
        Err(refused) => refused,
    };
    if let Some(former) = &former
        && let Ok(value) = attempt(former)
    {
        return Ok(value);
    }
    Err(refused.reasons.remove(0))
}

/// The nonces in a token that the device has signed.
pub fn signed_nonces(
    device: &Attester<'_>,
    token: &[u8],
    signatures: &SignatureCache,
    now: Time,
) -> Result<Vec<Vec<u8>>, Reason> {
    let input = AppraisalInput {
        signatures: Some(signatures),
        ..AppraisalInput::new(ExpectedAttester::Device(device), token, Freshness::Unchecked, now)
    };
    read_signed(&input, device, |_, claims| claims.nonces.iter().map(|nonce| nonce.to_vec()).collect())
}

/// The software in a token as a release of the device's model, unless the token may not be that device's own word.
pub fn reported_release(
    device: &Attester<'_>,
    token: &[u8],
    freshness: Freshness<'_>,
    name: &str,
    now: Time,
) -> Result<Release, Reason> {
    let input = AppraisalInput::new(ExpectedAttester::Device(device), token, freshness, now);
    read_signed(&input, device, |device, claims| {
        let mut reasons = Vec::from_iter(freshness.check(&claims.nonces).err());
        if device.revoked {
            reasons.push(revoked_device());
        }
        reasons.extend(ended_endorsement(device, now));
        reasons.extend(identity::check_lifecycle(claims, &[]));
        identity::check_enrolment(device, claims, now, &mut reasons);
        if let Some(failure) = reasons.into_iter().find(|reason| !reason.code().is_warning()) {
            return Err(failure);
        }
        let Some(components) = claims.components.as_deref().filter(|components| !components.is_empty()) else {
            let message = "the token lists no software, so it has no release; to trust it on the rest, set allow_no_measurements in the model's policy";
            return Err(ReasonCode::NoMeasurements.because(message));
        };
        Ok(Release {
            components: components.iter().copied().map(Into::into).collect(),
            ..Release::new(&claims.model_of(device), name)
        })
    })?
}

/// What a token says of the device that has signed it.
#[derive(Debug, PartialEq)]
pub struct ReportedIdentity {
    pub instance_id: Option<Vec<u8>>,
    /// The one of the anchor's keys that has signed.
    pub key: Option<TrustedKey>,
    pub profile: Profile,
    pub implementation_id: Option<Vec<u8>>,
    pub client_id: Option<i32>,
    /// The mandatory claims that it lacks.
    pub omissions: Omissions,
    /// Of the components that it has measured, by type.
    pub digests: BTreeMap<String, Hex>,
}

pub fn reported_identity(anchor: &TrustAnchor, token: &[u8], now: Time) -> Result<ReportedIdentity, Reason> {
    let input = AppraisalInput::new(ExpectedAttester::Keys(anchor), token, Freshness::Unchecked, now);
    let identity = with_signed_claims(&input, |claims| ReportedIdentity {
        instance_id: claims.instance_id.or(claims.format.key_id.as_deref()).map(Vec::from),
        key: anchor.keys.iter().find(|key| Some(key.algorithm()) == claims.format.algorithm).cloned(),
        profile: claims.profile,
        implementation_id: claims.implementation_id.map(Vec::from),
        client_id: claims.client_id,
        omissions: claims.omissions,
        digests: (claims.components.iter().flat_map(|components| components.iter()))
            .filter(|component| !is_unmeasured(component))
            .filter_map(|component| Some((component.kind()?.into(), Hex(component.digest().into()))))
            .collect(),
    });
    identity.map_err(|mut refused| refused.reasons.remove(0))
}
