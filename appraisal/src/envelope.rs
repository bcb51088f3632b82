//! What surrounds the claims, and the only place where a signature becomes a `Signed`.

use std::borrow::Cow;

use avow_common::binary::from_base64;
use avow_common::claims::Payload;
use avow_proto::cbor::{self, Encoding, Item};
use avow_proto::cose::{Algorithm, Encrypted, Message, Tags};
use avow_proto::eat::{Bundle, Packaging};
use avow_proto::{Error, MAX_TOKEN_SIZE, Profile, jwt};

use crate::foreign;
use crate::format::TokenFormat;
use crate::key::Keyring;
use crate::reason::{Reason, ReasonCode, refusal};

/// A token with its outer layers taken off. Its signature has not been checked.
pub struct Envelope<'a> {
    pub protection: Protection<'a>,
    pub format: TokenFormat,
    /// A bundle's claims sets, which nothing vouches for yet.
    pub detached: Vec<(String, Vec<u8>)>,
}

pub enum Protection<'a> {
    Cose(Message<'a>),
    Jwt(jwt::Message),
    Unprotected(&'a [u8]),
    /// Encrypted, and there is no key.
    Encrypted,
}

/// Room for bytes that are decrypted, unbundled, or have their chunked strings joined.
pub type Scratch = [Vec<u8>; 2];

/// Claims that a trusted key has signed.
pub(crate) struct Signed<'a> {
    envelope: &'a Envelope<'a>,
    payload: &'a [u8],
    /// The payload, unless it is JSON.
    item: Option<Item<'a>>,
    format: TokenFormat,
}

impl<'a> Signed<'a> {
    pub(crate) fn envelope(&self) -> &'a Envelope<'a> {
        self.envelope
    }

    pub(crate) fn payload(&self) -> &'a [u8] {
        self.payload
    }

    pub(crate) fn item(&self) -> Option<Item<'a>> {
        self.item
    }

    /// The form of the envelope and of the payload together.
    pub(crate) fn format(&self) -> &TokenFormat {
        &self.format
    }
}

impl<'a> Envelope<'a> {
    pub fn open(token: &'a [u8], encryption_key: Option<&[u8]>, scratch: &'a mut Scratch) -> Result<Self, Reason> {
        let opened = Self::parse(token, encryption_key, scratch);
        let is_protected = opened.as_ref().is_ok_and(|opened| !matches!(opened.protection, Protection::Unprotected(_)));
        if !is_protected && let Some(form) = foreign::describe(token) {
            return Err(ReasonCode::Malformed.because(form));
        }
        opened.map_err(refusal)
    }

    fn parse(mut token: &'a [u8], key: Option<&[u8]>, [inner, joined]: &'a mut Scratch) -> Result<Self, Error> {
        if token.len() > MAX_TOKEN_SIZE {
            return Err(Error::TooLarge(token.len()));
        }
        let (mut format, mut detached, mut layer) = (TokenFormat::default(), Vec::new(), Cow::from(token));
        if let packaging @ (Packaging::CborBundle | Packaging::JsonBundle) = Packaging::of(token) {
            let bundle = Bundle::parse(token)?;
            format.bundle = Some(packaging.is_json());
            format.encoding = encoding_of(token);
            layer = bundle.token.into();
            detached = bundle.sets;
        }
        if Packaging::of(&layer) == Packaging::Encrypted {
            let whole = definite(&layer);
            let encrypted = Encrypted::parse(&whole)?;
            format.note_layer(encrypted.tags(), encoding_of(&layer), encrypted.key_id());
            format.cipher = Some(encrypted.cipher()?);
            let Some(key) = key else { return Ok(Self { protection: Protection::Encrypted, format, detached }) };
            layer = encrypted.decrypt(key)?.into();
        }
        if let Cow::Owned(bytes) = layer {
            *inner = bytes;
            token = inner;
        }
        let packaging = Packaging::of(token);
        format.is_json = packaging.is_json();
        let protection = match packaging {
            Packaging::Cose => {
                let (message, encoding) = match Message::parse(token) {
                    Err(Error::ChunkedString) => {
                        *joined = definite(token).into();
                        Message::parse(joined).map(|message| (message, encoding_of(token)))
                    }
                    parsed => parsed.map(|message| (message, Encoding::default())),
                }?;
                format.note_layer(message.tags(), message.encoding().union(encoding), message.key_id());
                format.algorithm = message.algorithm().ok();
                format.is_key_id_signed = message.is_key_id_protected();
                Protection::Cose(message)
            }
            Packaging::Jwt => {
                let message = jwt::Message::parse(token)?;
                format.algorithm = message.algorithm().ok();
                format.key_id = message.key_id().map(read_key_id);
                format.is_key_id_signed = format.key_id.is_some();
                Protection::Jwt(message)
            }
            Packaging::JsonClaims => avow_proto::json::parse(token).map(|_| Protection::Unprotected(token))?,
            Packaging::CborClaims => {
                let (item, _) = Item::parse(token)?;
                Protection::Unprotected(
                    [55799, 61, 601].into_iter().fold(item, |item, tag| item.untag(tag).unwrap_or(item)).encoded(),
                )
            }
            _ => return Err(Error::Malformed("what is encrypted must be a signed token")),
        };
        Ok(Self { protection, format, detached })
    }

    /// The claims, which anyone could have written.
    pub fn unverified_payload(&self) -> Option<&[u8]> {
        match &self.protection {
            Protection::Cose(message) => Some(message.unverified_payload()),
            Protection::Jwt(message) => Some(message.unverified_payload()),
            Protection::Unprotected(payload) => Some(payload),
            Protection::Encrypted => None,
        }
    }

