//! Whether the components are exactly one approved release, and if not, how they differ from the nearest.

use std::collections::BTreeMap;

use avow_common::binary::Hex;
use avow_proto::psa::Component;

use super::matching::Matching;
use super::model_releases::ModelReleases;
use crate::reason::{Reason, ReasonCode};
use crate::release::{Approval, ReferenceValue, Release, Version, is_unmeasured, label};
use crate::time::Time;
use crate::verdict::Verdict;

/// A model's releases at one moment, and what one device has of its own.
#[derive(Clone, Copy)]
pub(crate) struct ReferenceValues<'a> {
    pub(crate) model: &'a str,
    pub(crate) releases: &'a ModelReleases,
    pub(crate) own_digests: Option<&'a BTreeMap<String, Hex>>,
    pub(crate) now: Time,
}

impl ReferenceValues<'_> {
    /// Names the release that the components are, approved or not. `newest` is the newest that the device has run.
    pub(crate) fn check(self, components: &[Component<'_>], newest: Option<&str>, verdict: &mut Verdict) {
        verdict.coverage.software = true;
        if components.is_empty() {
            let message =
                "the token lists no software; to trust it on the rest, set allow_no_measurements in the model's policy";
            return verdict.reasons.push(ReasonCode::NoMeasurements.because(message));
        }
        let may_match = |release: &&Release| {
            let is_met = |reference: &ReferenceValue| components.iter().any(|component| reference.accepts(component));
            release.components.len() == components.len() && release.components.iter().all(is_met)
        };
        let matchings =
            self.releases.candidates(components).filter(may_match).map(|release| Matching::new(release, components));
        let matches: Vec<_> = matchings.filter(|matching| matching.differences() == 0).collect();
        // If several releases match, the strictest decides: an exact digest overrides a signer rule, and a higher least
        // version overrides a lower one. Among equally strict ones the worst counts, so that software which is revoked
        // under one name stays revoked under any other.
        let is_superseded =
            |one: &Matching<'_>| matches.iter().any(|other| !std::ptr::eq(one, other) && other.is_narrower_than(one));
        let deciding_matches = || matches.iter().filter(|one| !is_superseded(one));
        let deciding = || deciding_matches().map(|matching| matching.release);
        let rank =
            |matching: &&Matching<'_>| (matching.release.approval(self.now), self.changes_in(matching).is_empty());
        let Some(decisive @ Matching { release, .. }) = deciding_matches().max_by_key(rank) else {
            return explain(self.model, self.releases.all(), components, newest, &mut verdict.reasons);
        };
        // Another release may be the same software under another signer or hash function, so the token misses it.
        let twins = || deciding().flat_map(|release| self.releases.ending_twins_of(release));
        let worse_twins = twins().filter(|twin| twin.approval(self.now) > release.approval(self.now));
        let release = worse_twins.max_by_key(|twin| twin.approval(self.now)).unwrap_or(release);
        let ends = deciding().chain(twins()).filter_map(Release::end).filter(|end| *end > self.now);
        verdict.release = Some(release.name.clone());
        verdict.review_at = Time::earliest(verdict.review_at, ends.min());
        verdict.reasons.extend(self.withdrawal(release).map(|reason| reason.about(&release.name)));
        // A device that is exactly one of them, as it is, needs nothing accepted for another.
        if deciding_matches().all(|matching| !self.changes_in(matching).is_empty()) {
            verdict.reasons.extend(self.changes_in(decisive));
        }
        if release.approval(self.now) > Approval::Deprecated {
            return;
        }
        let left = newest.filter(|newest| matches.iter().all(|matching| matching.release.name != *newest)).and_then(
            |newest| {
                self.releases
                    .all()
                    .iter()
                    .find(|left| left.name == newest && left.approval(self.now) == Approval::Approved)
            },
        );
        let running = decisive.release;
        match left.filter(|left| self.is_older(running, left)) {
            Some(left) => {
                let reason = ReasonCode::Rollback.because("the device has gone back to an older release");
                verdict.reasons.push(reason.about(&running.name).expecting(&left.name).seeing(&running.name));
            }
            // The verdict may name a twin, which the device has never run.
            None => verdict.is_newest = release.name == running.name,
        }
    }

    fn changes_in(self, matching: &Matching<'_>) -> Vec<Reason> {
        if !matching.release.components.iter().any(|reference| reference.per_device) {
            return Vec::new();
        }
        matching
            .pairs()
            .filter(|(_, reference)| reference.per_device)
            .filter_map(|(own, _)| self.change_of(own))
            .collect()
    }

    /// Compares a per-device component with the device's own digest.
    fn change_of(self, component: &Component<'_>) -> Option<Reason> {
        let label = label(component.kind());
        let because = |finding: &str| {
            let message = format!("{label} {finding}; if it is right, use `device set --accept-component`");
            ReasonCode::ChangedComponent.because(message).about(label).seeing(hex::encode(component.digest()))
        };
        match own_digest(self.own_digests, component) {
            Some(own) if own.0 == component.digest() => None,
            Some(own) => Some(because("has changed since it was recorded for this device").expecting(own)),
            None => Some(because("is each device's own, and none is recorded for this one")),
        }
    }

    fn withdrawal(self, release: &Release) -> Option<Reason> {
        let name = &release.name;
        Some(match release.approval(self.now) {
            Approval::Approved => return None,
            Approval::Deprecated => ReasonCode::DeprecatedRelease
                .because(format!("release {name} is approved only until {}", release.end()?)),
            Approval::Expired => {
                ReasonCode::RevokedRelease.because(format!("release {name} was approved until {}", release.end()?))
            }
            Approval::Revoked => ReasonCode::RevokedRelease.because(format!("release {name} is revoked")),
        })
    }

    /// By their names where both are versions, and else by the order in which they were added.
    fn is_older(self, one: &Release, other: &Release) -> bool {
        let position = |wanted: &Release| self.releases.all().iter().position(|release| release.name == wanted.name);
        match (one.name.parse::<Version>(), other.name.parse()) {
            (Ok(one), Ok(other)) => one.compare(&other).is_lt(),
            _ => !one.is_unordered && !other.is_unordered && position(one) < position(other),
        }
    }
}

