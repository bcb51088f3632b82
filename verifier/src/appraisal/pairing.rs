use std::cmp::Ordering;

use avow_proto::psa::Component;

use crate::model::{Reference, Release};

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

    pub(super) fn unpaired_references(&self) -> impl Iterator<Item = &'a Reference> {
        self.release.components.iter().zip(&self.partners).filter(|(_, partner)| partner.is_none()).map(|pair| pair.0)
    }

    pub(super) fn unpaired_components(&self) -> impl Iterator<Item = &'a Component<'a>> {
        self.components
            .iter()
            .enumerate()
            .filter(|(index, _)| !self.partners.contains(&Some(*index)))
            .map(|pair| pair.1)
    }
}
