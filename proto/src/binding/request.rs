//! A request whose token vouches for a fresh key, and for all else that the request says.

use alloc::string::String;
use alloc::vec::Vec;

use sha2::{Digest, Sha256};

use super::LABEL;
use crate::Error;
use crate::cbor::{Item, Value};

/// The Content-Format of a request: `application/cbor`.
pub const FORMAT: u16 = 60;

pub type BoundChallenge = [u8; 64];
/// An uncompressed point on P-256.
pub type Point = [u8; 65];

/// What the device asks for.
#[derive(Debug, Clone, PartialEq)]
pub enum Purpose {
    Enrol(Applicant),
    /// The secret with this name, sealed to the fresh key.
    Secret(String),
    /// A certificate for the fresh key, unless the one with this serial number is still good.
    Certificate {
        present: Option<Vec<u8>>,
    },
    /// A signed result that names the fresh key.
    Result {
        as_jwt: bool,
    },
}

/// The Content-Formats of a signed result.
pub const CWT: u16 = 263;
pub const JWT: u16 = 264;

/// What a device says of itself when it enrols.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Applicant {
    /// The public half of its attestation key, unless a certificate has that.
    pub key: Option<Vec<u8>>,
    pub name: Option<String>,
    pub invite_id: Option<Vec<u8>>,
    /// Certificates in DER, one after another, with its own first.
    pub chain: Option<Vec<u8>>,
}

/// All that the bound challenge covers.
#[derive(Debug, Clone, PartialEq)]
pub struct Statement {
    pub purpose: Purpose,
    pub nonce: Vec<u8>,
    pub key: Point,
}

#[derive(Debug, Clone, PartialEq)]
pub struct BoundRequest {
    /// A [`Statement`] in CBOR. The challenge is of these very bytes.
    pub statement: Vec<u8>,
    pub token: Vec<u8>,
    pub invite_proof: Option<Vec<u8>>,
}

/// What [`is_valid_name`] asks, for messages.
pub const NAME_RULE: &str =
    "a name has up to 63 letters, digits and -_. with a letter or digit first, and is not 7 or more bytes in hex";

/// What [`is_plain_name`] asks, for messages.
pub const PLAIN_NAME_RULE: &str = "a name has up to 63 letters, digits and -_. with a letter or digit first";

/// Whether a name can stand in commands, topics and certificates, like a host's.
pub fn is_plain_name(name: &str) -> bool {
    name.len() <= 63
        && name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
}

/// Whether a device may ask to be enrolled under this name.
pub fn is_valid_name(name: &str) -> bool {
    let reads_as_id = name.len() >= 14 && name.len().is_multiple_of(2) && name.chars().all(|c| c.is_ascii_hexdigit());
    is_plain_name(name) && !reads_as_id
}

/// A map of the entries that have a value.
pub(super) fn map<const N: usize>(entries: [(i64, Option<Value>); N]) -> Value {
    Value::Map(entries.into_iter().filter_map(|(label, value)| Some((label.into(), value?))).collect())
}

pub(super) fn bytes(bytes: &[u8]) -> Value {
    Value::Bytes(bytes.into())
}

/// None if the map lacks the entry. One of another type is an error, so that it cannot pass for absent.
pub(super) fn entry<'a, T>(
    map: Item<'a>,
    label: i64,
    read: impl FnOnce(Item<'a>) -> Option<T>,
) -> Result<Option<T>, Error> {
    map.entries().ok_or(Error::Malformed("a message is not a map"))?;
    map.get(label).map(|item| read(item).ok_or(Error::Malformed("an entry of a message has a wrong type"))).transpose()
}

pub(super) fn required<T>(entry: Result<Option<T>, Error>) -> Result<T, Error> {
    entry?.ok_or(Error::Malformed("a message lacks an entry"))
}

pub(super) fn read_bytes(item: Item<'_>) -> Option<Vec<u8>> {
    item.bytes().map(Vec::from)
}