pub(super) fn own_digest<'a>(
    own_digests: Option<&'a BTreeMap<String, Hex>>,
    component: &Component<'_>,
) -> Option<&'a Hex> {
    own_digests?.get(component.kind()?)
}

/// Adds at least one reason.
fn explain(
    model: &str,
    releases: &[Release],
    components: &[Component<'_>],
    newest: Option<&str>,
    reasons: &mut Vec<Reason>,
) {
    let Some(nearest) = Matching::nearest(releases, components, newest) else {
        let message = format!("model {model} has no release; approve one with `avow-verifier release add`");
        return reasons.push(ReasonCode::NoRelease.because(message).about(model));
    };
    let name = &nearest.release.name;
    let missing = |reference: &ReferenceValue| {
        let message = format!("{} of release {name} is missing", reference.label());
        ReasonCode::MissingComponent.because(message).about(reference.label()).expecting(reference.demand())
    };
    let (unmatched, absent) = nearest.unmatched();
    for (component, wanted) in unmatched {
        let has_it = |release: &&Release| release.components.iter().any(|reference| reference.accepts(component));
        let label = label(component.kind());
        let reason = match (releases.iter().rfind(has_it), wanted) {
            (_, Some(reference)) if is_unmeasured(component) => {
                reasons.push(missing(reference));
                continue;
            }
            (Some(_), _) if has_it(&nearest.release) => {
                ReasonCode::UnknownComponent.because(format!("{label} is listed more often than release {name} has it"))
            }
            (Some(other), _) => ReasonCode::MixedRelease
                .because(format!("{label} is from release {}, but the rest is nearest to {name}", other.name)),
            (None, _) => ReasonCode::UnknownComponent
                .because(format!("{label} matches no release of model {model}; the nearest is {name}")),
        };
        reasons.push(with_difference(reason.about(label), wanted, component));
    }
    reasons.extend(absent.into_iter().map(missing));
}

/// Shows the first thing in which the component differs from what the release wants.
fn with_difference(reason: Reason, wanted: Option<&ReferenceValue>, component: &Component<'_>) -> Reason {
    match wanted {
        None => reason.seeing(hex::encode(component.digest())),
        Some(wanted) if wanted.digest.is_some() && !wanted.has_digest_of(component) => {
            reason.expecting(wanted.demand()).seeing(hex::encode(component.digest()))
        }
        Some(rule @ ReferenceValue { min_version: Some(least), .. }) if rule.has_signer_of(component) => {
            let version = component.version().map_or("no version".into(), |version| format!("version {version}"));
            reason.expecting(format!("version {least} or later")).seeing(version)
        }
        Some(wanted) if !wanted.has_type_of(component) => {
            reason.expecting(wanted.label()).seeing(label(component.kind()))
        }
        Some(wanted) => {
            let signer = |id: Option<&[u8]>| id.map_or("no signer".into(), |id| format!("signer {}", hex::encode(id)));
            reason
                .expecting(signer(wanted.signer_id.as_ref().map(|id| &id.0[..])))
                .seeing(signer(component.signer_id()))
        }
    }
}
