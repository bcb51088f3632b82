//! What surrounds the claims, and the only place where a signature becomes a [`Signed`].

use std::borrow::Cow;

use avow_proto::cbor::{self, Item};
use avow_proto::cose::Message;
use avow_proto::{Error, Note, Notes, psa};

use super::keyring::Keyring;
use super::refusal;
use crate::model::Reason;

/// A token whose signature has not been checked.
pub(crate) struct Envelope<'a> {
    /// With any chunked strings joined, which changes nothing that is signed.
    bytes: Cow<'a, [u8]>,
}

/// Claims that a trusted key has signed.
pub(super) struct Signed {
    payload: Vec<u8>,
    notes: Notes,
}

impl Signed {
    pub(super) fn payload(&self) -> &[u8] {
        &self.payload
    }

    pub(super) fn into_payload(self) -> Vec<u8> {
        self.payload
    }

    /// How the envelope deviates from what PSA asks.
    pub(super) fn notes(&self) -> Notes {
        self.notes
    }
}

impl<'a> Envelope<'a> {
    pub(crate) fn open(token: &'a [u8]) -> Result<Self, Reason> {
        match Message::parse(token) {
            Ok(_) => Ok(Self { bytes: token.into() }),
            Err(Error::ChunkedString) => Ok(Self { bytes: definite(token) }),
            Err(error) => Err(refusal(error)),
        }
    }

    pub(crate) fn message(&self) -> Result<Message<'_>, Reason> {
        Message::parse(&self.bytes).map_err(refusal)
    }

    /// The claims, which anyone could have written.
    pub(crate) fn unverified_payload(&self) -> Result<Cow<'_, [u8]>, Reason> {
        Ok(definite(self.message()?.unverified_payload()))
    }

    pub(super) fn verify(&self, keyring: &Keyring<'_>) -> Result<Signed, Reason> {
        let message = self.message()?;
        let algorithm = message.algorithm().map_err(refusal)?;
        let payload = definite(keyring.try_each(algorithm, |key| message.verify(key)).map_err(refusal)?.payload());
        let mut notes = psa::envelope_notes(&message);
        let was_joined = matches!(self.bytes, Cow::Owned(_)) || matches!(payload, Cow::Owned(_));
        notes.add_if(was_joined, Note::IndefiniteLength);
        Ok(Signed { payload: payload.into(), notes })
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
    let envelope = Envelope::open(token)?;
    let payload = envelope.unverified_payload()?;
    let (claims, _) = Item::parse(&payload).map_err(refusal)?;
    let label = if psa::profile_of(claims) == Some(avow_proto::Profile::PsaLegacy) { -75009 } else { 256 };
    Ok(claims.get(label).and_then(Item::bytes).map(Vec::from))
}
