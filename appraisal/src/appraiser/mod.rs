//! The one appraisal.
//!
//! Only the signature check makes a `Signed`, only a `Signed` yields claims, and only the nonce check makes a `Fresh`.

mod comparison;
mod identity;
mod matching;
pub(crate) mod model_releases;
mod reported;
pub(crate) mod software;
mod submodules;

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::SystemTime;

use avow_common::named::Named;
use avow_proto::Note;
use avow_proto::psa::Omission;

pub use self::comparison::{Comparison, Line};
use self::model_releases::ModelReleases;
pub use self::reported::{ReportedIdentity, reported_identity, reported_release, signed_nonces};
use self::software::ReferenceValues;
use crate::Error;
use crate::attester::{Attester, CertificateStatus};
use crate::envelope::Envelope;
use crate::freshness::Freshness;
use crate::input::{AppraisalInput, ExpectedAttester, TrustAnchor};
use crate::key::{Keyring, TrustedKey};
use crate::policy::{Policy, Rules, TokenContext};
use crate::profiles::{self, NormalizedClaims};
use crate::reason::{Reason, ReasonCode, revoked_device};
use crate::release::Release;
use crate::time::Time;
use crate::verdict::{Verdict, VerifiedClaims};

/// Appraises tokens against approved releases and a policy.
#[derive(Debug, Clone, Default)]
pub struct Appraiser {
    /// By model.
    releases: HashMap<String, ModelReleases>,
    policy: Policy,
    /// Whether the policy can tell apart two tokens that differ only in claims such as the nonce.
    fixes_volatile_claim: bool,
    strict: bool,
}

/// Where a token stands among submodules. The default is the outermost token.
#[derive(Clone, Copy, Default)]
struct Nesting<'a> {
    depth: usize,
    /// The rules that the enclosing tokens have for this one, and through those for its own submodules.
    rules: &'a [&'a Rules],
}

impl Appraiser {
    /// Adds a release.
    #[must_use]
    pub fn with_release(mut self, release: Release) -> Self {
        self.releases.entry(release.model.clone()).or_default().push(release);
        self
    }

    /// Sets the policy, from the text of a `policy.toml`.
    pub fn with_policy(self, text: &str) -> Result<Self, Error> {
        let policy = Policy::parse(text)?;
        Ok(Self { fixes_volatile_claim: policy.fixes_volatile_claim(), policy, ..self })
    }

    /// Refuses the harmless deviations that are otherwise notes.
    #[must_use]
    pub fn strict(self) -> Self {
        Self { strict: true, ..self }
    }

    /// Appraises a token that `attester` gave for `nonce`. With no nonce, the best outcome is a warning.
    ///
    /// This remembers nothing, so it cannot see a boot count fall.
    pub fn appraise(&self, attester: &Attester<'_>, token: &[u8], nonce: Option<&[u8]>, now: SystemTime) -> Verdict {
        let freshness = nonce.map_or(Freshness::Unchecked, Freshness::Given);
        self.appraise_input(&AppraisalInput::new(ExpectedAttester::Device(attester), token, freshness, now.into()))
    }

    #[doc(hidden)]
    pub fn appraise_input(&self, input: &AppraisalInput<'_>) -> Verdict {
        self.appraise_with_either_key(input, Nesting::default())
    }

    /// Tries a device's present key, and then the one that it has replaced.
    fn appraise_with_either_key(&self, input: &AppraisalInput<'_>, nesting: Nesting<'_>) -> Verdict {
        let mut verdict = self.appraise_with_present_key(input, nesting);
        let device = input.expected.device();
        if verdict.is_signed() && !device.is_some_and(|device| device.is_named_as_before(input.token)) {
            return verdict;
        }
        let Some((former, until)) = device.and_then(Attester::before_rotation) else { return verdict };
        let former_input = AppraisalInput { expected: ExpectedAttester::Device(&former), ..*input };
        let by_former = self.appraise_with_present_key(&former_input, nesting);
        if !by_former.is_signed() {
            return verdict;
        }
        if input.now < until {
            return Verdict { review_at: Time::earliest(by_former.review_at, Some(until)), ..by_former };
        }
        if let Some(reason) = verdict.reasons.iter_mut().find(|reason| reason.code() == ReasonCode::BadSignature) {
            let message = format!("the device still signs with its replaced key, which counted until {until}");
            *reason = ReasonCode::BadSignature.because(message);
        }
        verdict
    }

