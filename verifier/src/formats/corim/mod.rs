//! Endorsements as CoRIM: the keys and reference values of PSA devices.
//!
//! What cannot be checked is skipped whole, since a release with a component left out would approve too much.

mod envelope;
mod measurement;
mod triples;
mod write;

pub(crate) use self::envelope::{Corim, Wrapping};
pub(crate) use self::triples::Endorsements;
pub(crate) use self::write::export;

pub(crate) const MAX_SIZE: usize = 64 << 20;

const PROFILE: &str = "tag:arm.com,2025:psa#1.0.0";
const COMPONENT: &str = "psa.software-component";

mod tag {
    pub(super) const TIME: u64 = 1;
    pub(super) const URI: u64 = 32;
    pub(super) const CORIM: u64 = 501;
    pub(super) const COMID: u64 = 506;
    pub(super) const UEID: u64 = 550;
    pub(super) const PEM_KEY: u64 = 554;
    pub(super) const THUMBPRINT: u64 = 557;
    pub(super) const BYTES: u64 = 560;
    pub(super) const OLD_IMPLEMENTATION_ID: u64 = 600;
    pub(super) const OLD_COMPONENT: u64 = 601;
}

/// The hash functions of the Named Information registry that a token's digest can come from: number, name and length.
const HASHES: [(i64, &str, usize); 6] = [
    (1, "sha-256", 32),
    (7, "sha-384", 48),
    (8, "sha-512", 64),
    (10, "sha3-256", 32),
    (11, "sha3-384", 48),
    (12, "sha3-512", 64),
];
