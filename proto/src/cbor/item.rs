use minicbor::Decoder;

use super::head::{BREAK, Head, split_head};
use super::validate::{Encoding, validate};
use crate::Error;

/// One valid CBOR item, borrowed from its encoding.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Item<'a>(&'a [u8]);

/// What an [`Item`] holds.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Kind<'a> {
    /// An integer.
    Int(i128),
    /// A byte string.
    Bytes(&'a [u8]),
    /// A text string.
    Text(&'a str),
    /// A byte string of indefinite length, as its chunks.
    ChunkedBytes(Items<'a>),
    /// A text string of indefinite length, as its chunks.
    ChunkedText(Items<'a>),
    /// An array.
    Array(Items<'a>),
    /// A map.
    Map(Entries<'a>),
    /// A tag and its content.
    Tag(u64, Item<'a>),
    /// `true` or `false`.
    Bool(bool),
    /// `null`.
    Null,
    /// Another simple value; 23 is `undefined`.
    Simple(u8),
    /// A floating-point number of any width.
    Float(f64),
}

impl<'a> Item<'a> {
    /// Checks that `bytes` are one valid item: well-formed, with no duplicate key, no bad UTF-8 and nothing after it.
    pub fn parse(bytes: &'a [u8]) -> Result<(Self, Encoding), Error> {
        Ok((Self(bytes), validate(bytes)?))
    }

    /// For bytes that are already validated.
    pub(super) fn trusted(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    /// The bytes as they were received.
    pub fn encoded(self) -> &'a [u8] {
        self.0
    }

    /// The item's type and content.
    pub fn kind(self) -> Kind<'a> {
        let mut decoder = Decoder::new(self.0);
        let head = Head::read(&mut decoder);
        let rest = Items(self.0.get(decoder.position()..).unwrap_or_default());
        match head {
            Ok(Head::Int(value)) => Kind::Int(value),
            Ok(Head::Bytes(bytes)) => Kind::Bytes(bytes),
            Ok(Head::Text(text)) => Kind::Text(text),
            Ok(Head::ChunkedBytes) => Kind::ChunkedBytes(rest),
            Ok(Head::ChunkedText) => Kind::ChunkedText(rest),
            Ok(Head::Array(_)) => Kind::Array(rest),
            Ok(Head::Map(_)) => Kind::Map(Entries(rest)),
            Ok(Head::Tag(tag)) => Kind::Tag(tag, Self(rest.0)),
            Ok(Head::Simple(value @ (20 | 21))) => Kind::Bool(value == 21),
            Ok(Head::Simple(22)) | Err(_) => Kind::Null,
            Ok(Head::Simple(value)) => Kind::Simple(value),
            Ok(Head::Float(value)) => Kind::Float(value),
        }
    }

    /// The value of an integer that fits `T`.
    pub fn int<T: TryFrom<i128>>(self) -> Option<T> {
        match split_head(self.0)? {
            (0, argument, _) => T::try_from(argument.into()).ok(),
            (1, argument, _) => T::try_from(!i128::from(argument)).ok(),
            _ => None,
        }
    }

    /// The content of a byte string of definite length.
    pub fn bytes(self) -> Option<&'a [u8]> {
        if let (2, _, content) = split_head(self.0)? { Some(content) } else { None }
    }

    /// The content of a text string of definite length.
    pub fn text(self) -> Option<&'a str> {
        if let (3, _, content) = split_head(self.0)? { str::from_utf8(content).ok() } else { None }
    }

    /// The elements of an array.
    pub fn items(self) -> Option<Items<'a>> {
        if let Kind::Array(items) = self.kind() { Some(items) } else { None }
    }

    /// The elements of an array that has exactly `N`.
    pub fn array<const N: usize>(self) -> Option<[Self; N]> {
        let mut items = self.items()?;
        let mut array = [self; N];
        for slot in &mut array {
            *slot = items.next()?;
        }
        items.next().is_none().then_some(array)
    }

    /// The keys and values of a map.
    pub fn entries(self) -> Option<Entries<'a>> {
        if let Kind::Map(entries) = self.kind() { Some(entries) } else { None }
    }

    /// The value under an integer key of a map.
    pub fn get(self, label: i64) -> Option<Self> {
        self.entries()?.find(|(key, _)| key.int() == Some(label)).map(|(_, value)| value)
    }

    /// The content of `tag`, if this is that tag.
    pub fn untag(self, tag: u64) -> Option<Self> {
        match self.kind() {
            Kind::Tag(found, content) if found == tag => Some(content),
            _ => None,
        }
    }

    /// The content of any string, piece by piece. Other items have no pieces.
    pub(crate) fn chunks(self) -> impl Iterator<Item = &'a [u8]> + Clone {
        let pieces = match self.kind() {
            Kind::ChunkedBytes(pieces) | Kind::ChunkedText(pieces) => pieces,
            _ => Items(self.0),
        };
        pieces.filter_map(|piece| piece.bytes().or_else(|| piece.text().map(str::as_bytes)))
    }
}

/// The elements of an array.
#[derive(Debug, Clone, Copy)]
pub struct Items<'a>(&'a [u8]);

impl<'a> Iterator for Items<'a> {
    type Item = Item<'a>;

    #[inline]
    fn next(&mut self) -> Option<Item<'a>> {
        let (item, rest) = self.0.split_at_checked(self.0.len() - skip(self.0)?.len())?;
        self.0 = rest;
        Some(Item(item))
    }
}

/// What follows the valid item at the start of `bytes`; none at a break or the end.
#[inline]
fn skip(mut bytes: &[u8]) -> Option<&[u8]> {
    let mut pending = 1;
    while pending > 0 {
        pending -= 1;
        let Some((major, argument, rest)) = split_head(bytes) else {
            bytes = skip_indefinite(bytes)?;
            continue;
        };
        bytes = rest;
        match major {
            2 | 3 => bytes = rest.get(argument as usize..)?,
            4 => pending += argument,
            5 => pending += 2 * argument,
            6 => pending += 1,
            _ => {}
        }
    }
    Some(bytes)
}

fn skip_indefinite(bytes: &[u8]) -> Option<&[u8]> {
    let (_, mut rest) = bytes.split_first().filter(|(first, _)| **first != BREAK)?;
    while let Some(after) = skip(rest) {
        rest = after;
    }
    rest.get(1..)
}

/// The keys and values of a map.
#[derive(Debug, Clone, Copy)]
pub struct Entries<'a>(Items<'a>);

impl<'a> Iterator for Entries<'a> {
    type Item = (Item<'a>, Item<'a>);

    fn next(&mut self) -> Option<Self::Item> {
        Some((self.0.next()?, self.0.next()?))
    }
}
