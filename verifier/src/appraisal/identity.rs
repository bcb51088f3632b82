//! Whether the token comes from the enrolled device, in a state that can be trusted.

use avow_proto::Lifecycle;

use super::facts::Facts;
use super::{Case, Subject, claimed_instance_id};
use crate::model::{Enrolment, Reason, ReasonCode};

pub(super) fn check_enrolment(device: &Enrolment, facts: &Facts<'_>, reasons: &mut Vec<Reason>) {
    reasons.extend(wrong_device(device, facts.instance_id));
    if facts.profile != device.profile.0 {
        let reason = ReasonCode::WrongProfile.because("the token has another profile than the device is enrolled with");
        reasons.push(reason.expecting(device.profile.0).seeing(facts.profile));
    }
    if let Some(enrolled) = device.client_id.filter(|enrolled| *enrolled != facts.client_id) {
        let reason = ReasonCode::ClientId.because("another caller than the enrolled one asked for the token");
        reasons.push(reason.expecting(enrolled).seeing(facts.client_id));
    }
    if let Some(enrolled) = device.implementation_id.as_ref().filter(|enrolled| enrolled.0 != facts.implementation_id) {
        let reason = ReasonCode::ImplementationId.because("the root of trust is not the enrolled one");
        reasons.push(reason.expecting(enrolled).seeing(hex::encode(facts.implementation_id)));
    }
}

fn wrong_device(device: &Enrolment, instance_id: &[u8]) -> Option<Reason> {
    (instance_id != device.instance_id.0).then(|| {
        let reason = ReasonCode::WrongDevice.because("the token names another device");
        reason.expecting(&device.instance_id).seeing(hex::encode(instance_id))
    })
}

/// Adds to a refused signature that the token does not even claim to be this device's: a wrong address, most likely.
pub(super) fn explain_refusal(reason: Reason, case: &Case<'_>) -> Vec<Reason> {
    let stranger = match (case.subject, claimed_instance_id(case.token)) {
        (Subject::Device(device), Ok(Some(claimed))) => wrong_device(device, &claimed),
        _ => None,
    };
    [reason].into_iter().chain(stranger).collect()
}

pub(super) fn check_lifecycle(facts: &Facts<'_>) -> Option<Reason> {
    let state = Lifecycle::from_psa(facts.lifecycle);
    let reason = match state {
        Some(Lifecycle::Secured) => return None,
        Some(Lifecycle::NonRotDebug) => ReasonCode::Debug.because("debugging is open outside the root of trust"),
        _ => ReasonCode::Lifecycle.because("the root of trust is not in a state that can be trusted"),
    };
    let observed = state.map_or_else(|| format!("{:#06x}", facts.lifecycle), |state| state.to_string());
    Some(reason.expecting(Lifecycle::Secured).seeing(observed))
}
