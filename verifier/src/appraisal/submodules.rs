//! The claims of a general EAT that no other profile has, and a verdict for each of its submodules.

use avow_proto::eat::{Claims, DebugStatus, MAX_SUBMODULE_DEPTH, Outcome, ProfileId, SecurityLevel, Submodule};

use super::facts::Facts;
use super::profiles::{Entity, unknown_profile};
use super::{Appraiser, Case, Claimed, Freshness, Subject};
use crate::model::{Enrolment, Part, Reason, ReasonCode, Shown, Status, Verdict};
use crate::policy::Rules;
use crate::time::Time;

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

/// One pass over the submodules that one signature covers.
struct Walk<'a> {
    appraiser: &'a Appraiser,
    case: &'a Case<'a>,
    freshness: Freshness<'a>,
    /// The enrolled submodules whose tokens have not been met yet.
    awaited: Vec<&'a Enrolment>,
}

impl Appraiser {
    /// Returns the verdicts on the submodules, and adds what follows from them to `reasons`.
    pub(super) fn judge_entity(
        &self,
        facts: &Facts<'_>,
        case: &Case<'_>,
        rules: &[&Rules],
        reasons: &mut Vec<Reason>,
    ) -> Vec<Part> {
        let awaited =
            if let Subject::Device(device) = case.subject { device.submodules.iter().collect() } else { Vec::new() };
        let freshness = if let Freshness::Unchecked = case.freshness {
            Freshness::SharedWith(&facts.nonces)
        } else {
            case.freshness
        };
        let (mut walk, mut parts) = (Walk { appraiser: self, case, freshness, awaited }, Vec::new());
        if let Some(Entity { claims, strays, .. }) = facts.entity {
            check_claims(claims, case.received_at, reasons);
            parts = walk.submodules(
                claims,
                claims.security_level.unwrap_or(SecurityLevel::Unrestricted),
                rules,
                case.depth,
            );
            for name in strays
                .iter()
                .filter(|name| parts.iter().all(|part| part.name != **name || part.kind != "digest"))
                .take(8)
            {
                reasons.push(
                    ReasonCode::Submodule
                        .because(format!("{name}: no digest in the token vouches for these detached claims")),
                );
            }
        }
        let absent =
            |child: &Enrolment| Part::refused(&child.name, "token", "the token of this enrolled submodule is missing");
        parts.extend(walk.awaited.into_iter().map(absent));
        require_named(rules, &mut parts);
        roll_up(&parts, reasons);
        parts
    }
}

