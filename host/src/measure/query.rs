//! How a verifier gets a node from a device, and pays only for what it does not have.
//!
//! A folder's entries fall into buckets by the hash of their names, sixteen at each level. The device gives a small
//! bucket whole, and of a large one the fingerprints of its sixteen parts. The verifier asks on where those differ from
//! the release's, puts the node together, and checks it against its digest.

use sha2::{Digest as _, Sha256};

use super::Digest;
use super::node::{Entry, Node, digest_of, encode_folder, entries_of, folder_header};

const PARTS: usize = 16;
const FINGERPRINT_SIZE: usize = 8;
/// A name's hash has this many digits.
const MOST_LEVELS: usize = 16;
/// No answer is longer, whatever the query allows.
pub const LARGEST_ANSWER: u16 = 32 << 10;
/// About half a million entries.
const LARGEST_NODE: usize = 32 << 20;

/// The first byte of an answer.
const ENTRIES: u8 = 0;
const FINGERPRINTS: u8 = 1;
const UNKNOWN: u8 = 2;

/// Asks for a part of one node.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Query {
    /// The node's digest.
    pub digest: Digest,
    /// The most bytes of entries that are wanted at once.
    limit: u16,
    /// The first hex digits of the hashes of the names, one in each byte.
    bucket: Vec<u8>,
}

impl Query {
    /// The answer of a device that has no node with the digest.
    pub const NO_NODE: &'static [u8] = &[UNKNOWN];

    /// The form on the wire.
    pub fn encode(&self) -> Vec<u8> {
        [&self.digest[..], &self.limit.to_be_bytes(), &self.bucket].concat()
    }

    /// The reverse of [`Self::encode`].
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (digest, rest) = bytes.split_first_chunk()?;
        let (limit, bucket) = rest.split_first_chunk()?;
        let is_bucket = bucket.len() <= MOST_LEVELS && bucket.iter().all(|digit| usize::from(*digit) < PARTS);
        is_bucket.then(|| Self { digest: *digest, limit: u16::from_be_bytes(*limit), bucket: bucket.into() })
    }

    /// The device's answer. `node` is the one with the query's digest, if it has that.
    pub fn answer(&self, node: Option<&[u8]>) -> Vec<u8> {
        let Some(node) = node else { return vec![UNKNOWN] };
        let Some(header) = [false, true].map(folder_header).into_iter().find(|header| node.starts_with(header)) else {
            return [&[ENTRIES], node].concat();
        };
        // One pass that keeps no entry, since a folder may have very many and a device has little memory.
        let (level, limit) = (self.bucket.len(), usize::from(self.limit.min(LARGEST_ANSWER)));
        let (mut parts, mut whole, mut bytes) =
            (<[Sha256; PARTS]>::default(), [&[ENTRIES], header].concat(), Vec::new());
        let (mut size, mut fits) = (0, true);
        for entry in entries_of(node) {
            let hash = name_hash(entry.name);
            if self.bucket.iter().enumerate().any(|(level, digit)| digit_of(hash, level) != *digit) {
                continue;
            }
            bytes.clear();
            entry.write(&mut bytes);
            fits &= size == 0 || size + bytes.len() <= limit || level == MOST_LEVELS;
            size += bytes.len();
            if fits {
                whole.extend(&bytes);
            }
            if level < MOST_LEVELS {
                parts[usize::from(digit_of(hash, level))].update(&bytes);
            }
        }
        if fits {
            return whole;
        }
        let fingerprints = parts.into_iter().flat_map(|part| part.finalize().into_iter().take(FINGERPRINT_SIZE));
        [FINGERPRINTS].into_iter().chain(fingerprints).collect()
    }
}

fn name_hash(name: &[u8]) -> u64 {
    digest_of(name).first_chunk().map_or(0, |start| u64::from_be_bytes(*start))
}

/// The hex digit at this place.
fn digit_of(hash: u64, level: usize) -> u8 {
    (hash << (4 * level) >> 60) as u8
}

/// Entries in the order of their names, each with the start of its name's hash.
#[derive(Default)]
struct Bucket<'a>(Vec<(u64, &'a Entry<'a>)>);

impl<'a> Bucket<'a> {
    fn of(entries: &'a [Entry<'a>]) -> Self {
        Self(entries.iter().map(|entry| (name_hash(entry.name), entry)).collect())
    }

    fn part(&self, level: usize, digit: u8) -> Self {
        let is_inside = |(hash, _): &&(u64, _)| digit_of(*hash, level) == digit;
        Self(self.0.iter().filter(is_inside).copied().collect())
    }

    fn entries(&self) -> impl Iterator<Item = &'a Entry<'a>> {
        self.0.iter().map(|(_, entry)| *entry)
    }

    fn fingerprint(&self) -> [u8; FINGERPRINT_SIZE] {
        let mut bytes = Vec::new();
        for entry in self.entries() {
            entry.write(&mut bytes);
        }
        digest_of(&bytes).first_chunk().copied().unwrap_or_default()
    }
}

/// Why a device's answers do not give a node.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Refusal {
    /// The device has no node with this digest.
    Unknown,
    /// The answers do not add up to the node with this digest.
    Mismatch,
}

/// Gets the node with this digest. `similar` is a node that probably has most of its entries, and `ask` returns the
/// device's answer. `ask` must bound how often it is called.
pub fn fetch<E: From<Refusal>>(
    digest: Digest,
    similar: Option<&Node<'_>>,
    limit: u16,
    ask: &mut dyn FnMut(&Query) -> Result<Vec<u8>, E>,
) -> Result<Vec<u8>, E> {
    let (mut has_owners, known) = match similar {
        Some(Node::Folder { has_owners, entries }) => (*has_owners, Bucket::of(entries)),
        _ => (false, Bucket::default()),
    };
    let (mut entries, mut answers, mut size) = (Vec::new(), Vec::new(), 0);
    let mut pending = vec![(Vec::new(), known)];
    while let Some((bucket, known)) = pending.pop() {
        let query = Query { digest, limit, bucket };
        let answer = ask(&query)?;
        size += answer.len();
        match &answer[..] {
            [UNKNOWN] => return Err(Refusal::Unknown.into()),
            [ENTRIES, node @ ..] if query.bucket.is_empty() => return checked(node.to_vec(), digest),
            [ENTRIES, ..] if size <= LARGEST_NODE => answers.push(answer),
            [FINGERPRINTS, all @ ..] if all.len() == PARTS * FINGERPRINT_SIZE && query.bucket.len() < MOST_LEVELS => {
                for (digit, fingerprint) in (0..).zip(all.chunks(FINGERPRINT_SIZE)) {
                    let part = known.part(query.bucket.len(), digit);
                    if fingerprint == part.fingerprint() {
                        entries.extend(part.entries().copied());
                    } else if fingerprint != Bucket::default().fingerprint() {
                        pending.push(([&query.bucket[..], &[digit]].concat(), part));
                    }
                }
            }
            _ => return Err(Refusal::Mismatch.into()),
        }
    }
    for answer in &answers {
        let Some(Node::Folder { has_owners: with_owners, entries: more }) = Node::parse(&answer[1..]) else {
            return Err(Refusal::Mismatch.into());
        };
        has_owners = with_owners;
        entries.extend(more);
    }
    entries.sort_unstable_by_key(|entry| entry.name);
    checked(encode_folder(has_owners, &entries), digest)
}

fn checked<E: From<Refusal>>(node: Vec<u8>, digest: Digest) -> Result<Vec<u8>, E> {
    if digest_of(&node) == digest && Node::parse(&node).is_some() { Ok(node) } else { Err(Refusal::Mismatch.into()) }
}
