//! The bytes that a digest is the hash of.

use std::collections::HashMap;

use sha2::{Digest as _, Sha256};

use super::{Digest, Rules};

const FOLDER: &[u8] = b"avow-tree-1\0";
const FOLDER_WITH_OWNERS: &[u8] = b"avow-tree-2\0";
const TOP: &[u8] = b"avow-component-1\0";

/// Nodes by their digests.
pub type Listing = HashMap<Digest, Vec<u8>>;

pub(super) fn digest_of(bytes: &[u8]) -> Digest {
    Sha256::digest(bytes).into()
}

/// What an entry is. Its value is its byte in a node.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
#[repr(u8)]
pub enum Kind {
    /// A plain file.
    File = b'f',
    /// A file that someone may execute.
    Executable = b'x',
    /// A file with the setuid or setgid bit.
    Setuid = b'u',
    /// A directory.
    Folder = b'd',
    /// A symbolic link. Its digest is that of its target's text.
    Link = b'l',
    /// A socket, a pipe or a device.
    Special = b's',
}

impl Kind {
    const ALL: [Self; 6] = [Self::File, Self::Executable, Self::Setuid, Self::Folder, Self::Link, Self::Special];

    /// For people.
    pub fn name(self) -> &'static str {
        match self {
            Self::File => "file",
            Self::Executable => "executable",
            Self::Setuid => "setuid",
            Self::Folder => "folder",
            Self::Link => "link",
            Self::Special => "special",
        }
    }
}

/// Who owns a file, and what others may do with it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Owner {
    /// The permission bits.
    pub mode: u16,
    /// The owner's number.
    pub user: u32,
    /// The group's number.
    pub group: u32,
}

impl std::fmt::Display for Owner {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:04o} {}:{}", self.mode, self.user, self.group)
    }
}

impl Owner {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let (mode, (user, group)) = text.split_once(' ').and_then(|(mode, ids)| Some((mode, ids.split_once(':')?)))?;
        Some(Self { mode: u16::from_str_radix(mode, 8).ok()?, user: user.parse().ok()?, group: group.parse().ok()? })
    }
}

/// One name in a folder.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Entry<'a> {
    /// What it is.
    pub kind: Kind,
    /// Any bytes but `/` and zero. It is empty for the component itself.
    pub name: &'a [u8],
    /// Only where the rules ask for it.
    pub owner: Option<Owner>,
    /// Of its content, or for a folder, of its node.
    pub digest: Digest,
}

impl<'a> Entry<'a> {
    pub(super) fn size(name_length: usize, has_owner: bool) -> usize {
        2 + name_length + if has_owner { 10 } else { 0 } + size_of::<Digest>()
    }

    pub(super) fn write(&self, node: &mut Vec<u8>) {
        node.push(self.kind as u8);
        node.extend(self.name);
        node.push(0);
        if let Some(owner) = self.owner {
            node.extend(owner.mode.to_be_bytes());
            node.extend(owner.user.to_be_bytes());
            node.extend(owner.group.to_be_bytes());
        }
        node.extend(self.digest);
    }

    /// Takes one from the front of `bytes`.
    fn read(bytes: &mut &'a [u8], has_owner: bool) -> Option<Self> {
        let [kind] = take(bytes)?;
        let kind = Kind::ALL.into_iter().find(|known| *known as u8 == kind)?;
        let name = take_string(bytes)?;
        let mut owner = None;
        if has_owner {
            let mode = u16::from_be_bytes(take(bytes)?);
            owner =
                Some(Owner { mode, user: u32::from_be_bytes(take(bytes)?), group: u32::from_be_bytes(take(bytes)?) });
        }
        Some(Self { kind, name, owner, digest: take(bytes)? })
    }
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

/// Takes what comes before a zero, and the zero.
fn take_string<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = bytes.iter().position(|byte| *byte == 0)?;
    bytes.split_off(..=length).map(|string| &string[..length])
}

