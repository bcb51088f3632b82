//! The claims of a general EAT that no other profile has, and a verdict for each of its submodules.

use avow_proto::binding::nested_nonce;
use avow_proto::eat::{Claims, DebugStatus, MAX_SUBMODULE_DEPTH, Outcome, ProfileId, SecurityLevel, Submodule};

use super::{Appraiser, Nesting, deviations};
use crate::attester::Attester;
use crate::envelope::{UnverifiedIdentity, without_cwt_tag};
use crate::freshness::Freshness;
use crate::input::{AppraisalInput, ExpectedAttester};
use crate::policy::{Rules, TokenContext};
use crate::profiles::{NormalizedClaims, unknown_profile};
use crate::reason::{Reason, ReasonCode};
use crate::time::Time;
use crate::verdict::{Status, SubmoduleKind, SubmoduleVerdict, Verdict, VerifiedClaims};

/// A verdict names no more of the detached claims sets that no digest vouches for.
const MOST_UNVOUCHED_SETS: usize = 8;

/// The checks that hold for every claims set, since none inherits from another.
fn check_claims(claims: &Claims, received_at: Time, reasons: &mut Vec<Reason>) {
    let at = Time::from_seconds;
    if let Some(end) = claims.expires.map(at).filter(|end| *end <= received_at) {
        reasons.push(ReasonCode::Expired.because("the token had expired when it came").seeing(end));
    }
    if let Some(start) = claims.not_before.map(at).filter(|start| *start > received_at) {
        reasons.push(ReasonCode::Expired.because("the token was not valid yet when it came").seeing(start));
    }
    if claims.debug_status == Some(DebugStatus::Enabled) {
        reasons.push(ReasonCode::Debug.because("debugging is enabled"));
    }
    let has_failed = |results: &[(_, Outcome)]| results.iter().any(|(_, outcome)| *outcome == Outcome::Fail);
    if let Some(failed) = claims.measurement_results.iter().flatten().find(|comparison| has_failed(&comparison.results))
    {
        reasons.push(
            ReasonCode::UnknownComponent
                .because(format!("the device itself reports that {} found a difference", failed.system)),
        );
    }
}

/// One walk over the submodules that one signature covers.
struct Walk<'a> {
    appraiser: &'a Appraiser,
    input: &'a AppraisalInput<'a>,
    /// The claims of the token that has the signature.
    signed: &'a NormalizedClaims<'a>,
    context: TokenContext,
    freshness: Freshness<'a>,
    /// The enrolled submodules whose tokens have not been met yet.
    awaited: Vec<&'a Attester<'a>>,
}

impl Appraiser {
    /// Returns the verdicts on the submodules, and adds what follows from them to `reasons`.
    pub(super) fn appraise_submodules(
        &self,
        claims: &NormalizedClaims<'_>,
        input: &AppraisalInput<'_>,
        context: TokenContext,
        nesting: Nesting<'_>,
        reasons: &mut Vec<Reason>,
    ) -> Vec<SubmoduleVerdict> {
        let awaited = input.expected.device().map_or(Vec::new(), |device| device.submodules.iter().collect());
        let own_nonces: Vec<_> = claims.nonces.iter().map(|nonce| nested_nonce(nonce)).collect();
        let freshness = match input.freshness {
            Freshness::Unchecked => Freshness::SharedWith(&own_nonces),
            Freshness::Given(nonce) => Freshness::Given(nested_nonce(nonce)),
            Freshness::Sent(nonce, key) => Freshness::Sent(nested_nonce(nonce), key),
            shared @ Freshness::SharedWith(_) => shared,
        };
        let mut walk = Walk { appraiser: self, input, signed: claims, context, freshness, awaited };
        let mut parts = Vec::new();
        if let Some(eat) = claims.eat {
            check_claims(&eat.claims, input.received_at, reasons);
            parts =
                walk.submodules(&eat.claims, eat.claims.security_level.unwrap_or(SecurityLevel::Unrestricted), nesting);
            let is_reported =
                |name: &str| parts.iter().any(|part| part.name == name && part.kind == SubmoduleKind::Digest);
            for name in eat.unvouched_sets.iter().filter(|name| !is_reported(name)).take(MOST_UNVOUCHED_SETS) {
                let message = format!("{name}: no digest in the token vouches for these detached claims");
                reasons.push(ReasonCode::Submodule.because(message));
            }
        }
        for child in walk.awaited {
            let why = "the token of this enrolled submodule is missing";
            parts.push(SubmoduleVerdict::refused(child.name, SubmoduleKind::Token, why));
        }
        require_named(nesting.rules, input, &mut parts);
        roll_up(&parts, reasons);
        parts
    }
}