impl Walk<'_> {
    /// `ceiling` is the security level of whoever signs for these submodules.
    fn submodules(&mut self, claims: &Claims, ceiling: SecurityLevel, rules: &[&Rules], depth: usize) -> Vec<Part> {
        let mut parts = Vec::new();
        for (name, submodule) in claims.submodules.iter().flatten() {
            let rules_for = |name: &str| rules.iter().filter_map(|rules| rules.submodule.get(name)).collect::<Vec<_>>();
            let mut rules = rules_for(name);
            let is_enrolled = matches!(self.case.subject, Subject::Device(device) if device.submodules.iter().any(|child| child.name == *name));
            let mut part = match (submodule, submodule.token()) {
                (_, None) if is_enrolled => {
                    Part::refused(name, "claims", "this is enrolled to give a token of its own")
                }
                _ if depth >= MAX_SUBMODULE_DEPTH => {
                    Part::refused(name, "claims", "submodules are nested more than 8 deep")
                }
                (Submodule::Claims(set), _) => self.claims_set(name, set, ceiling, &rules, depth + 1),
                (_, Some(token)) => self.nested(name, token, depth + 1),
                _ => Part::refused(name, "digest", "its detached claims are missing, or do not match their digest"),
            };
            // The parent chooses the name, so it could otherwise move a part away from its rules.
            rules.extend(
                part.verdict
                    .device
                    .iter()
                    .filter(|enrolled| *enrolled != name)
                    .flat_map(|enrolled| rules_for(enrolled)),
            );
            if part.verdict.claims.is_some() {
                let shown = if rules.is_empty() { serde_json::Value::Null } else { part.verdict.claims() };
                rules
                    .iter()
                    .for_each(|rules| rules.check_claims(&shown, ReasonCode::Policy, &mut part.verdict.reasons));
            }
            part.verdict.conclude(self.case.subject.best());
            parts.push(part);
        }
        parts
    }

    fn claims_set(&mut self, name: &str, set: &Claims, ceiling: SecurityLevel, rules: &[&Rules], depth: usize) -> Part {
        let mut verdict = Verdict { claims: Some(Shown::Eat(set.clone().into())), ..Verdict::untrusted(Vec::new()) };
        check_claims(set, self.case.received_at, &mut verdict.reasons);
        if let Some(ProfileId(named)) = &set.profile {
            match self.appraiser.policy.for_profile(named) {
                Some(rules) => {
                    rules.check_claims(&verdict.claims(), ReasonCode::ProfileViolation, &mut verdict.reasons)
                }
                None => verdict.reasons.push(unknown_profile(Some(named))),
            }
        }
        if let Some(level) = set.security_level.filter(|level| *level > ceiling) {
            let reason = ReasonCode::Submodule.because("it claims a higher security level than its signer");
            verdict.reasons.push(reason.expecting(format!("{} or less", ceiling.name())).seeing(level.name()));
        }
        verdict.submodules = self.submodules(set, set.security_level.unwrap_or(ceiling).min(ceiling), rules, depth);
        require_named(rules, &mut verdict.submodules);
        roll_up(&verdict.submodules, &mut verdict.reasons);
        Part { name: name.into(), kind: "claims", verdict }
    }

    fn nested(&mut self, name: &str, token: &[u8], depth: usize) -> Part {
        let part = |verdict: Verdict| Part { name: name.into(), kind: "token", verdict };
        if matches!(token.first(), Some(0x80..=0x9f)) {
            return Part::refused(name, "token", "a nested token must be tagged");
        }
        let token = without_cwt_tag(token);
        let claimed = match Claimed::by(token) {
            Ok(claimed) => claimed,
            Err(reason) => return part(Verdict::untrusted(vec![reason])),
        };
        let subject = match self.case.subject {
            Subject::Device(_) => {
                let by_id =
                    self.awaited.iter().position(|child| claimed.candidates().any(|id| child.has_instance_id(id)));
                let found = by_id.or_else(|| self.awaited.iter().position(|child| child.name == name));
                found.map(|index| Subject::Device(self.awaited.remove(index)))
            }
            Subject::Keys(anchor) => {
                anchor.submodules.iter().find(|child| child.0 == name).map(|child| Subject::Keys(&child.1))
            }
        };
        let Some(subject) = subject else {
            let reason = ReasonCode::UnknownDevice.because("its key is not enrolled as a submodule of this device");
            return part(Verdict::untrusted(vec![
                claimed.instance_id.map(hex::encode).into_iter().fold(reason, Reason::seeing),
            ]));
        };
        part(self.appraiser.examine(&Case {
            subject,
            token,
            freshness: self.freshness,
            watermark: None,
            depth,
            ..*self.case
        }))
    }
}

/// A rule on a submodule that is not there would pass in silence.
fn require_named(rules: &[&Rules], parts: &mut Vec<Part>) {
    for name in rules.iter().flat_map(|rules| rules.submodule.keys()) {
        if parts.iter().all(|part| part.name != *name && part.verdict.device.as_ref() != Some(name)) {
            parts.push(Part::refused(name, "claims", "the policy has rules for this submodule, and it is missing"));
        }
    }
}

/// A device is no better than its worst part.
fn roll_up(parts: &[Part], reasons: &mut Vec<Reason>) {
    for Part { name, verdict, .. } in parts {
        for reason in verdict.reasons.iter().filter(|reason| reason.code() != ReasonCode::FreshnessUnchecked) {
            reasons.push(reason.in_submodule(name));
        }
    }
}

/// Claims sets have only their signer's word, so they fall with it.
pub(super) fn distrust_claims_sets(parts: &mut [Part]) {
    for Part { verdict, .. } in parts.iter_mut().filter(|part| part.kind == "claims") {
        if verdict.status != Status::Untrusted {
            verdict.reasons.insert(0, ReasonCode::Submodule.because("the token that signs for it is not trusted"));
            verdict.status = Status::Untrusted;
        }
        distrust_claims_sets(&mut verdict.submodules);
    }
}

/// RFC 9711 has the nesting attester add tag 61, which PSA and AISS forbid.
pub(crate) fn without_cwt_tag(token: &[u8]) -> &[u8] {
    token.strip_prefix(&[0xd8, 0x3d]).filter(|rest| matches!(rest.first(), Some(0xd0..=0xd2))).unwrap_or(token)
}
