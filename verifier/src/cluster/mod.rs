//! How verifiers on one database work together. They never speak to each other.

mod attendance;
mod division;
mod membership;
mod relay;

pub(crate) use self::attendance::Attendance;
pub(crate) use self::division::{divide, leave};
pub(crate) use self::membership::{Membership, Term};
pub(crate) use self::relay::{Relay, ask_through_site};
