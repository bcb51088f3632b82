//! How each shape of value is written in CBOR, in JSON, and for people.

use alloc::string::String;
use alloc::vec::Vec;
use core::marker::PhantomData;

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};

use super::Labels;
use crate::cbor::Value;
use crate::{ClaimFault, Error};

/// It also reads padding, since the examples of RFC 9711 have some.
pub(super) const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::URL_SAFE,
    GeneralPurposeConfig::new().with_encode_padding(false).with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Syntax {
    Cbor,
    Json,
    /// JSON with our own names, and bytes in hex.
    Readable,
}

#[derive(Clone, Copy)]
pub(super) struct Dialect {
    pub(super) labels: Labels,
    pub(super) syntax: Syntax,
    /// How many submodules enclose the value.
    pub(super) depth: usize,
}

impl Dialect {
    pub(super) fn new(labels: Labels, syntax: Syntax) -> Self {
        Self { labels, syntax, depth: 0 }
    }
}

pub(super) enum Fault {
    /// The value must be this. The enclosing record knows which claim it is.
    Form(&'static str),
    /// The readable form has no claim of this name.
    Name(String),
    Other(Error),
}

impl Fault {
    pub(super) fn in_claim(self, claim: &'static str, dialect: Dialect) -> Self {
        match self {
            Self::Form(form) => {
                Self::Other(Error::Claim { profile: dialect.labels.profile(), claim, fault: ClaimFault::MustBe(form) })
            }
            other => other,
        }
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        if let Fault::Other(error) = fault { error } else { Self::Malformed("the claims are not a map") }
    }
}

pub(super) trait Codec {
    type Type;
    fn read(value: &Value, dialect: Dialect) -> Result<Self::Type, Fault>;
    fn write(value: &Self::Type, dialect: Dialect) -> Result<Value, Fault>;
}

/// Declares a codec whose reading fails in one way only.
macro_rules! codec {
    ($name:ty: $type:ty, $form:literal, |$value:ident, $dialect:pat_param| $read:expr, $write:expr) => {
        impl Codec for $name {
            type Type = $type;

            fn read($value: &Value, $dialect: Dialect) -> Result<$type, Fault> {
                let read = || -> Option<$type> { $read };
                read().ok_or(Fault::Form($form))
            }

            fn write($value: &$type, $dialect: Dialect) -> Result<Value, Fault> {
                Ok($write)
            }
        }
    };
}
pub(super) use codec;

codec!(String: String, "text", |value, _| value.text().map(String::from), value.as_str().into());
codec!(bool: bool, "true or false", |value, _| if let Value::Bool(value) = value { Some(*value) } else { None }, Value::Bool(*value));
codec!(u64: u64, "an unsigned integer", |value, _| value.int(), Value::Int((*value).into()));

pub(super) struct Bytes;
codec!(Bytes: Vec<u8>, "a byte string (in settings, hex)", |value, dialect| match dialect.syntax {
    Syntax::Cbor => value.bytes().map(Vec::from),
    Syntax::Json => BASE64.decode(value.text()?).ok(),
    Syntax::Readable => hex::decode(value.text()?).ok(),
}, match dialect.syntax {
    Syntax::Cbor => Value::Bytes(value.clone()),
    Syntax::Json => Value::Text(BASE64.encode(value)),
    Syntax::Readable => Value::Text(hex::encode(value)),
});

/// In JSON a nonce is any text. Base64url of a nonce's length is taken for those bytes.
pub(super) struct Nonce;
codec!(Nonce: Vec<u8>, "a byte string, or an array of two or more", |value, dialect| {
    let decoded = Bytes::read(value, dialect).ok();
    match dialect.syntax {
        Syntax::Json => decoded.filter(|nonce| (8..=64).contains(&nonce.len())).or(value.text().map(Vec::from)),
        _ => decoded,
    }
}, Bytes::write(value, dialect)?);

/// JSON has no NaN, which is the heading of a device that stands still, so `null` stands for it.
pub(super) struct Number;
codec!(Number: f64, "a number", |value, dialect| match value {
    Value::Int(value) => Some(*value as f64),
    Value::Float(value) => Some(*value),
    Value::Null if dialect.syntax != Syntax::Cbor => Some(f64::NAN),
    _ => None,
}, if value.is_finite() || dialect.syntax == Syntax::Cbor { Value::Float(*value) } else { Value::Null });

fn untagged_time(value: &Value) -> &Value {
    if let Value::Tag(1, time) = value { time } else { value }
}

pub(super) struct WholeTime;
codec!(WholeTime: i64, "a whole number of seconds", |value, _| untagged_time(value).int(), (*value).into());

/// A time that may have a fraction, which is rounded `UP` or down so that the token is valid no longer than it says.
pub(super) struct Time<const UP: bool>;

impl<const UP: bool> Codec for Time<UP> {
    type Type = i64;

