//! CoAP (RFC 7252), with block-wise transfers (RFC 7959), FETCH (RFC 8132) and Echo (RFC 9175).
//!
//! [`Endpoint`] and [`Server`] do no I/O. They are given datagrams and the time, and hand back datagrams, events and
//! the next deadline. The feature `tokio` adds a driver for real sockets, and `dtls` adds `coaps://`.
//! With `mbedtls`, that runs on Mbed TLS, which more devices can talk to.
//!
//! ```
//! use avow_transport::{Code, Config, Endpoint, Event, Instant, Peer, Request, Response};
//! use core::time::Duration;
//!
//! let (here, there) = (Peer::new("127.0.0.1:1".parse()?), Peer::new("127.0.0.1:2".parse()?));
//! let mut client = Endpoint::new(Config::default(), [1; 32]);
//! let mut server = Endpoint::new(Config::default(), [2; 32]);
//! let now = Instant::ZERO;
//!
//! client.request(now, there, Request::new(Code::GET, "/hello"), Duration::from_secs(10));
//! server.handle_datagram(now, here, client.poll_transmit().unwrap().datagram());
//! if let Some(Event::Request(incoming)) = server.poll_event() {
//!     server.respond(now, incoming.id(), Response::new(Code::CONTENT).with_payload("hi"));
//! }
//! client.handle_datagram(now, there, server.poll_transmit().unwrap().datagram());
//! assert!(matches!(client.poll_event(), Some(Event::Response(_, Ok(answer))) if answer.payload() == b"hi"));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
#![no_std]
#![cfg_attr(not(feature = "mbedtls"), forbid(unsafe_code))]

extern crate alloc;
#[cfg(any(feature = "dtls", feature = "tokio"))]
extern crate std;

mod block;
mod client;
mod config;
#[cfg(feature = "tokio")]
mod driver;
#[cfg(feature = "dtls")]
mod dtls;
#[cfg(feature = "dtls")]
mod dtls_engine;
mod endpoint;
mod exchange;
mod failure;
mod peer;
mod server;
mod table;
mod time;
mod uri;
mod wire;

pub use client::ExchangeId;
pub use config::Config;
#[cfg(feature = "tokio")]
pub use driver::Driver;
#[cfg(feature = "dtls")]
pub use dtls::{HandshakeCause, HandshakeError, KeyRequest, Keys, Psk, PskError};
#[cfg(feature = "dtls")]
pub use dtls_engine::DtlsEngine;
pub use endpoint::{Endpoint, Event};
pub use exchange::{Code, Request, Response};
pub use failure::Failure;
pub use peer::{Peer, Transmit};
pub use server::{Incoming, RequestId, Server};
pub use time::Instant;
pub use uri::{Uri, UriError};

/// The Content-Format `application/link-format`.
pub const LINK_FORMAT: u16 = 40;
/// The Content-Format `application/octet-stream`.
pub const OCTET_STREAM: u16 = 42;
