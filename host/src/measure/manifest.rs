//! The manifest: the digests and listings of a build's components, as JSON. It goes from a pipeline to a verifier.

use std::collections::HashMap;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use super::node::{digest_of, encode_folder, encode_top};
use super::{Digest, Entry, Kind, Listing, Node, Owner, Rules};
use crate::binary::Hex;
use crate::{files, text};

/// What `avow-attester measure --manifest` writes.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Manifest {
    format: u32,
    components: Vec<Component>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Component {
    #[serde(rename = "type")]
    kind: String,
    digest: Hex,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    exclude: Vec<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    owners: bool,
    /// The component itself has the empty path.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    files: Vec<File>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    path: String,
    kind: Kind,
    #[serde(skip_serializing_if = "Option::is_none")]
    owner: Option<String>,
    digest: Hex,
}

/// A component's digest, with the nodes that lead to it.
pub struct ListedComponent {
    /// Its type.
    pub kind: String,
    /// Its digest.
    pub digest: Digest,
    /// Empty for a single file, or an image.
    pub listing: Listing,
}

/// A file's name as text. A backslash is doubled, and a control character or a byte that is not UTF-8 becomes `\xNN`.
pub fn shown_name(name: &[u8]) -> String {
    let escaped = |bytes: &[u8]| bytes.iter().map(|byte| format!("\\x{byte:02x}")).collect::<String>();
    let mut shown = String::new();
    for chunk in name.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '\\' => shown += "\\\\",
                _ if character.is_control() => shown += &escaped(character.to_string().as_bytes()),
                _ => shown.push(character),
            }
        }
        shown += &escaped(chunk.invalid());
    }
    shown
}

fn name_from(shown: &str) -> Option<Vec<u8>> {
    let (mut name, mut rest) = (Vec::new(), shown);
    while let Some((plain, escape)) = rest.split_once('\\') {
        name.extend(plain.bytes());
        if let Some(after) = escape.strip_prefix('\\') {
            name.push(b'\\');
            rest = after;
        } else {
            let (digits, after) = escape.strip_prefix('x')?.split_at_checked(2)?;
            name.extend(hex::decode(digits).ok()?);
            rest = after;
        }
    }
    name.extend(rest.bytes());
    Some(name)
}

fn joined(folder: &str, name: &str) -> String {
    if folder.is_empty() { name.into() } else { format!("{folder}/{name}") }
}

impl Component {
    fn new(ListedComponent { kind, digest, listing }: &ListedComponent) -> Self {
        let node_of = |digest: &Digest| Node::parse(listing.get(digest)?);
        let (rules, top) = node_of(digest).map(|node| node.top(*digest)).unzip();
        let rules = rules.unwrap_or_default();
        let (mut files, mut pending) = (Vec::new(), Vec::from_iter(top.map(|entry| (String::new(), entry))));
        while let Some((path, entry)) = pending.pop() {
            if let (Kind::Folder, Some(Node::Folder { entries, .. })) = (entry.kind, node_of(&entry.digest)) {
                pending.extend(entries.into_iter().rev().map(|child| (joined(&path, &shown_name(child.name)), child)));
            }
            let owner = entry.owner.map(|owner| owner.to_string());
            files.push(File { path, kind: entry.kind, owner, digest: Hex(entry.digest.into()) });
        }
        let exclude = rules.excludes().map(String::from).collect();
        Self { kind: kind.clone(), digest: Hex(digest.to_vec()), exclude, owners: rules.has_owners(), files }
    }