    /// The algorithm's number in the COSE registry, if it is none of ours.
    pub fn unsupported_algorithm(&self) -> Option<i64> {
        let Protection::Cose(message) = &self.protection else { return None };
        message.protected_header(1)?.int().filter(|number| Algorithm::from_id(*number).is_none())
    }

    /// `scratch` takes the claims if their chunked strings must be joined.
    pub(crate) fn verify(&'a self, keyring: &Keyring<'_>, scratch: &'a mut Vec<u8>) -> Result<Signed<'a>, Reason> {
        let signed = match &self.protection {
            Protection::Cose(message) => {
                message.algorithm().and_then(|algorithm| keyring.try_each(algorithm, |key| message.verify(key)))
            }
            Protection::Jwt(message) => {
                message.algorithm().and_then(|algorithm| keyring.try_each(algorithm, |key| message.verify(key)))
            }
            Protection::Unprotected(_) => Err(Error::Unprotected),
            Protection::Encrypted => {
                return Err(ReasonCode::Algorithm.because("the token is encrypted; give its key with --encryption-key"));
            }
        };
        let signed = signed.map_err(|error| match (error, self.unsupported_algorithm()) {
            (Error::Algorithm(_), Some(number)) => refusal(error).seeing(number),
            _ => refusal(error),
        })?;
        let (mut payload, mut item, mut format) = (signed.payload(), None, self.format.clone());
        if !format.is_json {
            let (mut claims, encoding) = Item::parse(payload).map_err(refusal)?;
            format.encoding = format.encoding.union(encoding);
            if encoding.indefinite_strings() {
                *scratch = definite(payload).into();
                payload = scratch;
                claims = Item::parse(payload).map_err(refusal)?.0;
            }
            item = Some(claims);
        }
        Ok(Signed { envelope: self, payload, item, format })
    }
}

impl TokenFormat {
    /// The outermost COSE layer gives the tags, and the innermost with a key ID gives that.
    fn note_layer(&mut self, tags: Tags, encoding: Encoding, key_id: Option<&[u8]>) {
        self.tags = self.tags.or(Some(tags));
        self.encoding = self.encoding.union(encoding);
        self.key_id = key_id.map(Vec::from).or(self.key_id.take());
    }
}

/// A JWT's key ID is text, so an instance ID is there in hex or base64url.
fn read_key_id(text: &str) -> Vec<u8> {
    hex::decode(text).ok().or_else(|| from_base64(text).ok()).unwrap_or_else(|| text.into())
}

pub(crate) fn encoding_of(bytes: &[u8]) -> Encoding {
    Item::parse(bytes).map(|(_, encoding)| encoding).unwrap_or_default()
}

/// `bytes` with its chunked strings joined, which changes nothing that is signed. Broken CBOR is left for its reader.
fn definite(bytes: &[u8]) -> Cow<'_, [u8]> {
    match Item::parse(bytes) {
        Ok((item, encoding)) if encoding.indefinite_strings() => {
            cbor::join_chunks(item, &mut vec![0; 2 * bytes.len()]).map_or(bytes.into(), |joined| joined.to_vec().into())
        }
        _ => bytes.into(),
    }
}

/// Whose token this says it is. That serves to find the key, and for nothing else.
#[derive(Default)]
pub struct UnverifiedIdentity {
    /// The `kid` header of an EAT, which goes before the instance ID.
    pub key_id: Option<Vec<u8>>,
    pub instance_id: Option<Vec<u8>>,
}

impl UnverifiedIdentity {
    pub fn by(token: &[u8]) -> Result<Self, Reason> {
        let mut scratch = Scratch::default();
        let envelope = Envelope::open(token, None, &mut scratch)?;
        let key_id = envelope.format.key_id.clone();
        let Some(payload) = envelope.unverified_payload() else { return Ok(Self { key_id, instance_id: None }) };
        // Most tokens are PSA's, whose ID can be read where it lies.
        if !envelope.format.is_json
            && let Ok((claims, _)) = Item::parse(payload)
            && let Some(profile) = avow_proto::psa::profile_of(claims)
            && let Some(id) = claims.get(if profile == Profile::PsaLegacy { -75009 } else { 256 }).and_then(Item::bytes)
        {
            return Ok(Self { key_id: None, instance_id: Some(id.into()) });
        }
        let payload = Payload::parse(payload, envelope.format.is_json, None).map_err(refusal)?;
        let value = &payload.value;
        let in_json = || from_base64(value.get("ueid").filter(|_| envelope.format.is_json)?.text()?).ok();
        let (label, key_id) = match payload.profile {
            Profile::PsaLegacy => (-75009, None),
            Profile::Eat2021 => (11, key_id),
            Profile::Eat => (256, key_id),
            _ => (256, None),
        };
        Ok(Self { key_id, instance_id: value.get(label).and_then(|id| id.bytes().map(Vec::from)).or_else(in_json) })
    }

    pub fn candidates(&self) -> impl Iterator<Item = &[u8]> {
        [&self.key_id, &self.instance_id].into_iter().flatten().map(Vec::as_slice)
    }
}

/// RFC 9711 has the nesting attester add tag 61, which PSA and AISS forbid.
pub fn without_cwt_tag(token: &[u8]) -> &[u8] {
    token.strip_prefix(&[0xd8, 0x3d]).filter(|rest| matches!(rest.first(), Some(0xd0..=0xd2))).unwrap_or(token)
}
