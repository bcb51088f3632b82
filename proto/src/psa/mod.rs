//! PSA attestation tokens in their three generations.
//!
//! Writing is strict. Reading takes what real firmware sends, and lists each harmless deviation as a [`Note`].

mod api;
mod claims;
mod component;
mod labels;
#[allow(missing_docs, reason = "hidden")]
mod omission;
mod read;
mod rules;
mod write;

pub use api::{Attestation, Status};
pub use claims::Claims;
pub use component::{Component, Components};
pub use labels::claim_names;
#[doc(hidden)]
pub use omission::{Omission, Omissions};
pub use read::profile_of;

use crate::cose::Message;
use crate::{Note, Notes};

/// How the envelope of a PSA token deviates from the profile.
pub fn envelope_notes(message: &Message<'_>) -> Notes {
    let mut notes = Notes::default();
    notes.add_if(message.tags().cose().is_none(), Note::MissingTag);
    notes.add_if(message.tags().cwt() || message.tags().self_described(), Note::ExtraTag);
    notes.add_if(message.encoding().indefinite(), Note::IndefiniteLength);
    notes
}

/// Whether a nonce or digest may have this length.
#[doc(hidden)]
pub fn is_hash_length(length: usize) -> bool {
    matches!(length, 32 | 48 | 64)
}
