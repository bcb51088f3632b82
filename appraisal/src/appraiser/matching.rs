//! Matches the components of a token with the reference values of a release.

use std::cmp::Ordering;

use avow_proto::psa::Component;

use crate::release::{ReferenceValue, Release};

/// A component that no reference accepts, and the one that it was probably meant for.
type Unmatched<'a> = (&'a Component<'a>, Option<&'a ReferenceValue>);

/// The largest one-to-one matching of components with a release's references. Taking the first fit would not do: a loose
/// reference could use up the only component that a strict one accepts.
pub(super) struct Matching<'a> {
    pub(super) release: &'a Release,
    components: &'a [Component<'a>],
    /// For each reference, the index of its component.
    assigned: Vec<Option<usize>>,
}

impl<'a> Matching<'a> {
    pub(super) fn new(release: &'a Release, components: &'a [Component<'a>]) -> Self {
        let mut matching = Self { release, components, assigned: vec![None; release.components.len()] };
        let mut tried = vec![false; release.components.len()];
        for component in 0..components.len() {
            // What led nowhere for one component leads nowhere for the next, until the matching changes.
            if matching.augment(component, &mut tried) {
                tried.fill(false);
            }
        }
        matching
    }

    /// The matching with the fewest differences. A tie goes to `newest`, the newest release that the device has run,
    /// and else to the latest release. Software that is revoked under any name comes last.
    pub(super) fn nearest(
        releases: &'a [Release],
        components: &'a [Component<'a>],
        newest: Option<&str>,
    ) -> Option<Self> {
        let mut matchings: Vec<_> = releases.iter().map(|release| Self::new(release, components)).collect();
        let fewest = matchings.iter().map(Self::differences).min()?;
        matchings.retain(|matching| matching.differences() == fewest);
        let is_revoked = |release: &Release| {
            release.revoked || releases.iter().any(|other| other.revoked && release.ends_with(other))
        };
        let own = matchings.iter().position(|one| newest == Some(&one.release.name) && !is_revoked(one.release));
        let best = own.or_else(|| matchings.iter().rposition(|matching| !is_revoked(matching.release)));
        Some(matchings.swap_remove(best.unwrap_or(matchings.len() - 1)))
    }

    /// Looks for an augmenting path: a free reference value for the component, or one whose holder can move to another.
    fn augment(&mut self, component: usize, tried: &mut [bool]) -> bool {
        let (references, wanted) = (&self.release.components, &self.components[component]);
        let free =
            (0..references.len()).find(|index| self.assigned[*index].is_none() && references[*index].accepts(wanted));
        let found = free.or_else(|| {
            (0..references.len()).find(|index| {
                references[*index].accepts(wanted)
                    && !std::mem::replace(&mut tried[*index], true)
                    && self.assigned[*index].is_some_and(|holder| self.augment(holder, tried))
            })
        });
        found.inspect(|index| self.assigned[*index] = Some(component)).is_some()
    }

    /// Whether this asks at least as much of every component as `other` does, and more of one. Both must be complete.
    pub(super) fn is_narrower_than(&self, other: &Self) -> bool {
        let compare = |index: usize| {
            Some(self.reference_of(index)?.compare_strictness(other.reference_of(index)?, &self.components[index]))
        };
        let orders = || (0..self.components.len()).filter_map(compare);
        orders().all(Ordering::is_ge) && orders().any(Ordering::is_gt)
    }

    fn reference_of(&self, component: usize) -> Option<&'a ReferenceValue> {
        Some(&self.release.components[self.assigned.iter().position(|partner| *partner == Some(component))?])
    }

    pub(super) fn differences(&self) -> usize {
        self.components.len() + self.assigned.len() - 2 * self.assigned.iter().flatten().count()
    }

    pub(super) fn pairs(&self) -> impl Iterator<Item = (&'a Component<'a>, &'a ReferenceValue)> {
        self.components.iter().enumerate().filter_map(|(index, component)| Some((component, self.reference_of(index)?)))
    }

    /// The components that found no reference, and then the references that none of those was meant for.
    pub(super) fn unmatched(&self) -> (Vec<Unmatched<'a>>, Vec<&'a ReferenceValue>) {
        let unpaired = self.release.components.iter().zip(&self.assigned).filter(|(_, partner)| partner.is_none());
        let mut absent: Vec<_> = unpaired.map(|(reference, _)| reference).collect();
        let unmatched_component = |(_, component): (usize, &'a Component<'a>)| {
            let namesake = absent.iter().position(|reference| reference.is_named_as(component));
            let same_digest = absent.iter().position(|reference| reference.has_digest_of(component));
            (component, namesake.or(same_digest).map(|index| absent.remove(index)))
        };
        let unmatched = self.components.iter().enumerate().filter(|(index, _)| !self.assigned.contains(&Some(*index)));
        (unmatched.map(unmatched_component).collect(), absent)
    }
}
