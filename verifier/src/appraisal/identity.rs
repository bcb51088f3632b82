//! Whether the token comes from the enrolled device, in a state that can be trusted.

use avow_host::record::KeyHolder;
use avow_host::watermark::{Uuid, stand_in};
use avow_proto::Lifecycle;

use super::facts::Facts;
use super::{Case, Claimed, Subject};
use crate::model::{Enrolment, Reason, ReasonCode, WatermarkSource, or_absent};
use crate::policy::Rules;

pub(super) fn check_enrolment(device: &Enrolment, facts: &Facts<'_>, reasons: &mut Vec<Reason>) {
    reasons.extend(facts.instance_id.and_then(|claimed| wrong_device(device, claimed)));
    if !device.accepts_profile(facts.profile) {
        let reason = ReasonCode::WrongProfile.because("the token has another profile than the device is enrolled with");
        reasons.push(reason.expecting(device.profile.0).seeing(facts.profile));
    }
    if let Some(enrolled) = device.client_id.filter(|enrolled| Some(*enrolled) != facts.client_id) {
        let reason = ReasonCode::ClientId.because("another caller than the enrolled one asked for the token");
        reasons.push(reason.expecting(enrolled).seeing(or_absent(facts.client_id)));
    }
    if let Some(enrolled) =
        device.implementation_id.as_ref().filter(|enrolled| Some(&enrolled.0[..]) != facts.implementation_id)
    {
        let reason = ReasonCode::ImplementationId.because("the root of trust is not the enrolled one");
        reasons.push(reason.expecting(enrolled).seeing(or_absent(facts.implementation_id.map(hex::encode))));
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
    let stranger = match (case.subject, Claimed::by(case.token)) {
        (Subject::Device(device), Ok(Claimed { instance_id: Some(claimed), .. }))
            if !device.has_instance_id(&claimed) =>
        {
            wrong_device(device, &claimed)
        }
        _ => None,
    };
    [reason].into_iter().chain(stranger).collect()
}

/// Whether anything but the device's own software vouches for its hardware.
pub(super) fn covers_hardware(device: &Enrolment) -> bool {
    device.watermark_command().is_some()
        || (device.key_holder.0 == KeyHolder::RootOfTrust && device.implementation_id.is_some())
}

/// A state that the policy lists, though the specifications do not trust it, is still a warning.
pub(super) fn check_lifecycle(facts: &Facts<'_>, rules: &[&Rules]) -> Option<Reason> {
    let state = facts.lifecycle?;
    let is_listed = rules.iter().any(|rules| rules.lifecycles.iter().flatten().any(|listed| Ok(listed.0) == state));
    let reason = match state {
        Ok(Lifecycle::Secured) => return None,
        Ok(Lifecycle::NonRotDebug) => ReasonCode::Debug.because("debugging is open outside the root of trust"),
        _ if is_listed => ReasonCode::Debug.because("the root of trust is not secured, which the policy allows"),
        _ => ReasonCode::Lifecycle.because("the root of trust is not in a state that can be trusted"),
    };
    Some(
        reason
            .expecting(Lifecycle::Secured)
            .seeing(state.map_or_else(|value| format!("{value:#06x}"), |state| state.to_string())),
    )
}

pub(super) fn check_boot_count(device: &Enrolment, facts: &Facts<'_>, case: &Case<'_>) -> Option<Reason> {
    let highest = case.memory?.boot_count(&device.instance_id.0).filter(|highest| facts.boot_count < Some(*highest))?;
    let reason = ReasonCode::BootCount.because("the boot count has fallen: a clone, or storage that was put back");
    Some(reason.expecting(format!("{highest} or more")).seeing(or_absent(facts.boot_count)))
}

/// Neither code is shown: each differs from round to round, and the right one is the device's to prove.
pub(super) fn check_watermark(device: &Enrolment, facts: &Facts<'_>, case: &Case<'_>) -> Option<Reason> {
    let (enrolled, fault) = (device.watermark.as_ref()?, |message: &str| Some(ReasonCode::Watermark.because(message)));
    let Some(found) = facts.watermark else { return fault("the token has no watermark") };
    if found.id() != enrolled.id.0 {
        let reason = fault("the watermark is of other hardware")?;
        return Some(reason.expecting(String::from(enrolled.id)).seeing(String::from(Uuid(found.id()))));
    }
    let expected = match &enrolled.source {
        WatermarkSource::StandIn(key) => facts.nonces.first().and_then(|nonce| stand_in(&key.0, nonce).ok()),
        WatermarkSource::Command(_) => case.watermark.map(Vec::from),
    };
    match expected {
        None => fault("there is no reference watermark: its command failed (see the log), or no nonce was given"),
        Some(expected) if aws_lc_rs::constant_time::verify_slices_are_equal(&expected, found.code()).is_ok() => None,
        Some(_) => fault("the watermark is not what the hardware makes of this nonce"),
    }
}
