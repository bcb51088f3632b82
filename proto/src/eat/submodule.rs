//! The three kinds of submodule, in the syntax of both generations.

use alloc::boxed::Box;
use alloc::string::String;
use alloc::vec;
use alloc::vec::Vec;

use base64::Engine;
use sha2::{Digest as _, Sha256, Sha384, Sha512};

use super::codec::{BASE64, Bytes, Codec, Dialect, Fault, Syntax, codec};
use super::{Claims, Labels, MAX_SUBMODULE_DEPTH, Packaging};
use crate::Error;
use crate::cbor::{Value, marked};

const SELF_DESCRIBED: [u8; 3] = [0xd9, 0xd9, 0xf7];
const CWT_TAG: [u8; 2] = [0xd8, 0x3d];
const FORM: Fault = Fault::Form("claims sets, nested tokens or detached digests");

/// A part of an entity.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Submodule {
    /// Claims under the signature of the enclosing token.
    Claims(Box<Claims>),
    /// A token in CBOR, with a signature of its own.
    CborToken(Vec<u8>),
    /// A JWT, or a bundle in JSON.
    JsonToken(String),
    /// The digest of claims that travel beside the token.
    Digest(Digest),
}

/// A hash function for detached digests.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum HashAlgorithm {
    /// SHA-256.
    Sha256,
    /// SHA-384.
    Sha384,
    /// SHA-512.
    Sha512,
}

const HASHES: [(HashAlgorithm, i64, &str); 3] = [
    (HashAlgorithm::Sha256, -16, "SHA-256"),
    (HashAlgorithm::Sha384, -43, "SHA-384"),
    (HashAlgorithm::Sha512, -44, "SHA-512"),
];

/// The digest of an encoded claims set.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Digest {
    algorithm: HashAlgorithm,
    value: Vec<u8>,
}

impl Digest {
    /// Hashes `encoded`.
    pub fn of(algorithm: HashAlgorithm, encoded: &[u8]) -> Self {
        let value = match algorithm {
            HashAlgorithm::Sha256 => Sha256::digest(encoded).to_vec(),
            HashAlgorithm::Sha384 => Sha384::digest(encoded).to_vec(),
            HashAlgorithm::Sha512 => Sha512::digest(encoded).to_vec(),
        };
        Self { algorithm, value }
    }

    /// Whether this is the digest of `encoded`.
    pub fn matches(&self, encoded: &[u8]) -> bool {
        *self == Self::of(self.algorithm, encoded)
    }
}

codec!(Digest: Digest, "digests by SHA-256, SHA-384 or SHA-512", |value, dialect| {
    let [algorithm, digest] = value.items()? else { return None };
    let known = HASHES.iter().find(|(_, id, name)| algorithm.int() == Some(*id) || algorithm.text() == Some(name))?;
    Some(Self { algorithm: known.0, value: Bytes::read(digest, dialect).ok()? })
}, {
    let (_, id, name) = HASHES[value.algorithm as usize];
    Value::Array(vec![if dialect.syntax == Syntax::Cbor { id.into() } else { name.into() }, Bytes::write(&value.value, dialect)?])
});

impl Submodule {
    /// Nests a finished token. COSE gets the CWT tag that RFC 9711 asks for; an unprotected token cannot be nested.
    pub fn nest(token: &[u8]) -> Result<Self, Error> {
        match (Packaging::of(token), token.first()) {
            (Packaging::CborClaims | Packaging::JsonClaims, _) => Err(Error::Unprotected),
            (Packaging::Jwt | Packaging::JsonBundle, _) => str::from_utf8(token.trim_ascii())
                .map(|text| Self::JsonToken(text.into()))
                .map_err(|_| Error::Malformed("not UTF-8")),
            (_, Some(0xd0..=0xd2)) => Ok(Self::CborToken([&CWT_TAG, token].concat())),
            (_, Some(0xd8 | 0xd9)) => Ok(Self::CborToken(token.into())),
            _ => Err(Error::Malformed("a nested token must be tagged")),
        }
    }

    /// The nested token, if this is one.
    pub fn token(&self) -> Option<&[u8]> {
        match self {
            Self::CborToken(token) => Some(token),
            Self::JsonToken(token) => Some(token.as_bytes()),
            _ => None,
        }
    }

    /// RFC 9711's `[type, content]`.
    fn from_selector(selector: &Value, dialect: Dialect) -> Result<Self, Fault> {
        let Some([kind, content]) = selector.items() else { return Err(FORM) };
        let in_json = Dialect { syntax: Syntax::Json, ..dialect };
        match (kind.text(), content) {
            (Some("JWT"), Value::Text(token)) => Ok(Self::JsonToken(token.clone())),
            (Some("CBOR"), _) => Bytes::read(content, in_json).map(Self::CborToken),
            (Some("DIGEST"), _) if dialect.syntax == Syntax::Json => Digest::read(content, dialect).map(Self::Digest),
            #[cfg(feature = "json")]
            (Some("BUNDLE" | "UJCS"), _) => Ok(Self::JsonToken(crate::json::write(content)?)),
            _ => Err(FORM),
        }
    }