pub(super) fn read_fixed<const N: usize>(item: Item<'_>) -> Option<[u8; N]> {
    item.bytes()?.try_into().ok()
}

pub(super) fn read_text(item: Item<'_>) -> Option<String> {
    item.text().map(String::from)
}

impl Purpose {
    /// Also the path of its resource, after a slash.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Enrol(_) => "enrol",
            Self::Secret(_) => "secret",
            Self::Certificate { .. } => "certificate",
            Self::Result { .. } => "result",
        }
    }

    fn details(&self) -> Value {
        match self {
            Self::Enrol(Applicant { key, name, invite_id, chain }) => map([
                (1, key.as_deref().map(bytes)),
                (2, name.as_deref().map(Value::from)),
                (3, invite_id.as_deref().map(bytes)),
                (4, chain.as_deref().map(bytes)),
            ]),
            Self::Secret(name) => map([(1, Some(name.as_str().into()))]),
            Self::Certificate { present } => map([(1, present.as_deref().map(bytes))]),
            Self::Result { as_jwt } => map([(1, as_jwt.then(|| i64::from(JWT).into()))]),
        }
    }

    fn parse(name: Item<'_>, details: Item<'_>) -> Result<Self, Error> {
        match name.text() {
            Some("enrol") => Ok(Self::Enrol(Applicant {
                key: entry(details, 1, read_bytes)?,
                name: entry(details, 2, read_text)?,
                invite_id: entry(details, 3, read_bytes)?,
                chain: entry(details, 4, read_bytes)?,
            })),
            Some("secret") => {
                let read_name = |item: Item<'_>| read_text(item).filter(|name| is_plain_name(name));
                required(entry(details, 1, read_name)).map(Self::Secret)
            }
            Some("certificate") => Ok(Self::Certificate { present: entry(details, 1, read_bytes)? }),
            Some("result") => {
                let format = entry(details, 1, |item| item.int().filter(|format| [CWT, JWT].contains(format)))?;
                Ok(Self::Result { as_jwt: format == Some(JWT) })
            }
            _ => Err(Error::Malformed("the purpose of a request is unknown")),
        }
    }
}

impl Statement {
    pub fn to_cbor(&self) -> Vec<u8> {
        Value::Array([self.purpose.name().into(), bytes(&self.nonce), bytes(&self.key), self.purpose.details()].into())
            .encode()
    }

    pub fn parse(encoded: &[u8]) -> Result<Self, Error> {
        const MALFORMED: Error = Error::Malformed("a statement is not a purpose, a nonce, a key and details");
        let [purpose, nonce, key, details] = Item::parse(encoded)?.0.array().ok_or(MALFORMED)?;
        let key = read_fixed(key).filter(super::seal::is_on_curve).ok_or(MALFORMED)?;
        Ok(Self { purpose: Purpose::parse(purpose, details)?, nonce: read_bytes(nonce).ok_or(MALFORMED)?, key })
    }
}

/// What the token must carry as its nonce.
pub fn challenge_of(statement: &[u8]) -> BoundChallenge {
    let mut challenge = [0; 64];
    challenge[..32].copy_from_slice(LABEL);
    challenge[32..].copy_from_slice(&Sha256::digest(statement));
    challenge
}

impl BoundRequest {
    pub fn to_cbor(&self) -> Vec<u8> {
        map([
            (1, Some(bytes(&self.statement))),
            (2, Some(bytes(&self.token))),
            (3, self.invite_proof.as_deref().map(bytes)),
        ])
        .encode()
    }

    pub fn parse(encoded: &[u8]) -> Result<Self, Error> {
        let (map, _) = Item::parse(encoded)?;
        Ok(Self {
            statement: required(entry(map, 1, read_bytes))?,
            token: required(entry(map, 2, read_bytes))?,
            invite_proof: entry(map, 3, read_bytes)?,
        })
    }
}
