//! The tables that only several verifiers need. They are on PostgreSQL alone, and timed by its clock.

mod couriers;
mod errands;
mod leases;
mod members;
mod nonces;
mod sessions;

pub(crate) use self::errands::Errand;
pub(crate) use self::leases::{Holding, Lease, Lot, SLOTS};
pub(crate) use self::members::{Introduction, Member};
