//! What Avow's programs share on a host: reading files as people save them, key files, measuring, and output.
//!
//! This crate serves the other Avow crates and moves in step with them. Depend on those instead.
//!
//! ```
//! let from_a_console = "0xD2, 0x84,\r\n0x43";
//! assert_eq!(avow_host::binary::decode(from_a_console.as_bytes())?, [0xd2, 0x84, 0x43]);
//! # Ok::<(), anyhow::Error>(())
//! ```

pub mod binary;
pub mod claims;
pub mod command;
pub mod config;
pub mod duration;
pub mod files;
pub mod key;
pub mod link;
pub mod manual;
pub mod measure;
pub mod output;
pub mod process;
pub mod record;
pub mod service;
pub mod text;

pub use avow_common::watermark;
