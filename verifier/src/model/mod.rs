//! The things that the verifier keeps and shows. They are plain data.

mod access;
mod device;
mod difference;
mod dtls;
mod enrolment;
mod event;
mod key;
mod link;
mod overload;
pub(crate) mod public;
mod reason_key;
mod release;
mod session;
mod standing;

pub(crate) use access::AccessToken;
pub use access::Role;
pub use device::Device;
pub(crate) use difference::{Change, ComponentDifference, DiffReport, Difference, FileChange};
pub(crate) use dtls::{SHORT_IDENTITY, short_identity};
pub(crate) use enrolment::{
    DeviceId, DeviceMap, Enrolment, FormerKey, OwnDigests, WatermarkCheck, WatermarkSource, check_address,
    own_interval_of,
};
pub(crate) use event::{Event, EventKind};
pub(crate) use key::{KeyDigest, key_digest, key_readings, to_key, trusted_key};
pub(crate) use link::{LinkLimits, ModelLinks};
pub(crate) use overload::Overload;
pub(crate) use reason_key::ReasonKey;
pub(crate) use release::{ReleaseCounts, ReleaseReport};
pub(crate) use session::{Progress, Session, SessionId};
pub(crate) use standing::Counts;
pub use standing::{Standing, State};

/// The token that a challenge has brought, or why none came.
pub(crate) type Answer = Result<bytes::Bytes, String>;
