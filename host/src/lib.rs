//! What Avow's programs share on a host: reading files as people save them, key files, measuring, and output.
//!
//! This crate serves the other Avow crates and moves in step with them. Depend on those instead.

pub mod binary;
pub mod claims;
pub mod command;
pub mod config;
pub mod duration;
pub mod files;
pub mod key;
pub mod manual;
pub mod measure;
pub mod output;
pub mod process;
pub mod record;
pub mod service;
pub mod text;
pub mod watermark;
