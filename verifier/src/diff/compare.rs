//! Walks down two trees, only where their digests differ.

use std::collections::BTreeMap;

use avow_host::measure::{Digest, Entry, Kind, Node, Rules, shown_name};

use super::source::{NodeSource, Stop};
use crate::model::{Change, FileChange};

/// For one device, in all its components.
pub(super) const MOST_FILES: usize = 200;
/// This bounds the depth of the walk, and the size of what is kept.
const LONGEST_PATH: usize = 512;

pub(super) struct TreeComparison<'a, 'b> {
    source: &'a mut NodeSource<'b>,
    room: usize,
    pub(super) files: Vec<FileChange>,
}

fn parsed(node: &[u8]) -> Result<Node<'_>, Stop> {
    Node::parse(node).ok_or(Stop::FalseListing)
}

fn entries_of<'a, 'b>(node: Option<&'a Node<'b>>) -> &'a [Entry<'b>] {
    if let Some(Node::Folder { entries, .. }) = node { entries } else { &[] }
}

fn describe(rules: &Rules) -> String {
    let excludes: Vec<_> = rules.excludes().map(|pattern| shown_name(pattern.as_bytes())).collect();
    let excludes = if excludes.is_empty() { "nothing".into() } else { excludes.join(" ") };
    let owners = if rules.has_owners() { ", with owners" } else { "" };
    format!("excludes {}{owners}", excludes.chars().take(LONGEST_PATH).collect::<String>())
}

/// What differs besides the content.
fn detail(old: &Entry<'_>, new: &Entry<'_>) -> Option<String> {
    match old.owner.zip(new.owner) {
        Some((was, is)) if old.kind != new.kind => {
            Some(format!("{} {is}, was {} {was}", new.kind.name(), old.kind.name()))
        }
        None if old.kind != new.kind => Some(format!("{}, was {}", new.kind.name(), old.kind.name())),
        Some((old, new)) if old != new => Some(format!("{new}, was {old}")),
        _ => None,
    }
}

impl<'a, 'b> TreeComparison<'a, 'b> {
    /// It ends once it has found `room` files.
    pub(super) fn new(source: &'a mut NodeSource<'b>, room: usize) -> Self {
        Self { source, room, files: Vec::new() }
    }

    /// `node` is the release's, with the digest `expected`.
    pub(super) fn component(&mut self, expected: Digest, node: &[u8], observed: Digest) -> Result<(), Stop> {
        let old = parsed(node)?;
        let new = self.source.of_device(observed, Some(&old))?;
        let new = parsed(&new)?;
        if let (Node::Folder { .. }, Node::Folder { .. }) = (&old, &new) {
            return self.entries("", entries_of(Some(&old)), entries_of(Some(&new)));
        }
        let ((old_rules, old), (new_rules, new)) = (old.top(expected), new.top(observed));
        if old_rules != new_rules {
            let detail = format!("the device {}; the release {}", describe(&new_rules), describe(&old_rules));
            self.note("", Change::Changed, Some(detail))?;
        }
        self.entry("", Some(&old), Some(&new))
    }

    fn note(&mut self, path: &str, change: Change, detail: Option<String>) -> Result<(), Stop> {
        if self.files.len() >= self.room {
            return Err(Stop::Limit);
        }
        let mut shown: String = if path.is_empty() { ".".into() } else { path.chars().take(LONGEST_PATH).collect() };
        if shown.len() < path.len() {
            shown.push('…');
        }
        self.files.push(FileChange { path: shown, change, detail });
        Ok(())
    }

    fn entries(&mut self, folder: &str, old: &[Entry<'_>], new: &[Entry<'_>]) -> Result<(), Stop> {
        let mut by_name = BTreeMap::<_, [Option<&Entry<'_>>; 2]>::new();
        for (side, entries) in [old, new].into_iter().enumerate() {
            for entry in entries {
                by_name.entry(entry.name).or_default()[side] = Some(entry);
            }
        }
        for (name, [old, new]) in by_name.into_iter().filter(|(_, [old, new])| old != new) {
            let separator = if folder.is_empty() { "" } else { "/" };
            self.entry(&format!("{folder}{separator}{}", shown_name(name)), old, new)?;
        }
        Ok(())
    }

    fn entry(&mut self, path: &str, old: Option<&Entry<'_>>, new: Option<&Entry<'_>>) -> Result<(), Stop> {
        let folder =
            |entry: Option<&Entry<'_>>| entry.filter(|entry| entry.kind == Kind::Folder).map(|entry| entry.digest);
        let (old_folder, new_folder) = (folder(old), folder(new));
        let is_too_deep = path.len() > LONGEST_PATH;
        let kind = || Some(Kind::Folder.name().to_string()).filter(|_| old_folder.or(new_folder).is_some());
        match (old, new) {
            (Some(old), Some(new)) => {
                let (detail, is_descended) = (detail(old, new), new_folder.is_some() && !is_too_deep);
                if detail.is_some() || (old.digest != new.digest && !is_descended) {
                    self.note(path, Change::Changed, detail)?;
                }
            }
            (None, _) => self.note(path, Change::Added, kind())?,
            (_, None) => self.note(path, Change::Removed, kind())?,
        }
        if old_folder == new_folder || is_too_deep {
            return Ok(());
        }
        let old = old_folder.map(|digest| self.source.stored(digest)?.ok_or(Stop::Limit)).transpose()?;
        let old = old.as_deref().map(parsed).transpose()?;
        let new = new_folder.map(|digest| self.source.of_device(digest, old.as_ref())).transpose()?;
        let new = new.as_deref().map(parsed).transpose()?;
        self.entries(path, entries_of(old.as_ref()), entries_of(new.as_ref()))
    }
}
