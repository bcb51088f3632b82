//! What a signed token says of its device, for those who need that and no verdict.

use avow_host::binary::Hex;
use avow_host::config::ByName;
use avow_proto::cose::Verifier;

use super::freshness::Verified;
use super::{Anchor, Case, Freshness, Receipts, Subject, authenticate, ended_endorsement, identity, revoked_device};
use crate::model::{Enrolment, Reason, ReasonCode, Release};
use crate::time::Time;

/// Runs `read` on the token, with the device as it is or was when it had the key that signed.
pub(super) fn read_signed<T>(
    case: &Case<'_>,
    device: &Enrolment,
    read: impl Fn(&Enrolment, Verified<'_>) -> T,
) -> Result<T, Reason> {
    let attempt = |device: &Enrolment| {
        authenticate(&Case { subject: Subject::Device(device), ..*case }, |verified| read(device, verified))
    };
    attempt(device).or_else(|mut refused| {
        device
            .as_before()
            .filter(|(_, until)| case.now < *until)
            .and_then(|(former, _)| attempt(&former).ok())
            .ok_or_else(|| refused.reasons.remove(0))
    })
}

/// The nonces in a token that the device has signed.
pub(crate) fn signed_nonces(
    device: &Enrolment,
    token: &[u8],
    receipts: &Receipts,
    now: Time,
) -> Result<Vec<Vec<u8>>, Reason> {
    let case =
        Case { receipts: Some(receipts), ..Case::new(Subject::Device(device), token, Freshness::Unchecked, now) };
    read_signed(&case, device, |_, verified| verified.into_parts().0.nonces.into_iter().map(Vec::from).collect())
}

/// The software in a token as a release of the device's model, unless the token may not be that device's own word.
pub(crate) fn reported_release(
    device: &Enrolment,
    token: &[u8],
    freshness: Freshness<'_>,
    name: &str,
) -> Result<Release, Reason> {
    let case = Case::new(Subject::Device(device), token, freshness, Time::now());
    read_signed(&case, device, |device, verified| {
        let (facts, mut reasons) = verified.into_parts();
        reasons.extend(device.revoked.then(revoked_device).into_iter().chain(ended_endorsement(device, case.now)));
        reasons.extend(identity::check_lifecycle(&facts, &[]));
        identity::check_enrolment(device, &facts, &mut reasons);
        if let Some(doubt) = reasons.into_iter().find(|reason| !reason.code().is_warning()) {
            return Err(doubt);
        }
        let components = facts.components.as_deref().filter(|components| !components.is_empty());
        let components = components
            .ok_or(ReasonCode::NoMeasurements.because("the token lists no software, so it needs no release"))?;
        Ok(Release {
            components: components.iter().copied().map(Into::into).collect(),
            ..Release::new(&facts.model_of(device), name)
        })
    })?
}

/// `template` with the profile, the IDs and the algorithm of a token that the anchor's key has signed.
pub(crate) fn reported_device(anchor: &Anchor, token: &[u8], template: Enrolment) -> Result<Enrolment, Reason> {
    let read = |verified: Verified<'_>| {
        let (facts, _) = verified.into_parts();
        let instance_id = facts.instance_id.or(facts.form.key_id.as_deref());
        let key = anchor.keys.iter().find(|key| Some(key.algorithm()) == facts.form.algorithm);
        Enrolment {
            instance_id: instance_id.map_or(template.instance_id, |id| Hex(id.into())),
            key: key.cloned().unwrap_or(template.key),
            profile: ByName(facts.profile),
            implementation_id: facts.implementation_id.map(|id| Hex(id.into())),
            client_id: facts.client_id,
            ..template
        }
    };
    let case = Case::new(Subject::Keys(anchor), token, Freshness::Unchecked, Time::now());
    authenticate(&case, read).map_err(|mut refused| refused.reasons.remove(0))
}
