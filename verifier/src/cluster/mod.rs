//! How verifiers on one database work together. They never speak to each other.

mod heartbeat;
mod membership;
mod namesakes;
mod rebalance;
mod relay;

pub(crate) use self::heartbeat::Heartbeat;
pub(crate) use self::membership::{LeaseTerm, Membership};
pub(crate) use self::rebalance::{leave, rebalance};
pub(crate) use self::relay::{Relay, ask_through_site};
