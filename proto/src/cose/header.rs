use crate::Error;
use crate::cbor::{Encoding, Item, Kind};

pub(super) const ALGORITHM: i64 = 1;
const CRITICAL: i64 = 2;
pub(super) const KEY_ID: i64 = 4;

/// The two header maps of a COSE message.
#[derive(Debug, Clone, Copy)]
pub(super) struct Headers<'a> {
    /// As received, since these bytes are signed.
    pub(super) protected_bytes: &'a [u8],
    protected: Option<Item<'a>>,
    unprotected: Item<'a>,
    pub(super) encoding: Encoding,
}

impl<'a> Headers<'a> {
    pub(super) fn parse(protected: Item<'a>, unprotected: Item<'a>) -> Result<Self, Error> {
        let protected_bytes = protected.bytes().ok_or(Error::Malformed("the protected header is not a byte string"))?;
        let parsed = if protected_bytes.is_empty() { None } else { Some(Item::parse(protected_bytes)?) };
        let (protected, encoding) = parsed.unzip();
        for map in protected.into_iter().chain([unprotected]) {
            let mut entries = map.entries().ok_or(Error::Malformed("a COSE header is not a map"))?;
            if !entries.all(|(label, _)| matches!(label.kind(), Kind::Int(_) | Kind::Text(_) | Kind::ChunkedText(_))) {
                return Err(Error::Malformed("a COSE header label is neither an integer nor text"));
            }
        }
        let headers = Self { protected_bytes, protected, unprotected, encoding: encoding.unwrap_or_default() };
        headers.check_critical()?;
        Ok(headers)
    }

    fn check_critical(&self) -> Result<(), Error> {
        if self.unprotected.get(CRITICAL).is_some() {
            return Err(Error::Malformed("the list of critical headers is not protected"));
        }
        let Some(critical) = self.protected(CRITICAL) else { return Ok(()) };
        let mut labels = critical
            .items()
            .filter(|labels| labels.count() > 0)
            .ok_or(Error::Malformed("the list of critical headers is empty or not an array"))?;
        let understood = |label: Item<'_>| match label.int() {
            Some(label @ (ALGORITHM | CRITICAL | KEY_ID)) => self.protected(label).is_some(),
            _ => false,
        };
        labels.all(understood).then_some(()).ok_or(Error::Malformed("a critical header is unknown or absent"))
    }

    pub(super) fn protected(&self, label: i64) -> Option<Item<'a>> {
        self.protected?.get(label)
    }

    pub(super) fn get(&self, label: i64) -> Option<Item<'a>> {
        self.protected(label).or_else(|| self.unprotected.get(label))
    }

    pub(super) fn key_id(&self) -> Option<&'a [u8]> {
        self.get(KEY_ID)?.bytes()
    }

    /// The algorithm's number, which counts only in the protected header.
    pub(super) fn algorithm_id(&self) -> Result<i64, Error> {
        if self.unprotected.get(ALGORITHM).is_some() {
            return Err(Error::Algorithm("the algorithm is outside the protected header"));
        }
        let id = self.protected(ALGORITHM).ok_or(Error::Algorithm("the protected header names no algorithm"))?;
        id.int().ok_or(UNSUPPORTED)
    }
}

pub(super) const UNSUPPORTED: Error = Error::Algorithm("the algorithm is not supported");
