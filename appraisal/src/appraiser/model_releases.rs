//! The releases of one model, with an index, so that a round costs the same however many there are.

use std::collections::{BTreeSet, HashMap};

use avow_proto::psa::Component;

use crate::release::{ReferenceValue, Release};

#[derive(Debug, Clone, Default)]
pub(crate) struct ModelReleases {
    /// Oldest first.
    releases: Vec<Release>,
    /// Each release is listed under the digests of one of its components, which a matching token must have.
    by_digest: HashMap<Vec<u8>, Vec<usize>>,
    /// Those that name no digest.
    unindexed: Vec<usize>,
    /// A release's twin is another release with the same software. By name, these are the twins that are revoked or
    /// have an end.
    ending_twins: HashMap<String, Vec<usize>>,
}

impl ModelReleases {
    pub(crate) fn push(&mut self, release: Release) {
        self.note_twins(&release);
        // Many releases share a bootloader, so the rarest component is chosen.
        let listed = |reference: &&ReferenceValue| {
            reference.digests().filter_map(|digest| self.by_digest.get(&digest.0)).map(Vec::len).sum::<usize>()
        };
        match release.components.iter().filter(|reference| reference.digest.is_some()).min_by_key(listed) {
            Some(rarest) => {
                for digest in rarest.reported_digests() {
                    self.by_digest.entry(digest).or_default().push(self.releases.len());
                }
            }
            None => self.unindexed.push(self.releases.len()),
        }
        self.releases.push(release);
    }

    /// Call it before `release` is added. Twins without any digest are left out, since a token matches both or neither.
    fn note_twins(&mut self, release: &Release) {
        let digests = release.components.iter().flat_map(ReferenceValue::reported_digests);
        let earlier: BTreeSet<_> = digests.filter_map(|digest| self.by_digest.get(&digest)).flatten().collect();
        for index in earlier {
            let other = &self.releases[*index];
            if (release.is_ending() || other.is_ending()) && other.is_same_software(release) {
                if other.is_ending() {
                    self.ending_twins.entry(release.name.clone()).or_default().push(*index);
                }
                if release.is_ending() {
                    self.ending_twins.entry(other.name.clone()).or_default().push(self.releases.len());
                }
            }
        }
    }

    /// The releases that are the same software as this one, and are revoked or have an end.
    pub(crate) fn ending_twins_of(&self, release: &Release) -> impl Iterator<Item = &Release> {
        self.ending_twins.get(&release.name).into_iter().flatten().map(|index| &self.releases[*index])
    }

    /// Oldest first.
    pub(crate) fn all(&self) -> &[Release] {
        &self.releases
    }

    /// Every release that the components may be, and few others. Oldest first.
    pub(crate) fn candidates(&self, components: &[Component<'_>]) -> impl Iterator<Item = &Release> {
        let mut indices = self.unindexed.clone();
        for component in components {
            indices.extend(self.by_digest.get(component.digest()).into_iter().flatten());
        }
        indices.sort_unstable();
        indices.dedup();
        indices.into_iter().map(|index| &self.releases[index])
    }
}

#[cfg(test)]
impl From<&[Release]> for ModelReleases {
    fn from(releases: &[Release]) -> Self {
        let mut all = Self::default();
        for release in releases {
            all.push(release.clone());
        }
        all
    }
}