/// The rules that any of `rules` has for the submodule `name`.
fn rules_for<'a>(rules: &[&'a Rules], name: &str) -> Vec<&'a Rules> {
    rules.iter().filter_map(|rules| rules.submodule.get(name)).collect()
}

/// Holds a submodule's own claims to its rules. Claims that no key has signed have failed already.
fn apply_rules(rules: &[&Rules], verdict: &mut Verdict) {
    if verdict.claims.is_some() && !rules.is_empty() {
        let claims = verdict.claims();
        for rules in rules {
            rules.check_claims(&claims, ReasonCode::Policy, &mut verdict.reasons);
        }
    }
}

impl Walk<'_> {
    /// `ceiling` is the security level of whoever signs for these submodules, and `parent` is where `claims` stand.
    fn submodules(&mut self, claims: &Claims, ceiling: SecurityLevel, parent: Nesting<'_>) -> Vec<SubmoduleVerdict> {
        let mut parts = Vec::new();
        for (name, submodule) in claims.submodules.iter().flatten() {
            let refused = |kind: SubmoduleKind, why: &str| SubmoduleVerdict::refused(name, kind, why);
            let enrolled = self.input.expected.device().map_or(&[][..], |device| &device.submodules);
            let mut part = match (submodule, submodule.token()) {
                (_, None) if enrolled.iter().any(|child| child.name == name) => {
                    refused(SubmoduleKind::Claims, "this is enrolled to give a token of its own")
                }
                _ if parent.depth >= MAX_SUBMODULE_DEPTH => {
                    refused(SubmoduleKind::Claims, "submodules are nested more than 8 deep")
                }
                (Submodule::Claims(set), _) => {
                    let verdict = self.claims_set(name, set, ceiling, parent);
                    SubmoduleVerdict { name: name.clone(), kind: SubmoduleKind::Claims, verdict }
                }
                (_, Some(token)) => {
                    let verdict = self
                        .nested_token(name, token, parent)
                        .unwrap_or_else(|reason| Verdict::untrusted(vec![reason]));
                    SubmoduleVerdict { name: name.clone(), kind: SubmoduleKind::Token, verdict }
                }
                _ => refused(SubmoduleKind::Digest, "its detached claims are missing, or do not match their digest"),
            };
            part.verdict.conclude(self.input.expected.best());
            parts.push(part);
        }
        parts
    }

    fn claims_set(&mut self, name: &str, set: &Claims, ceiling: SecurityLevel, parent: Nesting<'_>) -> Verdict {
        let mut verdict =
            Verdict { claims: Some(VerifiedClaims::Eat(set.clone().into())), ..Verdict::untrusted(Vec::new()) };
        check_claims(set, self.input.received_at, &mut verdict.reasons);
        let own_rules = rules_for(parent.rules, name);
        let mut rules = own_rules.clone();
        if let Some(ProfileId(profile)) = &set.profile {
            match self.appraiser.policy.for_profile(profile) {
                Some(of_profile) => {
                    self.apply_profile(of_profile, &mut verdict);
                    rules.push(of_profile);
                }
                None => verdict.reasons.push(unknown_profile(Some(profile))),
            }
        }
        if let Some(level) = set.security_level.filter(|level| *level > ceiling) {
            let reason = ReasonCode::Submodule.because("it claims a higher security level than its signer");
            verdict.reasons.push(reason.expecting(format!("{} or less", ceiling.name())).seeing(level.name()));
        }
        let nesting = Nesting { depth: parent.depth + 1, rules: &rules };
        verdict.submodules = self.submodules(set, set.security_level.unwrap_or(ceiling).min(ceiling), nesting);
        require_named(&rules, self.input, &mut verdict.submodules);
        roll_up(&verdict.submodules, &mut verdict.reasons);
        apply_rules(&own_rules, &mut verdict);
        verdict
    }

    /// Holds a claims set to the profile that it names. Its format is that of the token that signs for it.
    fn apply_profile(&self, rules: &Rules, verdict: &mut Verdict) {
        rules.check_format(self.signed.format, self.context, ReasonCode::ProfileViolation, &mut verdict.reasons);
        rules.check_psa(None, None, &mut verdict.reasons);
        rules.check_claims(&verdict.claims(), ReasonCode::ProfileViolation, &mut verdict.reasons);
        if rules.strict {
            verdict.reasons.extend(deviations(self.signed));
        }
    }

    fn nested_token(&mut self, name: &str, token: &[u8], parent: Nesting<'_>) -> Result<Verdict, Reason> {
        if matches!(token.first(), Some(0x80..=0x9f)) {
            return Err(ReasonCode::Submodule.because("a nested token must be tagged"));
        }
        let token = without_cwt_tag(token);
        let claimed = UnverifiedIdentity::by(token)?;
        let expected = match self.input.expected {
            ExpectedAttester::Device(_) => {
                let by_id =
                    self.awaited.iter().position(|child| claimed.candidates().any(|id| child.has_instance_id(id)));
                let found = by_id.or_else(|| self.awaited.iter().position(|child| child.name == name));
                found.map(|index| ExpectedAttester::Device(self.awaited.remove(index)))
            }
            ExpectedAttester::Keys(anchor) => {
                anchor.submodules.iter().find(|child| child.0 == name).map(|child| ExpectedAttester::Keys(&child.1))
            }
        };
        let Some(expected) = expected else {
            let reason = ReasonCode::UnknownDevice.because("its key is not enrolled as a submodule of this device");
            return Err(match claimed.instance_id {
                Some(instance_id) => reason.seeing(hex::encode(instance_id)),
                None => reason,
            });
        };
        let mut rules = rules_for(parent.rules, name);
        // The parent chooses the name, so the enrolled name counts too. Else it could move a part away from its rules.
        if let Some(device) = expected.device().filter(|device| device.name != name) {
            rules.extend(rules_for(parent.rules, device.name));
        }
        let input = AppraisalInput { expected, token, freshness: self.freshness, watermark: None, ..*self.input };
        let mut verdict =
            self.appraiser.appraise_with_either_key(&input, Nesting { depth: parent.depth + 1, rules: &rules });
        apply_rules(&rules, &mut verdict);
        Ok(verdict)
    }
}

