//! The forms that a token comes in, and detached bundles.

use alloc::string::String;
use alloc::vec;
use alloc::vec::Vec;

use super::codec::{Bytes, Codec, Dialect, Names, Syntax};
use super::{Labels, Submodule};
use crate::cbor::{Item, Value, split_head};
use crate::{Error, MAX_TOKEN_SIZE};

const TAG: u64 = 602;

/// The outermost form of a token.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Packaging {
    /// COSE_Sign1 or COSE_Mac0.
    Cose,
    /// COSE_Encrypt0.
    Encrypted,
    /// A JWT.
    Jwt,
    /// A detached bundle in CBOR.
    CborBundle,
    /// A detached bundle in JSON.
    JsonBundle,
    /// Unprotected claims in CBOR, with or without tag 601.
    CborClaims,
    /// Unprotected claims in JSON.
    JsonClaims,
}

impl Packaging {
    /// Goes by the first bytes. Whether the rest fits is for the form's reader to say.
    pub fn of(token: &[u8]) -> Self {
        match token.trim_ascii_start().first() {
            Some(b'{') => Self::JsonClaims,
            Some(b'[') => Self::JsonBundle,
            Some(first) if first.is_ascii_alphabetic() => Self::Jwt,
            _ => Self::of_cbor(token),
        }
    }

    fn of_cbor(mut token: &[u8]) -> Self {
        while let Some((6, 55799 | 61, rest)) = split_head(token) {
            token = rest;
        }
        let counted = || Some((4, Item::parse(token).ok()?.0.items()?.count() as u64));
        match split_head(token).map(|(major, argument, _)| (major, argument)).or_else(counted) {
            Some((6, 16) | (4, 3)) => Self::Encrypted,
            Some((6, TAG) | (4, 2)) => Self::CborBundle,
            Some((6, 601) | (5, _)) => Self::CborClaims,
            _ if token.first() == Some(&0xbf) => Self::CborClaims,
            _ => Self::Cose,
        }
    }

    /// The CoAP Content-Format of an EAT in this form.
    pub fn content_format(self) -> u16 {
        match self {
            Self::Cose | Self::Encrypted => 263,
            Self::Jwt => 264,
            Self::CborBundle => 265,
            Self::JsonBundle => 266,
            Self::CborClaims => 267,
            Self::JsonClaims => 268,
        }
    }

    /// Whether the form is JSON.
    pub fn is_json(self) -> bool {
        matches!(self, Self::Jwt | Self::JsonBundle | Self::JsonClaims)
    }
}

/// A token, and the claims sets whose digests it signs.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Bundle {
    /// The signed token.
    pub token: Vec<u8>,
    /// Each set's name and encoding. Nothing vouches for one until its digest is found in the verified token.
    pub sets: Vec<(String, Vec<u8>)>,
}

const FORM: Error = Error::Malformed("a bundle is a signed token and a map of one or more encoded claims sets");

impl Bundle {
    /// Reads a bundle in CBOR or JSON.
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        let (mut value, syntax) = match Packaging::of(bytes) {
            _ if bytes.len() > MAX_TOKEN_SIZE => return Err(Error::TooLarge(bytes.len())),
            #[cfg(feature = "json")]
            Packaging::JsonBundle => (crate::json::parse(bytes)?, Syntax::Json),
            _ => (Value::parse(bytes)?, Syntax::Cbor),
        };
        while let Value::Tag(55799 | TAG, content) = value {
            value = *content;
        }
        let (Some([token, sets]), dialect) = (value.items(), Dialect::new(Labels::Rfc9711, syntax)) else {
            return Err(FORM);
        };
        let token = Submodule::read(token, dialect).ok().and_then(|token| token.token().map(Vec::from)).ok_or(FORM)?;
        if matches!(Packaging::of(&token), Packaging::CborBundle | Packaging::JsonBundle) {
            return Err(Error::Malformed("the main token of a bundle is a bundle itself"));
        }
        Ok(Self { token, sets: Names::<Bytes>::read(sets, dialect).map_err(|_| FORM)? })
    }

    fn write(&self, syntax: Syntax) -> Result<Value, Error> {
        let dialect = Dialect::new(Labels::Rfc9711, syntax);
        let token = Submodule::write(&Submodule::nest(&self.token)?, dialect).map_err(|_| FORM)?;
        Ok(Value::Array(vec![token, Names::<Bytes>::write(&self.sets, dialect).map_err(|_| FORM)?]))
    }

    /// Writes it in CBOR, with its tag.
    pub fn to_cbor(&self) -> Result<Vec<u8>, Error> {
        Ok(Value::Tag(TAG, self.write(Syntax::Cbor)?.into()).encode())
    }

    /// Writes it in JSON.
    #[cfg(feature = "json")]
    pub fn to_json(&self) -> Result<String, Error> {
        crate::json::write(&self.write(Syntax::Json)?)
    }
}