    /// Makes the nodes again, and checks that they lead to the digest.
    fn listed(&self) -> Result<ListedComponent> {
        let digest = self.digest.0.as_slice().try_into().ok().context("its digest must have 32 bytes")?;
        let split = |path: &'_ str| path.rfind('/').map_or((0, 0), |slash| (slash, slash + 1));
        let names = self.files.iter().map(|file| name_from(&file.path[split(&file.path).1..]));
        let names: Vec<_> = names.collect::<Option<_>>().context("a path has a backslash that starts no escape")?;
        let (mut top, mut folders, mut children) = (None, Vec::new(), HashMap::<&str, Vec<Entry<'_>>>::new());
        for (file, name) in self.files.iter().zip(&names) {
            let owner = file.owner.as_deref().and_then(Owner::parse);
            let digest = file.digest.0.as_slice().try_into().ok().filter(|_| owner.is_some() == self.owners);
            let digest = digest.with_context(|| format!("the digest or the owner of {:?} is damaged", file.path))?;
            let entry = Entry { kind: file.kind, name, owner, digest };
            if entry.kind == Kind::Folder {
                folders.push((&file.path[..], digest));
            }
            if file.path.is_empty() {
                top = Some(entry);
            } else {
                children.entry(&file.path[..split(&file.path).0]).or_default().push(entry);
            }
        }
        let mut listing = Listing::new();
        for (path, digest) in folders {
            let mut entries = children.remove(path).unwrap_or_default();
            entries.sort_unstable_by_key(|entry| entry.name);
            let node = encode_folder(self.owners, &entries);
            ensure!(digest_of(&node) == digest, "the files in {path:?} do not add up to its digest");
            ensure!(Node::parse(&node).is_some(), "{path:?} has a name twice, or one that no file can have");
            listing.insert(digest, node);
        }
        ensure!(children.is_empty(), "it has files in a folder that it does not list");
        let rules = Rules::new(&self.exclude, self.owners)?;
        match top {
            None if listing.is_empty() => {}
            Some(top) if rules.is_empty() && top.digest == digest => {}
            Some(top) if digest_of(&encode_top(&rules, &top)) == digest => {
                drop(listing.insert(digest, encode_top(&rules, &top)))
            }
            _ => bail!("its rules and files do not add up to its digest"),
        }
        Ok(ListedComponent { kind: self.kind.clone(), digest, listing })
    }
}

impl Manifest {
    /// About 400,000 files.
    pub const MAX_SIZE: usize = 64 << 20;

    /// The manifest of these components.
    pub fn new(components: &[ListedComponent]) -> Self {
        Self { format: 1, components: components.iter().map(Component::new).collect() }
    }

    /// Reads a file, and checks it as [`Self::components`] does.
    pub fn load(path: &Path) -> Result<Vec<ListedComponent>> {
        Self::parse(&files::read(path, Self::MAX_SIZE)?).with_context(|| path.display().to_string())
    }

    /// Like [`Self::load`], for a file's content.
    pub fn parse(content: &[u8]) -> Result<Vec<ListedComponent>> {
        // Tiny values take far more memory than their text does. A file's entry has up to four commas.
        const MOST_COMMAS: usize = 2_000_000;
        let commas = content.iter().filter(|byte| **byte == b',').count();
        ensure!(commas <= MOST_COMMAS, "it lists more than 500000 files; exclude some, or measure the tree in parts");
        let manifest: Self = serde_json::from_str(&text::decode(content)?)
            .context("not a manifest such as `avow-attester measure --manifest` writes")?;
        manifest.components()
    }

    /// Fails unless each listing leads to its component's digest.
    pub fn components(&self) -> Result<Vec<ListedComponent>> {
        crate::config::check_format(self.format)?;
        let listed = |component: &Component| {
            component.listed().map_err(|error| anyhow::anyhow!("{}: {error:#}; measure it again", component.kind))
        };
        self.components.iter().map(listed).collect()
    }

    /// JSON with one file on each line, so that two manifests can be compared as text.
    pub fn to_json(&self) -> Result<String> {
        let json = serde_json::to_string(self)?;
        // A quote within a string has a backslash before it, so these can only be the starts of objects.
        Ok(json.replace("{\"type\":", "\n{\"type\":").replace("{\"path\":", "\n  {\"path\":") + "\n")
    }
}