    fn read(value: &Value, _: Dialect) -> Result<i64, Fault> {
        match untagged_time(value) {
            Value::Float(time) if time.is_finite() => {
                let whole = *time as i64;
                Ok(whole.saturating_add(i64::from(UP && (whole as f64) < *time)))
            }
            time => time.int().ok_or(Fault::Form("a number of seconds")),
        }
    }

    fn write(value: &i64, _: Dialect) -> Result<Value, Fault> {
        Ok((*value).into())
    }
}

/// A value that is kept as it is.
pub(super) struct Any;
codec!(Any: Value, "a value, with any bytes in hex", |value, dialect| match dialect.syntax {
    Syntax::Readable => Value::from_readable(value),
    _ => Some(value.clone()),
}, if dialect.syntax == Syntax::Readable { value.readable() } else { value.clone() });

/// An array of one or more.
pub(super) struct List<C>(PhantomData<C>);

impl<C: Codec> Codec for List<C> {
    type Type = Vec<C::Type>;

    fn read(value: &Value, dialect: Dialect) -> Result<Self::Type, Fault> {
        let items = value.items().filter(|items| !items.is_empty()).ok_or(Fault::Form("an array of one or more"))?;
        items.iter().map(|item| C::read(item, dialect)).collect()
    }

    fn write(items: &Self::Type, dialect: Dialect) -> Result<Value, Fault> {
        if items.is_empty() {
            return Err(Fault::Form("an array of one or more"));
        }
        items.iter().map(|item| C::write(item, dialect)).collect::<Result<_, _>>().map(Value::Array)
    }
}

/// One value by itself, or an array of `LEAST` or more.
pub(super) struct OneOrMany<C, const LEAST: usize>(PhantomData<C>);

impl<C: Codec, const LEAST: usize> Codec for OneOrMany<C, LEAST> {
    type Type = Vec<C::Type>;

    fn read(value: &Value, dialect: Dialect) -> Result<Self::Type, Fault> {
        match value.items() {
            Some(items) if items.len() >= LEAST => List::<C>::read(value, dialect),
            _ => C::read(value, dialect).map(|one| alloc::vec![one]),
        }
    }

    fn write(items: &Self::Type, dialect: Dialect) -> Result<Value, Fault> {
        if let [one] = &items[..] { C::write(one, dialect) } else { List::<C>::write(items, dialect) }
    }
}

/// A map of one or more, with text keys.
pub(super) struct Names<C>(PhantomData<C>);

const NAMES: Fault = Fault::Form("a map of one or more entries with distinct text keys");

impl<C: Codec> Codec for Names<C> {
    type Type = Vec<(String, C::Type)>;

    fn read(value: &Value, dialect: Dialect) -> Result<Self::Type, Fault> {
        let entries = value.entries().filter(|entries| !entries.is_empty()).ok_or(NAMES)?;
        entries.iter().map(|(name, value)| Ok((name.text().ok_or(NAMES)?.into(), C::read(value, dialect)?))).collect()
    }

    fn write(entries: &Self::Type, dialect: Dialect) -> Result<Value, Fault> {
        let names: alloc::collections::BTreeSet<_> = entries.iter().map(|(name, _)| name).collect();
        if names.is_empty() || names.len() < entries.len() {
            return Err(NAMES);
        }
        let entry = |(name, value): &(String, C::Type)| Ok((name.as_str().into(), C::write(value, dialect)?));
        entries.iter().map(entry).collect::<Result<_, _>>().map(Value::Map)
    }
}
