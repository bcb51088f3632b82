//! The limits of the CBOR reader, which its errors name.

/// How deeply arrays, maps and tags may nest.
pub const MAX_DEPTH: usize = 32;

/// More than a token has room for. It bounds the memory for finding duplicate keys in a larger file.
pub(crate) const MAX_ENTRIES: u32 = 65_536;
