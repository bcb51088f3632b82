//! The trustworthiness vector. A category is affirmed only if it was checked.

use avow_proto::ear::{Appraisal, Category};

use super::Finding;
use crate::model::ReasonCode;

const CHECKED: i8 = 2;
/// AR4SI's "approved during boot". Measurements do not show what has been loaded since.
const APPROVED_AT_BOOT: i8 = 3;
const FLAWED: i8 = 32;
const UNRECOGNISED_CODE: i8 = 33;
const DOUBTFUL: i8 = 95;
const UNACCEPTABLE: i8 = 96;
const UNKNOWN: i8 = 97;
const FAILED_CRYPTOGRAPHY: i8 = 99;

enum Effect {
    /// Nothing in the token can be believed, so only this is said of the device's identity.
    Voids(i8),
    Lowers(Category, i8),
    /// No category fits. It shows in the status alone.
    Nothing,
}

fn effect(code: ReasonCode) -> Effect {
    use Category::{Configuration, Executables, Hardware, InstanceIdentity};
    use ReasonCode as Code;
    match code {
        Code::Malformed | Code::UnknownProfile | Code::ProfileViolation | Code::WrongProfile | Code::NoEvidence => {
            Effect::Voids(0)
        }
        Code::Unprotected
        | Code::Algorithm
        | Code::BadSignature
        | Code::NonceMismatch
        | Code::NonceExpired
        | Code::Replay => Effect::Voids(FAILED_CRYPTOGRAPHY),
        Code::UnknownDevice => Effect::Voids(UNKNOWN),
        Code::RevokedDevice | Code::WrongDevice | Code::Expired | Code::BootCount => Effect::Voids(UNACCEPTABLE),
        Code::TestKey | Code::FreshnessUnchecked => Effect::Lowers(InstanceIdentity, DOUBTFUL),
        Code::Debug => Effect::Lowers(Configuration, FLAWED),
        Code::Lifecycle | Code::ClientId | Code::Policy => Effect::Lowers(Configuration, UNACCEPTABLE),
        Code::ImplementationId | Code::Watermark => Effect::Lowers(Hardware, UNKNOWN),
        Code::DeprecatedRelease | Code::Rollback => Effect::Lowers(Executables, FLAWED),
        Code::NoRelease
        | Code::NoMeasurements
        | Code::UnknownComponent
        | Code::MissingComponent
        | Code::MixedRelease => Effect::Lowers(Executables, UNRECOGNISED_CODE),
        Code::RevokedRelease => Effect::Lowers(Executables, UNACCEPTABLE),
        Code::Submodule => Effect::Nothing,
    }
}

pub(super) fn fill(appraisal: Appraisal, finding: &Finding<'_>) -> Appraisal {
    let effects = || finding.reasons.iter().map(|reason| effect(reason.code()));
    let voided = effects().filter_map(|effect| if let Effect::Voids(value) = effect { Some(value) } else { None });
    let has_evidence = finding.tier != avow_proto::ear::Tier::None || finding.device.is_none();
    if let Some(value) = voided.max().or((!has_evidence).then_some(0)) {
        return appraisal.with_trust(Category::InstanceIdentity, value);
    }
    let coverage = finding.coverage;
    let checked = [
        (Category::InstanceIdentity, CHECKED, true),
        (Category::Configuration, CHECKED, coverage.lifecycle),
        (Category::Executables, APPROVED_AT_BOOT, coverage.software),
        (Category::Hardware, CHECKED, coverage.hardware),
    ];
    let affirmed =
        checked.into_iter().filter(|entry| entry.2).map(|(category, value, _)| Effect::Lowers(category, value));
    affirmed.chain(effects()).fold(appraisal, |appraisal, effect| match effect {
        Effect::Lowers(category, value) if value > appraisal.trust(category) => appraisal.with_trust(category, value),
        _ => appraisal,
    })
}
