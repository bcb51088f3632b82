use minicbor::Decoder;

use super::head::{BREAK, Head};
use super::{CborFault, Item, Kind, MAX_DEPTH, MAX_ENTRIES};
use crate::Error;

/// Which of CBOR's optional forms an item uses, anywhere inside it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Encoding {
    indefinite_containers: bool,
    indefinite_strings: bool,
    non_preferred: bool,
}

impl Encoding {
    accessors! {
        /// Whether an array or map has an indefinite length.
        indefinite_containers: bool;
        /// Whether a string comes in chunks.
        indefinite_strings: bool;
        /// Whether a number or length is longer than it need be.
        non_preferred: bool;
    }

    /// Whether anything has an indefinite length.
    pub fn indefinite(self) -> bool {
        self.indefinite_containers || self.indefinite_strings
    }

    /// The forms that either uses.
    #[must_use]
    pub fn union(self, other: Self) -> Self {
        Self {
            indefinite_containers: self.indefinite_containers || other.indefinite_containers,
            indefinite_strings: self.indefinite_strings || other.indefinite_strings,
            non_preferred: self.non_preferred || other.non_preferred,
        }
    }
}

/// Checks that `bytes` are exactly one valid item.
pub(super) fn validate(bytes: &[u8]) -> Result<Encoding, Error> {
    let mut walk = Walk { decoder: Decoder::new(bytes), encoding: Encoding::default(), offset: 0 };
    walk.item(0).map_err(|fault| Error::Cbor { offset: walk.offset, fault })?;
    match walk.decoder.position() {
        end if end == bytes.len() => Ok(walk.encoding),
        offset => Err(Error::Cbor { offset, fault: CborFault::TrailingBytes }),
    }
}

/// Maps up to this size have their keys compared on the stack as they are read.
const SMALL_MAP: usize = 16;

struct Walk<'a> {
    decoder: Decoder<'a>,
    encoding: Encoding,
    /// The start of the item being read, for errors.
    offset: usize,
}

impl<'a> Walk<'a> {
    #[inline(always)]
    fn item(&mut self, depth: usize) -> Result<Head<'a>, CborFault> {
        let start = self.decoder.position();
        self.offset = start;
        let head = Head::read(&mut self.decoder)?;
        self.encoding.non_preferred |= head.shortest_length().is_some_and(|n| self.decoder.position() - start > n);
        if !matches!(head, Head::Int(_) | Head::Bytes(_) | Head::Text(_)) {
            self.children(head, start, depth)?;
        }
        Ok(head)
    }

    fn children(&mut self, head: Head<'a>, start: usize, depth: usize) -> Result<(), CborFault> {
        match head {
            Head::Array(_) | Head::Map(_) | Head::Tag(_) if depth == MAX_DEPTH => return Err(CborFault::TooDeep),
            Head::Tag(_) => drop(self.item(depth + 1)?),
            Head::Array(mut remaining) => {
                self.encoding.indefinite_containers |= remaining.is_none();
                while self.has_more(&mut remaining) {
                    self.item(depth + 1)?;
                }
            }
            Head::Map(remaining) => self.map(start, remaining, depth + 1)?,
            Head::ChunkedBytes | Head::ChunkedText => {
                self.encoding.indefinite_strings = true;
                while self.has_more(&mut None) {
                    match (head, Head::read(&mut self.decoder)?) {
                        (Head::ChunkedBytes, Head::Bytes(_)) | (Head::ChunkedText, Head::Text(_)) => {}
                        _ => return Err(CborFault::NotWellFormed),
                    }
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn map(&mut self, start: usize, mut remaining: Option<u64>, depth: usize) -> Result<(), CborFault> {
        self.encoding.indefinite_containers |= remaining.is_none();
        let mut labels = [0; SMALL_MAP];
        let (mut count, mut all_compared) = (0, true);
        let mut entries = 0;
        while self.has_more(&mut remaining) {
            entries += 1;
            if entries > MAX_ENTRIES {
                return Err(CborFault::TooManyEntries);
            }
            let label = match self.item(depth)? {
                Head::Int(label) => i32::try_from(label).ok().filter(|_| count < SMALL_MAP),
                _ => None,
            };
            match label {
                Some(label) if labels[..count].contains(&label) => return Err(CborFault::DuplicateKey),
                Some(label) => {
                    labels[count] = label;
                    count += 1;
                }
                None => all_compared = false,
            }
            self.item(depth)?;
        }
        let map = Item::trusted(&self.decoder.input()[start..self.decoder.position()]);
        if !all_compared && has_duplicate_key(map) {
            self.offset = start;
            return Err(CborFault::DuplicateKey);
        }
        Ok(())
    }

    fn has_more(&mut self, remaining: &mut Option<u64>) -> bool {
        match remaining {
            Some(0) => false,
            Some(count) => {
                *count -= 1;
                true
            }
            None => {
                let position = self.decoder.position();
                let ended = self.decoder.input().get(position) == Some(&BREAK);
                self.decoder.set_position(position + usize::from(ended));
                !ended
            }
        }
    }
}

/// Each key's chunks are joined once, since a key of many empty ones would be slow in every comparison.
#[cfg(feature = "alloc")]
fn has_duplicate_key(map: Item<'_>) -> bool {
    use alloc::vec::Vec;
    let identities = map.entries().into_iter().flatten().map(|(key, _)| identity(key));
    let mut keys: Vec<_> = identities.map(|(class, bytes)| (class, bytes.collect::<Vec<_>>())).collect();
    keys.sort_unstable();
    keys.windows(2).any(|pair| pair[0] == pair[1])
}

#[cfg(not(feature = "alloc"))]
fn has_duplicate_key(map: Item<'_>) -> bool {
    let keys = map.entries().into_iter().flatten().map(|(key, _)| identity(key));
    keys.clone().enumerate().any(|(index, a)| keys.clone().take(index).any(|b| a.0 == b.0 && b.1.eq(a.1.clone())))
}

/// Integers and strings count by value, however they are encoded. No claim has another kind of key, so the rest count
/// by their bytes.
fn identity(key: Item<'_>) -> ((u8, i128), impl Iterator<Item = u8> + Clone) {
    let (class, other) = match key.kind() {
        Kind::Int(value) => ((0, value), &[][..]),
        Kind::Bytes(_) | Kind::ChunkedBytes(_) => ((1, 0), &[][..]),
        Kind::Text(_) | Kind::ChunkedText(_) => ((2, 0), &[][..]),
        _ => ((3, 0), key.encoded()),
    };
    (class, key.chunks().flatten().chain(other).copied())
}
