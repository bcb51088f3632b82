use alloc::boxed::Box;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use alloc::{format, vec};

use super::{Item, Kind, Writer};

/// Any CBOR or JSON value, owned.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Value {
    /// An integer that CBOR can hold.
    Int(i128),
    /// A byte string.
    Bytes(Vec<u8>),
    /// A text string.
    Text(String),
    /// An array.
    Array(Vec<Value>),
    /// A map, in its order.
    Map(Vec<(Value, Value)>),
    /// A tag and its content.
    Tag(u64, Box<Value>),
    /// `true` or `false`.
    Bool(bool),
    /// `null`.
    Null,
    /// Another simple value.
    Simple(u8),
    /// A floating-point number.
    Float(f64),
}

impl From<Item<'_>> for Value {
    fn from(item: Item<'_>) -> Self {
        let content = || item.chunks().flatten().copied().collect::<Vec<u8>>();
        match item.kind() {
            Kind::Int(value) => Self::Int(value),
            Kind::Bytes(bytes) => Self::Bytes(bytes.into()),
            Kind::Text(text) => Self::Text(text.into()),
            Kind::ChunkedBytes(_) => Self::Bytes(content()),
            Kind::ChunkedText(_) => Self::Text(String::from_utf8_lossy(&content()).into()),
            Kind::Array(items) => Self::Array(items.map(Self::from).collect()),
            Kind::Map(entries) => Self::Map(entries.map(|(key, value)| (key.into(), value.into())).collect()),
            Kind::Tag(tag, content) => Self::Tag(tag, Box::new(content.into())),
            Kind::Bool(value) => Self::Bool(value),
            Kind::Null => Self::Null,
            Kind::Simple(value) => Self::Simple(value),
            Kind::Float(value) => Self::Float(value),
        }
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

impl From<i64> for Value {
    fn from(number: i64) -> Self {
        Self::Int(number.into())
    }
}

impl Value {
    /// Reads one valid item.
    pub fn parse(bytes: &[u8]) -> Result<Self, crate::Error> {
        Item::parse(bytes).map(|(item, _)| item.into())
    }

    /// The preferred serialization.
    pub fn encode(&self) -> Vec<u8> {
        Writer::collect(&|writer| self.write(writer))
    }

    fn write(&self, writer: &mut Writer<'_>) {
        match self {
            Self::Int(value) => _ = writer.wide_int(*value),
            Self::Bytes(bytes) => _ = writer.bytes(bytes),
            Self::Text(text) => _ = writer.text(text),
            Self::Array(items) => {
                writer.array(items.len());
                items.iter().for_each(|item| item.write(writer));
            }
            Self::Map(entries) => {
                writer.map(entries.len());
                entries.iter().flat_map(|(key, value)| [key, value]).for_each(|item| item.write(writer));
            }
            Self::Tag(tag, content) => content.write(writer.tag(*tag)),
            Self::Bool(value) => _ = writer.raw(&[0xf4 + u8::from(*value)]),
            Self::Null => _ = writer.raw(&[0xf6]),
            Self::Simple(value @ 0..24) => _ = writer.raw(&[0xe0 + value]),
            Self::Simple(value) => _ = writer.raw(&[0xf8, *value]),
            Self::Float(value) => _ = writer.float(*value),
        }
    }

    /// The value of an integer that fits `T`.
    pub fn int<T: TryFrom<i128>>(&self) -> Option<T> {
        if let Self::Int(value) = self { T::try_from(*value).ok() } else { None }
    }

    /// The content of a byte string.
    pub fn bytes(&self) -> Option<&[u8]> {
        if let Self::Bytes(bytes) = self { Some(bytes) } else { None }
    }

    /// The content of a text string.
    pub fn text(&self) -> Option<&str> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }

    /// The elements of an array.
    pub fn items(&self) -> Option<&[Self]> {
        if let Self::Array(items) = self { Some(items) } else { None }
    }

    /// The keys and values of a map.
    pub fn entries(&self) -> Option<&[(Self, Self)]> {
        if let Self::Map(entries) = self { Some(entries) } else { None }
    }

    /// The value under a key of a map.
    pub fn get(&self, key: impl Into<Self>) -> Option<&Self> {
        let key = key.into();
        self.entries()?.iter().find(|entry| entry.0 == key).map(|entry| &entry.1)
    }

    /// The value in JSON's types alone, with nothing lost: `{"bytes": HEX}`, `{"tag": N, "value": …}` and
    /// `{"cbor": HEX}` stand for what JSON lacks. Keys are written as by [`Self::readable_key`].
    #[doc(hidden)]
    pub fn readable(&self) -> Self {
        match self {
            Self::Bytes(bytes) => marked("bytes", Self::Text(hex::encode(bytes))),
            Self::Array(items) => Self::Array(items.iter().map(Self::readable).collect()),
            Self::Map(entries) => {
                Self::Map(entries.iter().map(|(key, value)| (key.readable_key(), value.readable())).collect())
            }
            Self::Tag(tag, content) => {
                Self::Map(vec![("tag".into(), Self::Int((*tag).into())), ("value".into(), content.readable())])
            }
            Self::Int(value) if *value >= i64::MIN.into() => self.clone(),
            Self::Float(value) if value.is_finite() => self.clone(),
            Self::Text(_) | Self::Bool(_) | Self::Null => self.clone(),
            _ => marked("cbor", Self::Text(hex::encode(self.encode()))),
        }
    }

    /// The value as a key in JSON. Text is quoted, so that no key can pose as a claim that has a name.
    #[doc(hidden)]
    pub fn readable_key(&self) -> Self {
        Self::Text(match self {
            Self::Int(label) => label.to_string(),
            Self::Text(text) => format!("'{text}'"),
            _ => format!("cbor:{}", hex::encode(self.encode())),
        })
    }

    /// The reverse of [`Self::readable`]. Inside a value, a key that is plain text is taken as it is.
    #[doc(hidden)]
    pub fn from_readable(readable: &Self) -> Option<Self> {
        let in_hex = |value: &Self| hex::decode(value.text()?).ok();
        Some(match (readable, readable.entries().unwrap_or_default()) {
            (_, [(key, value)]) if key.text() == Some("bytes") => Self::Bytes(in_hex(value)?),
            (_, [(key, value)]) if key.text() == Some("cbor") => Self::parse(&in_hex(value)?).ok()?,
            (_, [_, _]) if readable.get("tag").is_some() => {
                Self::Tag(readable.get("tag")?.int()?, Box::new(Self::from_readable(readable.get("value")?)?))
            }
            (Self::Map(entries), _) => {
                let key = |key: &Self| Self::from_readable_key(key).unwrap_or_else(|| key.clone());
                Self::Map(
                    entries
                        .iter()
                        .map(|entry| Some((key(&entry.0), Self::from_readable(&entry.1)?)))
                        .collect::<Option<_>>()?,
                )
            }
            (Self::Array(items), _) => Self::Array(items.iter().map(Self::from_readable).collect::<Option<_>>()?),
            _ => readable.clone(),
        })
    }

    /// The reverse of [`Self::readable_key`]. A plain name is none.
    #[doc(hidden)]
    pub fn from_readable_key(key: &Self) -> Option<Self> {
        let text = key.text()?;
        match (text.strip_prefix('\'').and_then(|text| text.strip_suffix('\'')), text.strip_prefix("cbor:")) {
            (Some(quoted), _) => Some(quoted.into()),
            (_, Some(encoded)) => Self::parse(&hex::decode(encoded).ok()?).ok(),
            _ => text.parse().ok().filter(|label: &i128| (-(1 << 64)..1 << 64).contains(label)).map(Self::Int),
        }
    }
}

/// A map with one text key.
pub(crate) fn marked(mark: &str, value: Value) -> Value {
    Value::Map(vec![(mark.into(), value)])
}