    fn appraise_with_present_key(&self, input: &AppraisalInput<'_>, nesting: Nesting<'_>) -> Verdict {
        let appraised = with_signed_claims(input, |claims| self.appraise_claims(claims, input, nesting));
        let mut verdict = appraised.unwrap_or_else(|refused| *refused);
        if let Some(device) = input.expected.device() {
            verdict.device = Some(device.name.into());
            verdict.instance_id = Some(device.instance_id().into());
            if device.revoked {
                verdict.reasons.insert(0, revoked_device());
            }
            verdict.reasons.extend(ended_endorsement(device, input.now));
            for end in [device.expires, device.certificate.and_then(CertificateStatus::end)] {
                verdict.review_at = Time::earliest(verdict.review_at, end.filter(|end| *end > input.now));
            }
        }
        if verdict.is_signed() && input.expected.keys().iter().any(TrustedKey::is_known_test_key) {
            let reason = ReasonCode::TestKey.because("the key is a published test key, so anyone can sign with it");
            verdict.reasons.push(reason);
        }
        verdict.conclude(input.expected.best());
        if verdict.reasons.iter().any(|reason| !reason.code().is_warning() && reason.code() != ReasonCode::Submodule) {
            submodules::distrust_claims_sets(&mut verdict.submodules);
        }
        verdict
    }

    /// Runs every check, also after one has failed, so that the verdict lists all that is wrong.
    fn appraise_claims(
        &self,
        claims: &NormalizedClaims<'_>,
        input: &AppraisalInput<'_>,
        nesting: Nesting<'_>,
    ) -> Verdict {
        let device = input.expected.device();
        let model = device.map(|device| claims.model_of(device));
        let model_rules = self.policy.for_model(model.as_deref());
        let is_waived = |omission: &Omission| model_rules.iter().any(|rules| rules.waives(*omission));
        if let Some(omission) = claims.omissions.iter().find(|omission| !is_waived(omission)) {
            return profiles::refuse_omission(omission, claims);
        }
        let freshness = input.freshness.check(&claims.nonces);
        let mut verdict = Verdict {
            profile: Some(claims.profile),
            format: Some(claims.format.clone()),
            notes: claims.notes,
            claims: Some(claims.shown()),
            is_fresh: freshness.is_ok(),
            ..Verdict::untrusted(Vec::from_iter(freshness.err()))
        };
        verdict.coverage.lifecycle = claims.lifecycle.is_some();
        verdict.reasons.extend(identity::check_lifecycle(claims, &model_rules));
        match device.zip(model.as_deref()) {
            Some((device, model)) => self.appraise_enrolled(device, model, claims, input, &model_rules, &mut verdict),
            None => {
                verdict.instance_id = claims.instance_id.map(Vec::from);
                if let ExpectedAttester::Keys(TrustAnchor { profile: Some(accepted), .. }) = input.expected
                    && !accepted.accepts(claims.profile)
                {
                    let reason = ReasonCode::WrongProfile.because("the token has another profile");
                    verdict.reasons.push(reason.expecting(accepted.label()).seeing(claims.profile));
                }
            }
        }
        let is_own = |id: &Vec<u8>| device.is_none_or(|device| device.instance_id() == id);
        let context = TokenContext {
            has_key_id: claims.format.key_id.as_ref().is_some_and(is_own),
            has_instance_id: claims.instance_id.is_some(),
            is_nested: nesting.depth > 0,
        };
        let mut rules = self.apply_policy(claims, context, &model_rules, &mut verdict);
        rules.extend(nesting.rules);
        let nesting = Nesting { rules: &rules, ..nesting };
        verdict.submodules = self.appraise_submodules(claims, input, context, nesting, &mut verdict.reasons);
        verdict
    }

    /// The checks that need an enrolment: identity, boot count, watermark and software.
    fn appraise_enrolled(
        &self,
        device: &Attester<'_>,
        model: &str,
        claims: &NormalizedClaims<'_>,
        input: &AppraisalInput<'_>,
        rules: &[&Rules],
        verdict: &mut Verdict,
    ) {
        identity::check_enrolment(device, claims, input.now, &mut verdict.reasons);
        verdict.review_at = identity::ambiguous_until(device, claims, input.now).filter(|until| *until != Time::NEVER);
        // Only a fresh token of this very device may add to what later tokens are held to.
        let is_own = !verdict.reasons.iter().any(|reason| reason.code().is_about_origin());
        if is_own {
            verdict.boot_count = claims.boot_count;
            verdict.boot = claims.boot();
            verdict.boot_seed = claims.boot_seed.map(Vec::from);
        }
        verdict.reasons.extend(identity::check_client_id_is_pinned(device, claims, rules));
        verdict.reasons.extend(identity::check_boot_count(device, claims, input));
        verdict.reasons.extend(identity::check_watermark(device, claims, input));

        let no_releases = ModelReleases::default();
        let releases = self.releases.get(model).unwrap_or(&no_releases);
        let newest = input.rollback.and_then(|rollback| rollback.newest_release(device.instance_id()));
        let reference_values = ReferenceValues { model, releases, own_digests: device.own_digests, now: input.now };
        appraise_software(reference_values, newest, claims, rules, verdict);
        verdict.is_newest &= is_own;
        verdict.model = Some(model.into());
        verdict.coverage.hardware = identity::covers_hardware(device);
        // Without this the token has no fingerprint, so each of its successors is appraised and stored in full.
        if !self.fixes_volatile_claim {
            let mut hasher = DefaultHasher::new();
            (device.credentials.key, device.watermark.map(|mark| (mark.id.0, mark.software_key))).hash(&mut hasher);
            verdict.checked_with = Some(hasher.finish());
        }
    }