/// Fails each submodule that has rules and is not there, since its rules would otherwise go unchecked.
fn require_named(rules: &[&Rules], input: &AppraisalInput<'_>, parts: &mut Vec<SubmoduleVerdict>) {
    let enrolled = input.expected.device().map_or(&[][..], |device| &device.submodules);
    for name in rules.iter().flat_map(|rules| rules.submodule.keys()) {
        // The parent chooses the labels, so no other token may stand in for the one that is enrolled under this name.
        let is_enrolled = enrolled.iter().any(|child| child.name == name);
        let is_it = |part: &SubmoduleVerdict| match &part.verdict.device {
            Some(device) if is_enrolled || device == name => device == name,
            _ => part.name == *name,
        };
        if !parts.iter().any(is_it) {
            parts.push(SubmoduleVerdict::refused(
                name,
                SubmoduleKind::Claims,
                "the policy has rules for this submodule, and it is missing",
            ));
        }
    }
}

/// A device is no better than its worst part.
fn roll_up(parts: &[SubmoduleVerdict], reasons: &mut Vec<Reason>) {
    for SubmoduleVerdict { name, verdict, .. } in parts {
        for reason in verdict.reasons.iter().filter(|reason| reason.code() != ReasonCode::FreshnessUnchecked) {
            reasons.push(reason.in_submodule(name));
        }
    }
}

/// Claims sets have only their signer's word, so they fall with it.
pub(super) fn distrust_claims_sets(parts: &mut [SubmoduleVerdict]) {
    for SubmoduleVerdict { verdict, .. } in parts.iter_mut().filter(|part| part.kind == SubmoduleKind::Claims) {
        if verdict.status != Status::Untrusted {
            verdict.reasons.insert(0, ReasonCode::Submodule.because("the token that signs for it is not trusted"));
            verdict.status = Status::Untrusted;
        }
        distrust_claims_sets(&mut verdict.submodules);
    }
}
