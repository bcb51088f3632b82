//! Plain values that Avow's crates share, and their forms as text. Nothing here does I/O.
//!
//! This crate serves the other Avow crates and moves in step with them. Depend on those instead.
//!
//! ```
//! assert_eq!(avow_common::binary::from_hex("0xD2, 0x84")?, [0xd2, 0x84]);
//! # Ok::<(), avow_common::Error>(())
//! ```

pub mod binary;
pub mod claims;
pub mod config;
mod error;
pub mod named;
pub mod text;
pub mod watermark;

pub use error::Error;
