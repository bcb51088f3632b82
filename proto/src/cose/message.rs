use super::header::{Headers, UNSUPPORTED};
use super::sign::with_signed_bytes;
use super::{Algorithm, Verifier};
use crate::cbor::{Encoding, Item, Kind};
use crate::{Error, MAX_TOKEN_SIZE};

/// The CBOR tags in front of a COSE structure.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Tags {
    self_described: bool,
    cwt: bool,
    cose: Option<u64>,
}

impl Tags {
    accessors! {
        /// Whether tag 55799 says "this is CBOR".
        self_described: bool;
        /// Whether tag 61 says "this is a CWT".
        cwt: bool;
        /// The COSE tag, such as 18 for COSE_Sign1.
        cose: Option<u64>;
    }

    /// Splits `item` into its tags and what they enclose.
    pub(super) fn strip(item: Item<'_>) -> (Self, Item<'_>) {
        let self_described = item.untag(55799);
        let item = self_described.unwrap_or(item);
        let cwt = item.untag(61);
        let item = cwt.unwrap_or(item);
        let (cose, item) = if let Kind::Tag(tag, content) = item.kind() { (Some(tag), content) } else { (None, item) };
        (Self { self_described: self_described.is_some(), cwt: cwt.is_some(), cose }, item)
    }
}

/// A COSE_Sign1 or COSE_Mac0 whose signature has not been checked.
#[derive(Debug, Clone, Copy)]
pub struct Message<'a> {
    tags: Tags,
    encoding: Encoding,
    headers: Headers<'a>,
    unverified_payload: &'a [u8],
    signature: &'a [u8],
}

/// A payload whose signature is good. Only verification makes one.
#[derive(Debug, Clone, Copy)]
pub struct Signed<'a>(&'a [u8]);

impl<'a> Signed<'a> {
    pub(crate) fn check(
        key: &dyn Verifier,
        algorithm: Algorithm,
        message: &[&[u8]],
        signature: &[u8],
        payload: &'a [u8],
    ) -> Result<Self, Error> {
        if algorithm != key.algorithm() {
            return Err(Error::AlgorithmMismatch { key: key.algorithm(), token: algorithm });
        }
        let genuine = signature.len() == algorithm.signature_length() && key.verify(message, signature);
        if genuine { Ok(Self(payload)) } else { Err(Error::BadSignature) }
    }

    /// The bytes that the key signed.
    pub fn payload(self) -> &'a [u8] {
        self.0
    }
}

impl<'a> Message<'a> {
    /// Reads the structure, tagged or not.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        if bytes.len() > MAX_TOKEN_SIZE {
            return Err(Error::TooLarge(bytes.len()));
        }
        let (item, encoding) = Item::parse(bytes)?;
        Self::from_item(item, encoding)
    }

    /// Reads the structure from parsed CBOR. Unlike [`Self::parse`], this sets no limit on its size.
    #[doc(hidden)]
    pub fn from_item(item: Item<'a>, encoding: Encoding) -> Result<Self, Error> {
        if encoding.indefinite_strings() {
            return Err(Error::ChunkedString);
        }
        let (tags, item) = Tags::strip(item);
        if !matches!(tags.cose, None | Some(17 | 18)) {
            return Err(Error::Malformed("the tag is neither COSE_Sign1 (18) nor COSE_Mac0 (17)"));
        }
        let [protected, unprotected, payload, signature] =
            item.array().ok_or(Error::Malformed("not a COSE_Sign1 or COSE_Mac0: expected an array of four items"))?;
        let headers = Headers::parse(protected, unprotected)?;
        Ok(Self {
            tags,
            encoding: encoding.union(headers.encoding),
            headers,
            unverified_payload: payload.bytes().ok_or(Error::Malformed("the payload is not a byte string"))?,
            signature: signature.bytes().ok_or(Error::Malformed("the signature is not a byte string"))?,
        })
    }

    accessors! {
        /// The tags in front of the structure.
        tags: Tags;
        /// The CBOR forms used outside the payload.
        encoding: Encoding;
        /// The payload, which anyone could have written. Use it to find the key, and for nothing else.
        unverified_payload: &'a [u8];
    }

    /// The `kid` header.
    pub fn key_id(&self) -> Option<&'a [u8]> {
        self.headers.key_id()
    }

    /// Whether the `kid` header is among the protected ones, which the signature covers.
    pub fn is_key_id_protected(&self) -> bool {
        self.headers.protected(super::header::KEY_ID).is_some_and(|key_id| key_id.bytes().is_some())
    }

    /// Any header parameter, protected or not.
    pub fn header(&self, label: i64) -> Option<Item<'a>> {
        self.headers.get(label)
    }

    /// A header that the signature covers.
    pub fn protected_header(&self, label: i64) -> Option<Item<'a>> {
        self.headers.protected(label)
    }

    /// The algorithm, if it is protected, supported, and fits the COSE tag.
    pub fn algorithm(&self) -> Result<Algorithm, Error> {
        let algorithm = Algorithm::from_id(self.headers.algorithm_id()?).ok_or(UNSUPPORTED)?;
        match self.tags.cose {
            Some(tag) if tag != algorithm.tag() => Err(Error::Algorithm("the algorithm does not fit the COSE tag")),
            _ => Ok(algorithm),
        }
    }

    /// Checks the signature over the bytes as they were received.
    pub fn verify(&self, key: &dyn Verifier) -> Result<Signed<'a>, Error> {
        self.verify_with_external(key, &[])
    }

    /// Like [`Self::verify`], for a signature that also covers externally supplied data.
    pub fn verify_with_external(&self, key: &dyn Verifier, external: &[u8]) -> Result<Signed<'a>, Error> {
        let (algorithm, payload) = (self.algorithm()?, self.unverified_payload);
        let covered = [self.headers.protected_bytes, external, payload];
        with_signed_bytes(algorithm, covered, |message| Signed::check(key, algorithm, message, self.signature, payload))
    }
}