    fn selector(&self, dialect: Dialect) -> Result<Value, Fault> {
        let in_json = Dialect { syntax: Syntax::Json, ..dialect };
        let (kind, content) = match self {
            Self::CborToken(token) => ("CBOR", Bytes::write(token, in_json)?),
            #[cfg(feature = "json")]
            Self::JsonToken(bundle) if bundle.starts_with('[') => ("BUNDLE", crate::json::parse(bundle.as_bytes())?),
            Self::JsonToken(token) => ("JWT", token.as_str().into()),
            Self::Digest(digest) => ("DIGEST", Digest::write(digest, in_json)?),
            Self::Claims(_) => return Err(FORM),
        };
        Ok(Value::Array(vec![kind.into(), content]))
    }

    /// The 2021 draft puts either kind of token in base64url, and marks CBOR with tag 55799.
    fn from_old_json(text: &str) -> Result<Self, Fault> {
        let Ok(decoded) = BASE64.decode(text) else { return Ok(Self::JsonToken(text.into())) };
        match decoded.strip_prefix(&SELF_DESCRIBED) {
            Some(token) => Ok(Self::CborToken(token.into())),
            None => String::from_utf8(decoded).map(Self::JsonToken).map_err(|_| FORM),
        }
    }
}

fn deeper(dialect: Dialect) -> Result<Dialect, Fault> {
    if dialect.depth == MAX_SUBMODULE_DEPTH {
        return Err(Error::Malformed("submodules are nested more than 8 deep").into());
    }
    Ok(Dialect { depth: dialect.depth + 1, ..dialect })
}

impl Codec for Submodule {
    type Type = Self;

    fn read(value: &Value, dialect: Dialect) -> Result<Self, Fault> {
        let dialect = deeper(dialect)?;
        let mark = value
            .entries()
            .filter(|entries| entries.len() == 1)
            .and_then(|entries| entries[0].0.text().zip(Some(&entries[0].1)));
        match (dialect.syntax, value, mark) {
            (Syntax::Readable, _, Some(("cbor_token", token))) => Bytes::read(token, dialect).map(Self::CborToken),
            (Syntax::Readable, _, Some(("json_token", token))) => String::read(token, dialect).map(Self::JsonToken),
            (Syntax::Readable, _, Some(("detached_digest", digest))) => Digest::read(digest, dialect).map(Self::Digest),
            (_, Value::Map(_), _) => Ok(Self::Claims(Claims::read_set(value, dialect)?.into())),
            (Syntax::Cbor, Value::Array(_), _) => Digest::read(value, dialect).map(Self::Digest),
            (Syntax::Cbor, Value::Bytes(token), _) => Ok(Self::CborToken(token.clone())),
            #[cfg(feature = "json")]
            (Syntax::Cbor, Value::Text(text), _) if text.trim_start().starts_with('[') => {
                Self::from_selector(&crate::json::parse(text.as_bytes())?, dialect)
            }
            (Syntax::Cbor, Value::Text(token), _) => Ok(Self::JsonToken(token.clone())),
            (Syntax::Json, Value::Text(text), _) => Self::from_old_json(text),
            (Syntax::Json, _, _) => Self::from_selector(value, dialect),
            _ => Err(FORM),
        }
    }

    fn write(submodule: &Self, dialect: Dialect) -> Result<Value, Fault> {
        let (dialect, is_old) = (deeper(dialect)?, dialect.labels == Labels::Draft2021);
        Ok(match (dialect.syntax, submodule) {
            (_, Self::Claims(claims)) => Claims::write(claims, dialect)?,
            (Syntax::Readable, Self::CborToken(token)) => marked("cbor_token", Bytes::write(token, dialect)?),
            (Syntax::Readable, Self::JsonToken(token)) => marked("json_token", token.as_str().into()),
            (Syntax::Readable, Self::Digest(digest)) => marked("detached_digest", Digest::write(digest, dialect)?),
            (Syntax::Cbor, Self::CborToken(token)) => Value::Bytes(token.clone()),
            (Syntax::Cbor, Self::Digest(digest)) => Digest::write(digest, dialect)?,
            (Syntax::Cbor, Self::JsonToken(token)) if is_old && !token.starts_with('[') => token.as_str().into(),
            #[cfg(feature = "json")]
            (Syntax::Cbor, _) => Value::Text(crate::json::write(&submodule.selector(dialect)?)?),
            #[cfg(not(feature = "json"))]
            (Syntax::Cbor, _) => return Err(Fault::Form("in CBOR, without the feature json")),
            (Syntax::Json, Self::CborToken(token)) if is_old => {
                Value::Text(BASE64.encode([&SELF_DESCRIBED, &token[..]].concat()))
            }
            (Syntax::Json, Self::JsonToken(token)) if is_old => Value::Text(BASE64.encode(token)),
            (Syntax::Json, _) => submodule.selector(dialect)?,
        })
    }
}
