//! Answers CoAP challenges with signed attestation tokens.
//!
//! [`Responder`] and [`Pusher`] hold the wire protocol and need only `alloc`, so firmware can use them. The default
//! feature `daemon` adds what a Linux device needs: a key, measured files, sockets and the command line.
//!
//! ```
//! use avow_attester::{Decision, Responder};
//! use avow_transport::{Code, Instant, Peer, Request};
//!
//! let mut responder = Responder::new(10003, [7; 32]);
//! let request = Request::new(Code::FETCH, "/attest").with_body(42, vec![1; 32]);
//! let verifier = Peer::new("127.0.0.1:40000".parse()?);
//! let Decision::Attest(challenge) = responder.handle(Instant::ZERO, verifier, &request) else { panic!() };
//! assert_eq!(challenge.nonce(), [1; 32]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
#![cfg_attr(not(feature = "daemon"), no_std)]

extern crate alloc;

#[cfg(feature = "daemon")]
mod cli;
#[cfg(feature = "daemon")]
mod daemon;
#[cfg(feature = "daemon")]
mod device;
#[cfg(feature = "daemon")]
#[doc(hidden)]
#[allow(missing_docs, reason = "it is public for `avow-netsim` alone, and may change in any release")]
pub mod joiner;
mod pusher;
#[cfg(feature = "daemon")]
#[doc(hidden)]
#[allow(missing_docs, reason = "it is public for `avow-netsim` alone, and may change in any release")]
pub mod requester;
mod responder;

#[cfg(feature = "daemon")]
pub use cli::main;
#[cfg(feature = "daemon")]
#[doc(hidden)]
pub use daemon::limits;
#[cfg(feature = "daemon")]
pub use daemon::{Daemon, TokenSource};
#[cfg(feature = "daemon")]
pub use device::{Attester, Setup};
pub use pusher::{PushError, Pusher};
pub use responder::{Challenge, Decision, Network, NetworkError, Responder};
