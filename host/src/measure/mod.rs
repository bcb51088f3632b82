//! Digests of files and directory trees. The attester and `release add --component` both use this.
//!
//! A folder's digest is the hash of its *node*: the list of its entries, each with its own digest. A tree's nodes are its
//! *listing*. Whoever has the digest can check each node that they are given, from the top down.

mod manifest;
mod node;
pub mod query;
mod rules;
mod walk;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use self::manifest::{ListedComponent, Manifest, shown_name};
pub use self::node::{Entry, Kind, Listing, Node, Owner};
pub use self::rules::{RuleFlags, Rules};
use self::walk::{Folder, Measured, Rereading, Walk};

/// A SHA-256 value.
pub type Digest = [u8; 32];

/// A write through a memory map can leave a file's times as they are, so each file is read again this often.
pub const DEFAULT_REREAD_PERIOD: Duration = Duration::from_secs(3600);

/// Measures one path again and again, reading only the files that have changed.
pub struct Measurer {
    rules: Rules,
    reread_period: Duration,
    /// Keys the stamps, so that nobody can choose a change that leaves one as it is.
    hasher: std::hash::RandomState,
    created: Instant,
    /// The last measurement, and when it began.
    last: Option<(Measured, Instant)>,
}

impl Default for Measurer {
    fn default() -> Self {
        Self::new(Rules::default())
    }
}

/// One measurement, with its listing. It shares its memory with later ones, as far as they agree.
#[derive(Clone)]
pub struct Snapshot {
    digest: Digest,
    /// The node with the rules, if there are any.
    top: Option<Arc<[u8]>>,
    folder: Option<Arc<Folder>>,
}

impl Snapshot {
    /// The component's digest.
    pub fn digest(&self) -> Digest {
        self.digest
    }

    /// Each node with its digest. A single file with no rules has none.
    pub fn nodes(&self) -> impl Iterator<Item = (&Digest, &[u8])> {
        let mut pending = Vec::from_iter(self.folder.as_deref());
        let folders = std::iter::from_fn(move || {
            let folder = pending.pop()?;
            pending.extend(folder.subfolders.iter().map(Arc::as_ref));
            Some((&folder.digest, &folder.node[..]))
        });
        self.top.iter().map(|node| (&self.digest, &node[..])).chain(folders)
    }

    /// A copy of the nodes.
    pub fn listing(&self) -> Listing {
        self.nodes().map(|(digest, node)| (*digest, node.to_vec())).collect()
    }
}

impl Measurer {
    /// A measurer with these rules.
    pub fn new(rules: Rules) -> Self {
        Self {
            rules,
            reread_period: DEFAULT_REREAD_PERIOD,
            hasher: Default::default(),
            created: Instant::now(),
            last: None,
        }
    }

    /// Sets the time within which each file is read again, whether or not it seems to have changed.
    #[must_use]
    pub fn with_reread_period(self, period: Duration) -> Self {
        Self { reread_period: period, ..self }
    }

    /// The SHA-256 of a file's content, or the digest of a tree.
    ///
    /// The manual's page on Linux devices gives the format of a tree's digest.
    pub fn measure(&mut self, path: &Path) -> io::Result<Digest> {
        self.snapshot(path).map(|snapshot| snapshot.digest)
    }

    /// Like [`Self::measure`], with the listing.
    pub fn snapshot(&mut self, path: &Path) -> io::Result<Snapshot> {
        let now = Instant::now();
        let measured = self.walk(path, now).measure(self.last.as_ref().map(|(measured, _)| measured))?;
        let top = (!self.rules.is_empty()).then(|| node::encode_top(&self.rules, &measured.entry()));
        let snapshot = Snapshot {
            digest: top.as_deref().map_or(measured.digest, node::digest_of),
            top: top.map(Arc::from),
            folder: measured.folder.clone(),
        };
        self.last = Some((measured, now));
        Ok(snapshot)
    }

    /// Whether measuring `path` now would read no more than one small file.
    pub fn is_quick(&self, path: &Path) -> bool {
        self.walk(path, Instant::now()).is_quick(self.last.as_ref().map(|(measured, _)| measured))
    }

    fn walk<'a>(&'a self, path: &'a Path, now: Instant) -> Walk<'a> {
        let since = self.last.as_ref().map_or(now, |(_, began)| *began);
        let rereading = Rereading { period: self.reread_period, from: since - self.created, until: now - self.created };
        Walk::new(path, &self.rules, &self.hasher, rereading)
    }
}

/// Splits a `TYPE=PATH` argument.
pub fn parse_assignment(text: &str) -> anyhow::Result<(String, PathBuf)> {
    match text.split_once('=') {
        Some((kind, path)) if !kind.is_empty() && !path.is_empty() => Ok((kind.into(), path.into())),
        _ => anyhow::bail!("write a name, = and a path, such as App=./app.bin"),
    }
}
