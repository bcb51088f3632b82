//! Strict, borrowing CBOR reading.
//!
//! [`Item::parse`] checks a whole item once. Everything reached from it is then known to be valid.
//!
//! `minicbor` writes our CBOR, but the reader is our own. It uses `minicbor`'s decoder only as a cursor and for a few
//! rare heads. The reasons:
//!
//! - **Validity.** That decoder reads the types that its caller asks for, and does not validate a whole item. It lets
//!   duplicate keys, trailing bytes, any depth and two-byte simple values below 32 pass. A signed token must have one
//!   meaning to every reader.
//! - **Encoding.** A profile or policy may forbid indefinite lengths or needlessly long forms, so the reader must
//!   report them. See [`Encoding`].
//! - **No heap.** Without `alloc`, that decoder cannot skip an indefinite array or map inside a definite one, and
//!   [`Items`] must find the end of any item. Half-precision floats would need one more crate.
//! - **Speed.** Reading a token's heads through that decoder cost a tenth of a signature check.
//!
//! The fuzz target `cbor` checks that `minicbor` reads whatever this module accepts, with the same extents and values.

mod head;
mod item;
mod validate;
#[cfg(feature = "eat")]
mod value;
mod write;

#[cfg(feature = "eat")]
pub(crate) use head::split_head;
pub use item::{Entries, Item, Items, Kind};
pub use validate::Encoding;
#[cfg(feature = "eat")]
pub use value::Value;
#[cfg(feature = "eat")]
pub(crate) use value::marked;
pub(crate) use write::Writer;
pub use write::join_chunks;

pub use crate::error::CborFault;
pub use crate::limits::MAX_DEPTH;
use crate::limits::MAX_ENTRIES;
