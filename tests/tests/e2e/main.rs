//! The built programs, used as people use them.

mod attester;
mod commands;
mod eat_vectors;
mod fleet;
mod peers;
mod profiles;
mod support;
mod vectors;
