//! The one appraisal. It does no I/O: the time and everything else that it needs are given.
//!
//! A token passes through three types, each made only by its own check: `Signed`, `Verified`, and the verdict.

mod case;
mod comparison;
mod envelope;
mod facts;
mod freshness;
mod identity;
mod keyring;
mod pairing;
mod profiles;
mod reported;
mod software;
mod submodules;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::time::SystemTime;

use avow_proto::Note;

pub(crate) use self::case::{Anchor, Case, Subject};
pub(crate) use self::comparison::{Comparison, Line};
pub(crate) use self::envelope::{Claimed, Core, Envelope, Scratch};
use self::facts::Facts;
use self::freshness::Verified;
pub(crate) use self::freshness::{Freshness, replay};
use self::keyring::Keyring;
pub(crate) use self::keyring::Receipts;
pub(crate) use self::reported::{reported_device, reported_release, signed_nonces};
use self::software::Catalogue;
pub(crate) use self::submodules::without_cwt_tag;
use crate::model::{Device, Enrolment, Reason, ReasonCode, Release, Shown, TrustedKey, Verdict};
use crate::policy::{Policy, Rules};
use crate::time::Time;

/// Judges tokens against approved releases and a policy.
#[derive(Debug, Clone, Default)]
pub struct Appraiser {
    /// Each model's releases, oldest first.
    releases: HashMap<String, Vec<Release>>,
    policy: Policy,
    strict: bool,
}

impl Appraiser {
    /// Adds a release.
    #[must_use]
    pub fn with_release(mut self, release: Release) -> Self {
        self.releases.entry(release.model.clone()).or_default().push(release);
        self
    }

    /// Sets the policy, from the text of a `policy.toml`.
    pub fn with_policy(self, text: &str) -> anyhow::Result<Self> {
        Ok(Self { policy: Policy::parse(text)?, ..self })
    }

    /// Refuses the harmless deviations that are otherwise notes.
    #[must_use]
    pub fn strict(self) -> Self {
        Self { strict: true, ..self }
    }

    /// Judges a token that `device` gave for `nonce`. With no nonce, the best outcome is a warning.
    ///
    /// This remembers nothing, so it cannot see a boot count fall. A [`Gateway`](crate::Gateway) does.
    pub fn appraise(&self, device: &Device, token: &[u8], nonce: Option<&[u8]>, now: SystemTime) -> Verdict {
        let freshness = nonce.map_or(Freshness::Unchecked, Freshness::Given);
        self.examine(&Case::new(Subject::Device(&device.0), token, freshness, now.into()))
    }

    pub(crate) fn examine(&self, case: &Case<'_>) -> Verdict {
        let mut verdict = self.examine_by_present_key(case);
        if let (Subject::Device(device), false) = (case.subject, verdict.is_signed())
            && let Some((former, until)) = device.as_before()
        {
            let earlier = self.examine_by_present_key(&Case { subject: Subject::Device(&former), ..*case });
            if earlier.is_signed() && case.now < until {
                return Verdict { review_at: Time::earliest(earlier.review_at, Some(until)), ..earlier };
            }
            let refusal = verdict.reasons.iter_mut().find(|reason| reason.code() == ReasonCode::BadSignature);
            if let Some(reason) = refusal.filter(|_| earlier.is_signed()) {
                let message = format!("the device still signs with its replaced key, which counted until {until}");
                *reason = ReasonCode::BadSignature.because(message);
            }
        }
        verdict
    }

    fn examine_by_present_key(&self, case: &Case<'_>) -> Verdict {
        let mut verdict = authenticate(case, |verified| self.judge(verified, case)).unwrap_or_else(|refused| *refused);
        if let Subject::Device(device) = case.subject {
            verdict.device = Some(device.name.clone());
            verdict.instance_id = Some(device.instance_id.0.clone());
            if device.revoked {
                verdict.reasons.insert(0, revoked_device());
            }
            verdict.reasons.extend(ended_endorsement(device, case.now));
            verdict.review_at = Time::earliest(verdict.review_at, device.expires.filter(|end| *end > case.now));
        }
        if verdict.is_signed() && case.subject.keys().iter().any(TrustedKey::is_published) {
            verdict
                .reasons
                .push(ReasonCode::TestKey.because("the key is a published test key, so anyone can sign with it"));
        }
        verdict.conclude(case.subject.best());
        if verdict.reasons.iter().any(|reason| !reason.code().is_warning() && reason.code() != ReasonCode::Submodule) {
            submodules::distrust_claims_sets(&mut verdict.submodules);
        }
        verdict
    }

