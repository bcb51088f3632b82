//! The tables that only several verifiers need. They are on PostgreSQL alone, and timed by its clock.

mod leases;
mod lookups;
mod members;
mod nonces;
mod relayed_challenges;
mod sessions;
mod sink_leases;

pub(crate) use self::leases::{Lease, OwnedLeases, SLOTS, Shard};
pub(crate) use self::members::{Member, MemberInfo};
pub(crate) use self::relayed_challenges::RelayedChallenge;
pub(crate) use self::sessions::SessionChange;
