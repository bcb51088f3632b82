//! Whether the components are exactly one approved release, and if not, how they differ from the nearest.

use std::cmp::Reverse;

use avow_proto::psa::Component;

use crate::model::{Reason, ReasonCode, Reference, Release, is_unmeasured, label};

/// Returns the release that the components are, approved or not.
pub(super) fn check<'a>(
    model: &str,
    releases: &'a [Release],
    components: &[Component<'_>],
    reasons: &mut Vec<Reason>,
) -> Option<&'a Release> {
    if components.is_empty() {
        reasons.push(ReasonCode::NoMeasurements.because("the token lists no software"));
        return None;
    }
    let is_exactly = |release: &&Release| {
        release.components.len() == components.len()
            && release
                .components
                .iter()
                .all(|reference| components.iter().any(|component| reference.accepts(component)))
            && Pairing::new(release, components).differences() == 0
    };
    // Software that is revoked under one name stays revoked under any other.
    let Some(release) = releases.iter().filter(is_exactly).max_by_key(|release| release.revoked) else {
        explain(model, releases, components, reasons);
        return None;
    };
    if release.revoked {
        reasons.push(ReasonCode::RevokedRelease.because(format!("release {} is revoked", release.name)));
    }
    Some(release)
}

/// Adds at least one reason.
fn explain(model: &str, releases: &[Release], components: &[Component<'_>], reasons: &mut Vec<Reason>) {
    let pairings = releases.iter().map(|release| Pairing::new(release, components));
    let Some(nearest) = pairings.max_by_key(|pairing| (Reverse(pairing.differences()), !pairing.release.revoked))
    else {
        let message = format!("model {model} has no release; approve one with `avow-verifier release add`");
        return reasons.push(ReasonCode::NoRelease.because(message));
    };
    let name = &nearest.release.name;
    let missing = |reference: &Reference| {
        let message = format!("{} of release {name} is missing", reference.label());
        ReasonCode::MissingComponent.because(message).expecting(&reference.digest)
    };
    let mut absent: Vec<&Reference> = nearest.unpaired_references().collect();
    for component in nearest.unpaired_components() {
        let namesake = absent.iter().position(|reference| reference.kind.as_deref() == component.kind());
        let same_digest = absent.iter().position(|reference| reference.digest.0 == component.digest());
        let wanted = namesake.or(same_digest).map(|index| absent.remove(index));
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
        reasons.push(with_difference(reason, wanted, component));
    }
    reasons.extend(absent.into_iter().map(missing));
}

/// Shows the first thing in which the component differs from what the release wants.
fn with_difference(reason: Reason, wanted: Option<&Reference>, component: &Component<'_>) -> Reason {
    match wanted {
        None => reason.seeing(hex::encode(component.digest())),
        Some(wanted) if wanted.digest.0 != component.digest() => {
            reason.expecting(&wanted.digest).seeing(hex::encode(component.digest()))
        }
        Some(wanted) if wanted.kind.is_some() && wanted.kind.as_deref() != component.kind() => {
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

/// The largest one-to-one pairing of components with a release's references. Taking the first fit would not do: a loose
/// reference could use up the only component that a strict one accepts.
struct Pairing<'a> {
    release: &'a Release,
    components: &'a [Component<'a>],
    /// For each reference, the index of its component.
    partners: Vec<Option<usize>>,
}

impl<'a> Pairing<'a> {
    fn new(release: &'a Release, components: &'a [Component<'a>]) -> Self {
        let mut pairing = Self { release, components, partners: vec![None; release.components.len()] };
        let mut tried = vec![false; release.components.len()];
        for component in 0..components.len() {
            // What led nowhere for one component leads nowhere for the next, until the pairing changes.
            if pairing.place(component, &mut tried) {
                tried.fill(false);
            }
        }
        pairing
    }

    /// Finds the component a reference, moving others along if it must.
    fn place(&mut self, component: usize, tried: &mut [bool]) -> bool {
        let (references, placed) = (&self.release.components, &self.components[component]);
        let free =
            (0..references.len()).find(|index| self.partners[*index].is_none() && references[*index].accepts(placed));
        let found = free.or_else(|| {
            (0..references.len()).find(|index| {
                references[*index].accepts(placed)
                    && !std::mem::replace(&mut tried[*index], true)
                    && self.partners[*index].is_some_and(|holder| self.place(holder, tried))
            })
        });
        found.inspect(|index| self.partners[*index] = Some(component)).is_some()
    }

    fn differences(&self) -> usize {
        self.components.len() + self.partners.len() - 2 * self.partners.iter().flatten().count()
    }

    fn unpaired_references(&self) -> impl Iterator<Item = &'a Reference> {
        self.release.components.iter().zip(&self.partners).filter(|(_, partner)| partner.is_none()).map(|pair| pair.0)
    }

    fn unpaired_components(&self) -> impl Iterator<Item = &'a Component<'a>> {
        self.components
            .iter()
            .enumerate()
            .filter(|(index, _)| !self.partners.contains(&Some(*index)))
            .map(|pair| pair.1)
    }
}
