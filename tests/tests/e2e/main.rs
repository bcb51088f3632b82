//! The built programs, used as people use them.

mod attester;
mod commands;
mod fleet;
mod peers;
mod support;
mod vectors;
