//! Whether the token comes from the enrolled device, in a state that can be trusted.

use avow_common::named::KeyHolder;
use avow_common::watermark::{Uuid, software_watermark};
use avow_proto::Lifecycle;

use crate::attester::Attester;
use crate::envelope::UnverifiedIdentity;
use crate::input::AppraisalInput;
use crate::policy::Rules;
use crate::profiles::NormalizedClaims;
use crate::reason::{Reason, ReasonCode, or_absent};
use crate::time::Time;

pub(super) fn check_enrolment(
    device: &Attester<'_>,
    claims: &NormalizedClaims<'_>,
    now: Time,
    reasons: &mut Vec<Reason>,
) {
    // Where two devices have one key, their IDs are all that tells them apart.
    let is_derived = |claimed: &&[u8]| {
        *claimed != device.instance_id()
            && claims.profile.is_psa()
            && device.credentials.shared_until.is_none_or(|until| until <= now)
            && device.credentials.also_derive(claimed)
    };
    reasons.extend(claims.instance_id.filter(|claimed| !is_derived(claimed)).and_then(|id| wrong_device(device, id)));
    if ambiguous_until(device, claims, now).is_some() {
        let message = "the token names no device, and another device is enrolled with the same key; have it carry a UEID, or give each device its own key";
        reasons.push(ReasonCode::WrongDevice.because(message));
    }
    if !device.accepts_profile(claims.profile) {
        let mut message = String::from("the token has another profile than the device is enrolled with");
        if device.profile.is_psa() && claims.profile.is_psa() {
            message += "; to allow every generation of PSA, use `device set --profile psa-any`";
        }
        let reason = ReasonCode::WrongProfile.because(message);
        reasons.push(reason.expecting(device.profile).seeing(claims.profile));
    }
    if let Some(enrolled) = device.client_id.filter(|enrolled| Some(*enrolled) != claims.client_id) {
        let reason = ReasonCode::ClientId.because("another caller than the enrolled one asked for the token");
        reasons.push(reason.expecting(enrolled).seeing(or_absent(claims.client_id)));
    }
    if let Some(enrolled) = device.implementation_id.filter(|enrolled| Some(*enrolled) != claims.implementation_id) {
        let reason = ReasonCode::ImplementationId.because("the root of trust is not the enrolled one");
        reasons
            .push(reason.expecting(hex::encode(enrolled)).seeing(or_absent(claims.implementation_id.map(hex::encode))));
    }
}

/// Until when the token could as well be another device's: the key is shared, and nothing that it signed names this one.
pub(super) fn ambiguous_until(device: &Attester<'_>, claims: &NormalizedClaims<'_>, now: Time) -> Option<Time> {
    let until = device.credentials.shared_until.filter(|until| now < *until)?;
    let has_own_key_id =
        claims.format.is_key_id_signed && claims.format.key_id.as_deref() == Some(device.instance_id());
    (claims.instance_id.is_none() && !has_own_key_id).then_some(until)
}

fn wrong_device(device: &Attester<'_>, instance_id: &[u8]) -> Option<Reason> {
    (instance_id != device.instance_id()).then(|| {
        let reason = ReasonCode::WrongDevice.because("the token names another device");
        reason.expecting(hex::encode(device.instance_id())).seeing(hex::encode(instance_id))
    })
}

/// Adds to a refused signature that the token does not even claim to be this device's: a wrong address, most likely.
pub(super) fn explain_refusal(reason: Reason, input: &AppraisalInput<'_>) -> Vec<Reason> {
    let mut reasons = vec![reason];
    if let Some(device) = input.expected.device()
        && let Ok(UnverifiedIdentity { instance_id: Some(claimed), .. }) = UnverifiedIdentity::by(input.token)
        && !device.has_instance_id(&claimed)
    {
        reasons.extend(wrong_device(device, &claimed));
    }
    reasons
}

/// Whether anything but the device's own software vouches for its hardware.
pub(super) fn covers_hardware(device: &Attester<'_>) -> bool {
    device.watermark.is_some_and(|watermark| watermark.software_key.is_none())
        || (device.credentials.key_holder == KeyHolder::RootOfTrust && device.implementation_id.is_some())
}

/// A state that the policy lists, though the specifications do not trust it, is still a warning.
pub(super) fn check_lifecycle(claims: &NormalizedClaims<'_>, rules: &[&Rules]) -> Option<Reason> {
    let state = claims.lifecycle?;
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

/// Unless the caller is checked, any software on the device can have a token made that passes for the application's.
pub(super) fn check_client_id_is_pinned(
    device: &Attester<'_>,
    claims: &NormalizedClaims<'_>,
    rules: &[&Rules],
) -> Option<Reason> {
    let is_demanded = claims.profile.is_psa() && rules.iter().any(|rules| rules.require_client_id);
    let is_pinned = device.client_id.is_some() || rules.iter().any(|rules| rules.client_ids.is_some());
    let message =
        "the policy demands that the client ID is checked, and none is enrolled; use `device set --client-id`";
    (is_demanded && !is_pinned).then(|| ReasonCode::ClientId.because(message).seeing(or_absent(claims.client_id)))
}

pub(super) fn check_boot_count(
    device: &Attester<'_>,
    claims: &NormalizedClaims<'_>,
    input: &AppraisalInput<'_>,
) -> Option<Reason> {
    let highest =
        input.rollback?.boot_count(device.instance_id()).filter(|highest| claims.boot_count < Some(*highest))?;
    let reason = ReasonCode::BootCount.because("the boot count has fallen: a clone, or storage that was put back");
    Some(reason.expecting(format!("{highest} or more")).seeing(or_absent(claims.boot_count)))
}

/// The reasons show neither watermark: both differ in each round, and showing the right one would give it away.
pub(super) fn check_watermark(
    device: &Attester<'_>,
    claims: &NormalizedClaims<'_>,
    input: &AppraisalInput<'_>,
) -> Option<Reason> {
    let enrolled = device.watermark?;
    let fault = |message: &str| Some(ReasonCode::Watermark.because(message));
    let Some(found) = claims.watermark else { return fault("the token has no watermark") };
    if found.id() != enrolled.id.0 {
        let reason = fault("the watermark is of other hardware")?;
        return Some(reason.expecting(String::from(enrolled.id)).seeing(String::from(Uuid(found.id()))));
    }
    let expected = match enrolled.software_key {
        Some(key) => claims.nonces.first().and_then(|nonce| software_watermark(key, nonce).ok()),
        None => input.watermark.map(Vec::from),
    };
    match expected {
        None => fault("there is no reference watermark: its command failed (see the log), or no nonce was given"),
        Some(expected) if aws_lc_rs::constant_time::verify_slices_are_equal(&expected, found.code()).is_ok() => None,
        Some(_) => fault("the watermark is not what the hardware makes of this nonce"),
    }
}
