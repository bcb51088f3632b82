//! The one appraisal. It does no I/O: the time and everything else that it needs are given.
//!
//! A token passes through three types, each made only by its own check: `Signed`, `Verified`, and the verdict.

mod envelope;
mod facts;
mod freshness;
mod identity;
mod keyring;
mod psa;
mod software;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::time::SystemTime;

pub(crate) use self::envelope::{Envelope, claimed_instance_id};
use self::facts::Facts;
pub(crate) use self::freshness::Freshness;
use self::freshness::Verified;
use self::keyring::Keyring;
pub(crate) use self::keyring::Receipts;
use crate::model::{Device, Enrolment, Reason, ReasonCode, Release, Status, TrustedKey, Verdict};
use crate::time::Time;

/// Judges tokens against approved releases.
#[derive(Debug, Clone, Default)]
pub struct Appraiser {
    /// Each model's releases, oldest first.
    releases: HashMap<String, Vec<Release>>,
    strict: bool,
}

/// Whom a token should come from.
#[derive(Clone, Copy)]
pub(crate) enum Subject<'a> {
    Device(&'a Enrolment),
    /// Whoever holds one of these keys. Nothing is known of its software.
    Keys(&'a [TrustedKey]),
}

/// One token and its circumstances.
pub(crate) struct Case<'a> {
    pub(crate) subject: Subject<'a>,
    pub(crate) token: &'a [u8],
    pub(crate) freshness: Freshness<'a>,
    /// Signature checks that have succeeded before. New ones are added.
    pub(crate) receipts: Option<&'a Receipts>,
}

impl Appraiser {
    /// Adds a release.
    #[must_use]
    pub fn with_release(mut self, release: Release) -> Self {
        self.releases.entry(release.model.clone()).or_default().push(release);
        self
    }

    /// Refuses the harmless deviations that are otherwise notes.
    #[must_use]
    pub fn strict(self) -> Self {
        Self { strict: true, ..self }
    }

    /// Judges a token that `device` gave for `nonce`. With no nonce, the best outcome is a warning.
    pub fn appraise(&self, device: &Device, token: &[u8], nonce: Option<&[u8]>, now: SystemTime) -> Verdict {
        let freshness = nonce.map_or(Freshness::Unchecked, Freshness::Given);
        self.examine(&Case { subject: Subject::Device(&device.0), token, freshness, receipts: None }, now.into())
    }

    pub(crate) fn examine(&self, case: &Case<'_>, _now: Time) -> Verdict {
        let mut verdict =
            authenticate(case, |verified| self.judge(verified, case.subject)).unwrap_or_else(|refused| *refused);
        if let Subject::Device(device) = case.subject {
            verdict.device = Some(device.name.clone());
            verdict.instance_id = Some(device.instance_id.0.clone());
            if device.revoked {
                verdict.reasons.insert(0, revoked_device());
                verdict.status = Status::Untrusted;
            }
        }
        verdict
    }

    fn judge(&self, verified: Verified<'_>, subject: Subject<'_>) -> Verdict {
        let (facts, mut reasons) = verified.into_parts();
        if self.strict {
            reasons.extend(facts.notes.iter().map(|note| ReasonCode::ProfileViolation.because(note)));
        }
        reasons.extend(identity::check_lifecycle(&facts));
        let mut release = None;
        if let Subject::Device(device) = subject {
            identity::check_enrolment(device, &facts, &mut reasons);
            let model = facts.model_of(device);
            let releases = self.releases.get(model.as_ref()).map_or(&[][..], Vec::as_slice);
            release = software::check(&model, releases, &facts.components, &mut reasons);
        }
        reasons.sort_by_key(|reason| reason.code().is_warning());
        let status = match subject {
            _ if reasons.iter().any(|reason| !reason.code().is_warning()) => Status::Untrusted,
            Subject::Keys(_) => Status::Valid,
            Subject::Device(_) if reasons.is_empty() => Status::Trusted,
            Subject::Device(_) => Status::Warning,
        };
        Verdict {
            status,
            device: None,
            instance_id: matches!(subject, Subject::Keys(_)).then(|| facts.instance_id.into()),
            profile: Some(facts.profile),
            release: release.map(|release| release.name.clone()),
            software_judged: matches!(subject, Subject::Device(_)),
            reasons,
            notes: facts.notes,
            payload: Some(facts.payload.into()),
        }
    }
}

/// Checks the signature, reads the claims, compares the nonce, and hands the outcome to `then`.
fn authenticate<T>(case: &Case<'_>, then: impl FnOnce(Verified<'_>) -> T) -> Result<T, Box<Verdict>> {
    let [for_token, for_claims] = &mut [Vec::new(), Vec::new()];
    let signed = Envelope::open(case.token, for_token)
        .and_then(|envelope| envelope.verify(&Keyring::new(case.subject, case.receipts), for_claims))
        .map_err(|reason| Verdict::untrusted(identity::explain_refusal(reason, case)))?;
    let facts = Facts::read(signed).map_err(|(profile, reason)| Verdict {
        profile,
        payload: Some(signed.claims().encoded().into()),
        ..Verdict::untrusted(vec![reason])
    })?;
    Ok(then(case.freshness.check(facts)))
}

/// The software in a token as a release of the device's model, unless the token fails for anything but its software.
pub(crate) fn reported_release(
    device: &Enrolment,
    token: &[u8],
    freshness: Freshness<'_>,
    name: &str,
) -> Result<Release, Reason> {
    let case = Case { subject: Subject::Device(device), token, freshness, receipts: None };
    let reasons = Appraiser::default().examine(&case, Time::now()).reasons;
    if let Some(doubt) =
        reasons.into_iter().find(|reason| !reason.code().is_warning() && reason.code() != ReasonCode::NoRelease)
    {
        return Err(doubt);
    }
    let release = authenticate(&case, |verified| {
        let (facts, _) = verified.into_parts();
        Release {
            components: facts.components.iter().copied().map(Into::into).collect(),
            ..Release::new(&facts.model_of(device), name)
        }
    });
    release.map_err(|_| ReasonCode::Malformed.because("the token cannot be read"))
}

pub(crate) fn revoked_device() -> Reason {
    ReasonCode::RevokedDevice.because("the operator has revoked this device")
}

/// The reason for an error of the token crate.
fn refusal(error: avow_proto::Error) -> Reason {
    use avow_proto::Error;
    match error {
        Error::AlgorithmMismatch { key, token } => ReasonCode::Algorithm.because(error).expecting(key).seeing(token),
        Error::Algorithm(_) => ReasonCode::Algorithm.because(error),
        Error::BadSignature => ReasonCode::BadSignature.because(error),
        Error::UnknownProfile => ReasonCode::UnknownProfile.because(error),
        Error::Claim { .. } => ReasonCode::ProfileViolation.because(error),
        _ => ReasonCode::Malformed.because(error),
    }
}