pub(super) fn has_header(bytes: &[u8]) -> bool {
    [FOLDER, FOLDER_WITH_OWNERS, TOP].iter().any(|header| bytes.starts_with(header))
}

pub(super) fn folder_header(has_owners: bool) -> &'static [u8] {
    if has_owners { FOLDER_WITH_OWNERS } else { FOLDER }
}

pub(super) fn encode_folder<'a>(has_owners: bool, entries: impl IntoIterator<Item = &'a Entry<'a>>) -> Vec<u8> {
    let mut node = folder_header(has_owners).to_vec();
    for entry in entries {
        entry.write(&mut node);
    }
    node
}

/// The node of a component that has rules. `entry` is its file or its topmost folder.
pub(super) fn encode_top(rules: &Rules, entry: &Entry<'_>) -> Vec<u8> {
    let mut node = [TOP, &[rules.has_owners().into()]].concat();
    for pattern in rules.excludes() {
        node.extend(pattern.bytes().chain([0]));
    }
    node.push(0);
    entry.write(&mut node);
    node
}

/// The entries of a folder's node that we have made ourselves.
pub(super) fn entries_of(node: &[u8]) -> impl Iterator<Item = Entry<'_>> {
    let (has_owners, mut rest) = (node.starts_with(FOLDER_WITH_OWNERS), node.get(FOLDER.len()..).unwrap_or_default());
    std::iter::from_fn(move || Entry::read(&mut rest, has_owners))
}

/// A node that has been read.
#[derive(Debug)]
pub enum Node<'a> {
    /// A component's rules, and its file or its topmost folder.
    Top(Rules, Entry<'a>),
    /// A folder.
    Folder {
        /// Whether each entry has its owner.
        has_owners: bool,
        /// In the byte order of their names.
        entries: Vec<Entry<'a>>,
    },
}

impl<'a> Node<'a> {
    /// The rules of the component that has this node and `digest`, and its file or topmost folder.
    pub fn top(&self, digest: Digest) -> (Rules, Entry<'a>) {
        match self {
            Self::Top(rules, entry) => (rules.clone(), *entry),
            Self::Folder { .. } => (Rules::default(), Entry { kind: Kind::Folder, name: &[], owner: None, digest }),
        }
    }

    /// None unless a real tree could have this node.
    pub fn parse(node: &'a [u8]) -> Option<Self> {
        if let Some(mut rest) = node.strip_prefix(TOP) {
            let [has_owners @ (0 | 1)] = take(&mut rest)? else { return None };
            let mut excludes = Vec::new();
            while let pattern @ [_, ..] = take_string(&mut rest)? {
                excludes.push(str::from_utf8(pattern).ok()?);
            }
            let rules = Rules::new(&excludes, has_owners == 1).ok().filter(|rules| !rules.is_empty())?;
            let entry = Entry::read(&mut rest, rules.has_owners()).filter(|entry| entry.name.is_empty())?;
            return rest.is_empty().then_some(Self::Top(rules, entry));
        }
        let has_owners = node.starts_with(FOLDER_WITH_OWNERS);
        let (mut rest, mut entries) = (node.strip_prefix(folder_header(has_owners))?, Vec::<Entry<'_>>::new());
        while !rest.is_empty() {
            let entry = Entry::read(&mut rest, has_owners)?;
            let is_name =
                !matches!(entry.name, b"" | b"." | b"..") && entry.name.len() <= 1024 && !entry.name.contains(&b'/');
            if !is_name || entries.last().is_some_and(|last| last.name >= entry.name) {
                return None;
            }
            entries.push(entry);
        }
        Some(Self::Folder { has_owners, entries })
    }

    /// The digests of the folders just below it.
    pub fn subfolders(&self) -> impl Iterator<Item = Digest> {
        let entries = match self {
            Self::Top(_, entry) => std::slice::from_ref(entry),
            Self::Folder { entries, .. } => entries,
        };
        entries.iter().filter(|entry| entry.kind == Kind::Folder).map(|entry| entry.digest)
    }
}
