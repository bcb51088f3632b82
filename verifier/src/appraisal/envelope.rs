//! What surrounds the claims, and the only place where a signature becomes a [`Signed`].

use std::borrow::Cow;

use avow_proto::cbor::{self, Encoding, Item};
use avow_proto::cose::Message;
use avow_proto::{Error, Note, Notes, psa};

use super::keyring::Keyring;
use super::refusal;
use crate::model::Reason;

/// A token whose signature has not been checked.
pub(crate) struct Envelope<'a> {
    pub(crate) message: Message<'a>,
    was_joined: bool,
}

/// Claims that a trusted key has signed.
#[derive(Clone, Copy)]
pub(super) struct Signed<'a> {
    claims: Item<'a>,
    encoding: Encoding,
    notes: Notes,
}

impl<'a> Signed<'a> {
    pub(super) fn claims(&self) -> Item<'a> {
        self.claims
    }

    pub(super) fn encoding(&self) -> Encoding {
        self.encoding
    }

    /// How the envelope deviates from what PSA asks.
    pub(super) fn notes(&self) -> Notes {
        self.notes
    }
}

impl<'a> Envelope<'a> {
    /// `scratch` takes the token if its chunked strings must be joined, which changes nothing that is signed.
    pub(crate) fn open(token: &'a [u8], scratch: &'a mut Vec<u8>) -> Result<Self, Reason> {
        match Message::parse(token) {
            Err(Error::ChunkedString) => {
                *scratch = definite(token).into();
                Message::parse(scratch).map(|message| Self { message, was_joined: true })
            }
            parsed => parsed.map(|message| Self { message, was_joined: false }),
        }
        .map_err(refusal)
    }

    /// The claims, which anyone could have written.
    pub(crate) fn unverified_payload(&self) -> Cow<'a, [u8]> {
        definite(self.message.unverified_payload())
    }

    /// `scratch` takes the claims if their chunked strings must be joined.
    pub(super) fn verify(&self, keyring: &Keyring<'_>, scratch: &'a mut Vec<u8>) -> Result<Signed<'a>, Reason> {
        let algorithm = self.message.algorithm().map_err(refusal)?;
        let payload = keyring.try_each(algorithm, |key| self.message.verify(key)).map_err(refusal)?.payload();
        let (mut claims, mut encoding) = Item::parse(payload).map_err(refusal)?;
        let mut notes = psa::envelope_notes(&self.message);
        notes.add_if(self.was_joined || encoding.indefinite_strings(), Note::IndefiniteLength);
        if encoding.indefinite_strings() {
            *scratch = definite(payload).into();
            (claims, encoding) = Item::parse(scratch).map_err(refusal)?;
        }
        Ok(Signed { claims, encoding, notes })
    }
}

/// `bytes` with its chunked strings joined. Anything else, broken CBOR included, is left for its reader.
fn definite(bytes: &[u8]) -> Cow<'_, [u8]> {
    match Item::parse(bytes) {
        Ok((item, encoding)) if encoding.indefinite_strings() => {
            cbor::join_chunks(item, &mut vec![0; 2 * bytes.len()]).map_or(bytes.into(), |joined| joined.to_vec().into())
        }
        _ => bytes.into(),
    }
}

/// Whose token this says it is. That serves to find the key, and for nothing else.
pub(crate) fn claimed_instance_id(token: &[u8]) -> Result<Option<Vec<u8>>, Reason> {
    let mut scratch = Vec::new();
    let payload = Envelope::open(token, &mut scratch)?.unverified_payload();
    let (claims, _) = Item::parse(&payload).map_err(refusal)?;
    let label = if psa::profile_of(claims) == Some(avow_proto::Profile::PsaLegacy) { -75009 } else { 256 };
    Ok(claims.get(label).and_then(Item::bytes).map(Vec::from))
}
