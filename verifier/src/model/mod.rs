//! The things that the verifier keeps and shows. With them stand the rules that need no store.

mod access;
mod audit;
mod authority;
mod ca;
mod credentials;
mod device;
mod device_change;
mod difference;
mod dtls;
mod effect;
mod enrolment;
mod event;
mod grant;
mod invite;
mod joining;
mod key;
mod labels;
mod link;
mod maintenance;
mod natural_order;
mod newcomer;
mod overload;
mod period_report;
pub(crate) mod public;
mod reason_key;
mod receiver;
mod release;
mod secret;
mod session;
mod span;
mod standing;

pub use access::Role;
pub(crate) use access::{AccessToken, Forbidden};
pub(crate) use audit::{Action, Actor, Approver, Approvers, AuditEntry, check_note};
pub(crate) use authority::{Authority, AuthorityReport, FactoryCertificate};
pub(crate) use ca::{Ca, CaReport, CaRules};
pub(crate) use credentials::{CredentialRecord, IssuedCertificate, Serial};
pub use device::Device;
pub(crate) use device_change::DeviceChange;
pub(crate) use difference::{Change, ComponentDifference, DiffReport, Difference, FileChange};
pub(crate) use dtls::{SHORT_IDENTITY, short_identity};
pub(crate) use effect::{Effect, EffectCounts, Forecast, StateCounts};
pub(crate) use enrolment::{
    DeviceId, DeviceMap, Enrolment, FormerKey, OwnDigests, WatermarkCheck, WatermarkSource, check_address,
    own_interval_of,
};
pub(crate) use event::{Event, EventKind};
pub(crate) use grant::{Conditions, Denial, Recipient};
pub(crate) use invite::{Invite, InviteReport, InviteStatus};
pub(crate) use joining::{JoinOutcome, Joined, Terms};
pub(crate) use key::{KeyDigest, key_digest, key_readings, to_key, trusted_key};
pub(crate) use labels::{LabelChanges, Labels};
pub(crate) use link::{LinkLimits, ModelLinks};
pub(crate) use maintenance::MaintenanceWindow;
pub(crate) use natural_order::{push_sort_key, sort_key};
pub(crate) use newcomer::{Newcomer, NewcomerReport, WaitCause};
pub(crate) use overload::Overload;
pub(crate) use period_report::{DevicePeriod, Gap, GapCause, Incident, PeriodReport, Seconds, Text};
pub(crate) use reason_key::ReasonKey;
pub(crate) use receiver::{ReceiverNote, ReceiverStatus};
pub(crate) use release::{ReleaseCounts, ReleaseReport, ReleaseTable, check_components};
pub(crate) use secret::{LARGEST_SECRET, Scope, Secret, SecretReport};
pub(crate) use session::{Progress, Session, SessionId};
pub(crate) use span::Span;
pub(crate) use standing::Counts;
pub use standing::{Standing, State};

/// The token that a challenge has brought, or why none came.
pub(crate) type Answer = Result<bytes::Bytes, String>;
