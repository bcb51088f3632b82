//! The built programs, used as people use them.

mod alerts;
mod attester;
mod commands;
mod corim;
mod dtls;
mod eat_vectors;
mod enrolment;
mod firmware;
mod fleet;
mod history;
mod http;
mod load;
mod packages;
mod peers;
mod pi;
mod profiles;
mod push;
mod results;
mod rollouts;
mod several;
mod signers;
mod simulation;
mod support;
mod vectors;