    /// Applies the rules of the token's declared profile and of its model, and returns them.
    fn apply_policy<'a>(
        &'a self,
        claims: &NormalizedClaims<'_>,
        context: TokenContext,
        of_model: &[&'a Rules],
        verdict: &mut Verdict,
    ) -> Vec<&'a Rules> {
        let mut applied = Vec::new();
        if let Some(name) = claims.eat.and_then(|eat| eat.claims.profile.as_ref()) {
            match self.policy.for_profile(&name.0) {
                Some(rules) => applied.push((rules, ReasonCode::ProfileViolation)),
                None => verdict.reasons.push(profiles::unknown_profile(Some(&name.0))),
            }
        }
        applied.extend(of_model.iter().map(|rules| (*rules, ReasonCode::Policy)));
        for (rules, code) in &applied {
            rules.check_format(claims.format, context, *code, &mut verdict.reasons);
            rules.check_psa(claims.lifecycle.and_then(Result::ok), claims.client_id, &mut verdict.reasons);
            if rules.reads_claims() {
                rules.check_claims(&verdict.claims(), *code, &mut verdict.reasons);
            }
        }
        if self.strict || applied.iter().any(|(rules, _)| rules.strict) {
            verdict.reasons.extend(deviations(claims));
        }
        applied.into_iter().map(|(rules, _)| rules).collect()
    }
}

/// The token's notes, as the failures that a strict appraisal makes of them.
fn deviations(claims: &NormalizedClaims<'_>) -> impl Iterator<Item = Reason> {
    claims.notes.iter().filter(|note| *note != Note::Labels2021).map(|note| ReasonCode::ProfileViolation.because(note))
}

fn appraise_software(
    reference_values: ReferenceValues<'_>,
    newest: Option<&str>,
    claims: &NormalizedClaims<'_>,
    rules: &[&Rules],
    verdict: &mut Verdict,
) {
    let Some(components) = &claims.components else { return };
    let unread_format = claims.eat.and_then(|eat| eat.unread_formats.first());
    if components.is_empty() && unread_format.is_none() && rules.iter().any(|rules| rules.allow_no_measurements) {
        return;
    }
    reference_values.check(components, newest, verdict);
    if let Some(format) = unread_format {
        let reason =
            ReasonCode::UnknownComponent.because("a measurement is in a format that cannot be compared with a release");
        verdict.reasons.push(reason.expecting("Content-Format 295 or 296, with a digest").seeing(format));
    }
}

/// Checks the signature, and hands the claims to `read`. The nonce is left to `read`.
fn with_signed_claims<T>(
    input: &AppraisalInput<'_>,
    read: impl FnOnce(&NormalizedClaims<'_>) -> T,
) -> Result<T, Box<Verdict>> {
    let (mut token_buffer, mut claims_buffer, mut eat) = Default::default();
    let (profile, encryption_key) = input.expected.profile_and_encryption_key();
    let refused = |reason: Reason| Verdict::untrusted(identity::explain_refusal(reason, input));
    let envelope = Envelope::open(input.token, encryption_key, &mut token_buffer).map_err(refused)?;
    let keyring = Keyring::new(input.expected.keys(), input.signatures);
    let signed = envelope.verify(&keyring, &mut claims_buffer).map_err(refused)?;
    let claims = profiles::read(&signed, profile, &mut eat).map_err(|(profile, reason)| Verdict {
        profile,
        format: Some(signed.format().clone()),
        claims: Some(VerifiedClaims::Payload(signed.payload().into())),
        ..Verdict::untrusted(vec![reason])
    })?;
    Ok(read(&claims))
}

fn ended_endorsement(device: &Attester<'_>, now: Time) -> Option<Reason> {
    if let Some(failure) = device.certificate.and_then(|status| status.failure(now)) {
        return Some(failure);
    }
    let end = device.expires.filter(|end| *end <= now)?;
    Some(ReasonCode::Expired.because(format!("the device's key was endorsed until {end}; import a newer endorsement")))
}
