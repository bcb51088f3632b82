use std::cmp::{Ordering, Reverse};

use avow_proto::psa::Component;

use crate::model::{Reference, Release};

/// A component that no reference accepts, and the one that it was probably meant for.
type Stray<'a> = (&'a Component<'a>, Option<&'a Reference>);

/// The largest one-to-one pairing of components with a release's references. Taking the first fit would not do: a loose
/// reference could use up the only component that a strict one accepts.
pub(super) struct Pairing<'a> {
    pub(super) release: &'a Release,
    components: &'a [Component<'a>],
    /// For each reference, the index of its component.
    partners: Vec<Option<usize>>,
}

impl<'a> Pairing<'a> {
    pub(super) fn new(release: &'a Release, components: &'a [Component<'a>]) -> Self {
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

    /// The pairing with the fewest differences.
    pub(super) fn nearest(releases: &'a [Release], components: &'a [Component<'a>]) -> Option<Self> {
        let pairings = releases.iter().map(|release| Self::new(release, components));
        pairings.max_by_key(|pairing| (Reverse(pairing.differences()), !pairing.release.revoked))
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

    /// Whether this asks at least as much of every component as `other` does, and more of one. Both must be complete.
    pub(super) fn is_narrower_than(&self, other: &Self) -> bool {
        let compare = |index: usize| Some(self.reference_of(index)?.compare_strictness(other.reference_of(index)?));
        let orders = || (0..self.components.len()).filter_map(compare);
        orders().all(Ordering::is_ge) && orders().any(Ordering::is_gt)
    }

    fn reference_of(&self, component: usize) -> Option<&'a Reference> {
        Some(&self.release.components[self.partners.iter().position(|partner| *partner == Some(component))?])
    }

    pub(super) fn differences(&self) -> usize {
        self.components.len() + self.partners.len() - 2 * self.partners.iter().flatten().count()
    }

    pub(super) fn pairs(&self) -> impl Iterator<Item = (&'a Component<'a>, &'a Reference)> {
        self.components.iter().enumerate().filter_map(|(index, component)| Some((component, self.reference_of(index)?)))
    }

    /// The components that found no reference, and then the references that none of those was meant for.
    pub(super) fn leftovers(&self) -> (Vec<Stray<'a>>, Vec<&'a Reference>) {
        let unpaired = self.release.components.iter().zip(&self.partners).filter(|(_, partner)| partner.is_none());
        let mut absent: Vec<_> = unpaired.map(|(reference, _)| reference).collect();
        let stray = |(_, component): (usize, &'a Component<'a>)| {
            let namesake = absent.iter().position(|reference| reference.kind.as_deref() == component.kind());
            let same_digest = absent.iter().position(|reference| reference.has_digest_of(component));
            (component, namesake.or(same_digest).map(|index| absent.remove(index)))
        };
        let strays = self.components.iter().enumerate().filter(|(index, _)| !self.partners.contains(&Some(*index)));
        (strays.map(stray).collect(), absent)
    }
}
