//! The built programs, used as people use them.

mod alerts;
mod attester;
mod commands;
mod corim;
mod eat_vectors;
mod enrolment;
mod fleet;
mod history;
mod peers;
mod profiles;
mod push;
mod results;
mod rollouts;
mod support;
mod vectors;
