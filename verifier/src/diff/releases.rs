//! Gets the listings of releases into the store.

use std::collections::HashSet;

use anyhow::{Result, anyhow, bail};
use avow_appraisal::Release;
use avow_host::measure::{Digest, Listing, Node};

use super::source::{Ask, Budget, NodeSource, Stop};
use crate::fleet::Gateway;

/// Nodes are written in batches, so that a large listing holds up no verdict.
const BATCH: usize = 256;

/// Copies the tree below `root`, each node after those below it. So a stored node has its whole subtree stored, and a
/// copy that breaks off goes on where it was. `get` gives None for a subtree that it passes over.
fn copy<'a>(
    source: &mut NodeSource<'a>,
    root: Digest,
    mut get: impl FnMut(&mut NodeSource<'a>, Digest) -> Result<Option<Vec<u8>>, Stop>,
) -> Result<(), Stop> {
    let (mut pending, mut complete) = (vec![(root, None)], Vec::new());
    let write = |gateway: &mut Gateway, nodes: &mut Vec<(Digest, Vec<u8>)>| {
        let written = gateway.write(|tx| nodes.iter().try_for_each(|(digest, node)| tx.put_node(digest, node)));
        nodes.clear();
        written.map_err(Stop::Store)
    };
    let mut walk = || {
        while let Some((digest, node)) = pending.pop() {
            if let Some(node) = node {
                complete.push((digest, node));
            } else if let Some(node) = get(source, digest)? {
                let below: Vec<_> = Node::parse(&node).iter().flat_map(Node::subfolders).collect();
                pending.push((digest, Some(node)));
                pending.extend(below.into_iter().map(|digest| (digest, None)));
            }
            if complete.len() >= BATCH {
                write(source.gateway, &mut complete)?;
            }
        }
        Ok(())
    };
    let outcome = walk();
    if !complete.is_empty() {
        write(source.gateway, &mut complete)?;
    }
    outcome
}

fn digests_of(release: &Release) -> impl Iterator<Item = Digest> {
    release.components.iter().filter_map(|reference| reference.digest.as_ref()?.0.as_slice().try_into().ok())
}

impl Gateway {
    /// Stores what `listing` has of an approved release's components.
    pub(crate) fn add_listing(&mut self, release: &Release, listing: &Listing) -> Result<()> {
        let mut nobody = |_| Err(String::new());
        // All of it is written again, which fills any gap that a removal during an earlier copy has left.
        let mut seen = HashSet::new();
        self.copy_listings(release, &mut nobody, |_, digest| {
            Ok(listing.get(&digest).filter(|_| seen.insert(digest)).cloned())
        })
    }

    /// Asks a device that runs an approved release for the listings that the store lacks.
    pub(super) fn fetch_listings(&mut self, release: &Release, ask: Ask<'_>) -> Result<()> {
        self.copy_listings(release, ask, |source, digest| match source.stored(digest)? {
            Some(_) => Ok(None),
            None => source.fetched(digest, None).map(Some),
        })
    }

    fn copy_listings(
        &mut self,
        release: &Release,
        ask: Ask<'_>,
        mut get: impl FnMut(&mut NodeSource<'_>, Digest) -> Result<Option<Vec<u8>>, Stop>,
    ) -> Result<()> {
        let mut source = NodeSource { gateway: self, ask, budget: Budget::for_whole_listing() };
        for digest in digests_of(release) {
            match copy(&mut source, digest, &mut get) {
                // A single file or an image has none.
                Ok(()) | Err(Stop::NoListing) => {}
                Err(Stop::FalseListing) => bail!("{}", super::FALSE_LISTING),
                Err(Stop::Unreachable(cause)) => return Err(anyhow!(cause)),
                Err(Stop::Limit) => bail!("the listing is too large, or takes too long"),
                Err(Stop::Store(error)) => return Err(error),
            }
        }
        Ok(())
    }
}