    fn judge(&self, verified: Verified<'_>, case: &Case<'_>) -> Verdict {
        let (facts, reasons) = verified.into_parts();
        let (form, notes) = (Some(facts.form.clone()), facts.notes);
        let mut verdict = Verdict {
            profile: Some(facts.profile),
            form,
            notes,
            claims: Some(facts.shown()),
            has_the_nonce: reasons.is_empty(),
            ..Verdict::untrusted(reasons)
        };
        let device = if let Subject::Device(device) = case.subject { Some(device) } else { None };
        let model = device.map(|device| facts.model_of(device));
        let model_rules = &self.policy.for_model(model.as_deref())[..];
        verdict.coverage.lifecycle = facts.lifecycle.is_some();
        verdict.reasons.extend(identity::check_lifecycle(&facts, model_rules));
        match device.zip(model.as_deref()) {
            Some((device, model)) => {
                identity::check_enrolment(device, &facts, &mut verdict.reasons);
                // Something is remembered only from a fresh token of this very device.
                let is_own = !verdict.reasons.iter().any(|reason| reason.code().is_about_origin());
                (verdict.boot_count, verdict.boot) =
                    if is_own { (facts.boot_count, facts.boot()) } else { (None, None) };
                verdict.reasons.extend(identity::check_boot_count(device, &facts, case));
                verdict.reasons.extend(identity::check_watermark(device, &facts, case));
                let releases = self.releases.get(model).map_or(&[][..], Vec::as_slice);
                let newest = case.memory.and_then(|memory| memory.newest_release(&device.instance_id.0));
                judge_software(Catalogue { model, releases, now: case.now }, newest, &facts, model_rules, &mut verdict);
                verdict.is_newest &= is_own;
                (verdict.model, verdict.coverage.hardware) = (Some(model.into()), identity::covers_hardware(device));
            }
            None => {
                verdict.instance_id = facts.instance_id.map(Vec::from);
                let expected =
                    case.subject.profile_and_encryption_key().0.filter(|expected| *expected != facts.profile);
                let reason = |expected| {
                    ReasonCode::WrongProfile
                        .because("the token has another profile")
                        .expecting(expected)
                        .seeing(facts.profile)
                };
                verdict.reasons.extend(expected.map(reason));
            }
        }
        let rules = self.apply_policy(&facts, case, model_rules, &mut verdict);
        verdict.submodules = self.judge_entity(&facts, case, &rules, &mut verdict.reasons);
        verdict
    }

    /// Applies the rules of the token's declared profile and of its model, and returns them.
    fn apply_policy<'a>(
        &'a self,
        facts: &Facts<'_>,
        case: &Case<'_>,
        of_model: &[&'a Rules],
        verdict: &mut Verdict,
    ) -> Vec<&'a Rules> {
        let named = facts.entity.and_then(|entity| entity.claims.profile.as_ref()).map(|profile| profile.0.as_str());
        let of_profile = named.and_then(|name| self.policy.for_profile(name));
        if named.is_some() && of_profile.is_none() {
            verdict.reasons.push(profiles::unknown_profile(named));
        }
        let mut applied = Vec::new();
        let is_own = |id: &Vec<u8>| !matches!(case.subject, Subject::Device(device) if device.instance_id.0 != *id);
        let identifiers = [facts.form.key_id.as_ref().is_some_and(is_own), facts.instance_id.is_some()];
        let of_model = of_model.iter().map(|rules| (*rules, ReasonCode::Policy));
        for (rules, code) in of_profile.map(|rules| (rules, ReasonCode::ProfileViolation)).into_iter().chain(of_model) {
            rules.check_form(facts.form, identifiers, case.depth > 0, code, &mut verdict.reasons);
            rules.check_psa(facts.lifecycle.and_then(Result::ok), facts.client_id, &mut verdict.reasons);
            if rules.reads_claims() {
                rules.check_claims(&verdict.claims(), code, &mut verdict.reasons);
            }
            applied.push(rules);
        }
        if self.strict || applied.iter().any(|rules| rules.strict) {
            let deviations = facts.notes.iter().filter(|note| *note != Note::Labels2021);
            verdict.reasons.extend(deviations.map(|note| ReasonCode::ProfileViolation.because(note)));
        }
        applied
    }
}

fn judge_software(
    catalogue: Catalogue<'_>,
    newest: Option<&str>,
    facts: &Facts<'_>,
    rules: &[&Rules],
    verdict: &mut Verdict,
) {
    let Some(components) = &facts.components else { return };
    let unread_format = facts.entity.and_then(|entity| entity.unread_formats.first());
    if components.is_empty() && unread_format.is_none() && rules.iter().any(|rules| rules.allow_no_measurements) {
        return;
    }
    catalogue.check(components, newest, verdict);
    if let Some(format) = unread_format {
        let reason =
            ReasonCode::UnknownComponent.because("a measurement is in a format that cannot be compared with a release");
        verdict.reasons.push(reason.expecting("Content-Format 295 or 296, with a digest").seeing(format));
    }
}

/// Checks the signature, reads the claims, compares the nonce, and hands the outcome to `then`.
fn authenticate<T>(case: &Case<'_>, then: impl FnOnce(Verified<'_>) -> T) -> Result<T, Box<Verdict>> {
    let (mut for_token, mut for_claims, mut entity) = Default::default();
    let (expected, encryption_key) = case.subject.profile_and_encryption_key();
    let refused = |reason: Reason| Verdict::untrusted(identity::explain_refusal(reason, case));
    let envelope = Envelope::open(case.token, encryption_key, &mut for_token).map_err(refused)?;
    let signed = envelope.verify(&Keyring::new(case.subject, case.receipts), &mut for_claims).map_err(refused)?;
    let facts = profiles::read(&signed, expected, &mut entity).map_err(|(profile, reason)| {
        let (form, claims) = (Some(signed.form().clone()), Some(Shown::Payload(signed.payload().into())));
        Verdict { profile, form, claims, ..Verdict::untrusted(vec![reason]) }
    })?;
    Ok(then(case.freshness.check(facts)))
}

fn ended_endorsement(device: &Enrolment, now: Time) -> Option<Reason> {
    let end = device.expires.filter(|end| *end <= now)?;
    Some(ReasonCode::Expired.because(format!("the device's key was endorsed until {end}; import a newer endorsement")))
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
        Error::BadSignature | Error::Undecryptable => ReasonCode::BadSignature.because(error),
        Error::Unprotected => ReasonCode::Unprotected.because(error),
        Error::UnknownProfile => ReasonCode::UnknownProfile.because(error),
        Error::Claim { .. } | Error::Form { .. } => ReasonCode::ProfileViolation.because(error),
        _ => ReasonCode::Malformed.because(error),
    }
}
