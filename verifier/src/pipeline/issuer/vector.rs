//! The trustworthiness vector. A category is affirmed only if it was checked.

use avow_appraisal::ReasonCode;
use avow_proto::ear::{Appraisal, Category};

use super::Outcome;

const UNREADABLE: i8 = 1;
const CHECKED: i8 = 2;
/// AR4SI's "approved during boot". Measurements do not show what has been loaded since.
const APPROVED_AT_BOOT: i8 = 3;
const FLAWED: i8 = 32;
const UNRECOGNISED_CODE: i8 = 33;
/// AR4SI defines no warning about an identity, and leaves the values from -33 to -96 to each verifier.
const PUBLISHED_KEY: i8 = -33;
const FRESHNESS_UNCHECKED: i8 = -34;
const CLONED: i8 = -35;
const UNACCEPTABLE: i8 = 96;
const UNKNOWN: i8 = 97;
const FAILED_CRYPTOGRAPHY: i8 = 99;

enum VectorEffect {
    /// Nothing in the token can be believed, so only this is said of the device's identity.
    Voids(i8),
    Lowers(Category, i8),
    /// No category fits. It shows in the status alone.
    Nothing,
    /// The code is newer than this table, so nothing is affirmed.
    Unknown,
}

fn effect(code: ReasonCode) -> VectorEffect {
    use Category::{Configuration, Executables, Hardware, InstanceIdentity};
    use ReasonCode as Code;
    match code {
        Code::NoEvidence => VectorEffect::Voids(0),
        Code::Malformed | Code::UnknownProfile | Code::ProfileViolation | Code::WrongProfile => {
            VectorEffect::Voids(UNREADABLE)
        }
        Code::Unprotected
        | Code::Algorithm
        | Code::BadSignature
        | Code::NonceMismatch
        | Code::NonceExpired
        | Code::Replay => VectorEffect::Voids(FAILED_CRYPTOGRAPHY),
        Code::UnknownDevice => VectorEffect::Voids(UNKNOWN),
        Code::RevokedDevice | Code::WrongDevice | Code::Expired | Code::BootCount | Code::FactoryCertificate => {
            VectorEffect::Voids(UNACCEPTABLE)
        }
        Code::TestKey => VectorEffect::Lowers(InstanceIdentity, PUBLISHED_KEY),
        Code::FreshnessUnchecked => VectorEffect::Lowers(InstanceIdentity, FRESHNESS_UNCHECKED),
        Code::Cloned => VectorEffect::Lowers(InstanceIdentity, CLONED),
        Code::Debug => VectorEffect::Lowers(Configuration, FLAWED),
        Code::Lifecycle | Code::ClientId | Code::Policy => VectorEffect::Lowers(Configuration, UNACCEPTABLE),
        Code::ImplementationId | Code::Watermark => VectorEffect::Lowers(Hardware, UNKNOWN),
        Code::DeprecatedRelease | Code::Rollback => VectorEffect::Lowers(Executables, FLAWED),
        Code::NoRelease
        | Code::NoMeasurements
        | Code::UnknownComponent
        | Code::MissingComponent
        | Code::ChangedComponent
        | Code::MixedRelease => VectorEffect::Lowers(Executables, UNRECOGNISED_CODE),
        Code::RevokedRelease => VectorEffect::Lowers(Executables, UNACCEPTABLE),
        Code::Submodule => VectorEffect::Nothing,
        // `every_reason_code_has_an_effect` keeps this arm unused.
        _ => VectorEffect::Unknown,
    }
}

pub(super) fn fill(appraisal: Appraisal, outcome: &Outcome) -> Appraisal {
    let effects = || outcome.reasons.iter().map(|reason| effect(reason.code()));
    let voided = effects().filter_map(|effect| match effect {
        VectorEffect::Voids(value) => Some(value),
        VectorEffect::Unknown => Some(0),
        _ => None,
    });
    let has_evidence = outcome.tier != avow_proto::ear::Tier::None || outcome.device.is_none();
    if let Some(value) = voided.max().or((!has_evidence).then_some(0)) {
        return appraisal.with_trust(Category::InstanceIdentity, value);
    }
    let coverage = outcome.coverage;
    let checked = [
        (Category::InstanceIdentity, CHECKED, true),
        (Category::Configuration, CHECKED, coverage.lifecycle),
        (Category::Executables, APPROVED_AT_BOOT, coverage.software),
        (Category::Hardware, CHECKED, coverage.hardware),
    ];
    let affirmed =
        checked.into_iter().filter(|entry| entry.2).map(|(category, value, _)| VectorEffect::Lowers(category, value));
    affirmed.chain(effects()).fold(appraisal, |appraisal, effect| match effect {
        VectorEffect::Lowers(category, value) if value.abs() > appraisal.trust(category).abs() => {
            appraisal.with_trust(category, value)
        }
        _ => appraisal,
    })
}

#[cfg(test)]
mod tests {
    use avow_host::config::Named;

    use super::*;

    #[test]
    fn every_reason_code_has_an_effect() {
        for code in ReasonCode::CHOICES {
            assert!(!matches!(effect(*code), VectorEffect::Unknown), "{code}");
        }
    }
}
