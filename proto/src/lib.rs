//! Attestation tokens: written into the caller's buffer, read by borrowing, with no `std` and no I/O.
//!
//! ```
//! use avow_proto::cose::{Algorithm, Message, SecretKey};
//! use avow_proto::psa::{Attestation, Claims, Component};
//! use avow_proto::Profile;
//!
//! let key = SecretKey::new(Algorithm::Es256, &[7; 32])?;
//! let instance_id = key.public_key().instance_id();
//! let software = [Component::new(&[1; 32]).with_kind("App").with_signer_id(&[2; 32])];
//! let claims = Claims::new(Profile::Psa, &instance_id, &[3; 32]).with_components(&software);
//!
//! let nonce = [9; 32];
//! let mut buffer = [0; 512];
//! let length = Attestation::new(claims, &key).get_token(&nonce, &mut buffer)?;
//!
//! let signed = Message::parse(&buffer[..length])?.verify(&key.public_key())?;
//! assert_eq!(Claims::parse(signed.payload())?.nonce(), nonce);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
#![no_std]

#[cfg(feature = "alloc")]
extern crate alloc;

#[macro_use]
mod macros;

pub mod aiss;
mod algorithm;
pub mod binding;
pub mod cbor;
pub mod cose;
#[cfg(feature = "ear")]
pub mod ear;
#[cfg(feature = "eat")]
pub mod eat;
mod error;
#[cfg(feature = "json")]
pub mod json;
#[cfg(feature = "json")]
pub mod jwt;
mod lifecycle;
mod limits;
mod note;
mod profile;
pub mod psa;

pub use error::{ClaimFault, Error};
pub use lifecycle::Lifecycle;
pub use note::{Note, Notes};
pub use profile::Profile;

/// The largest token that is read or written, in bytes.
pub const MAX_TOKEN_SIZE: usize = 64 * 1024;

/// The most software components that a token may list.
pub const MAX_COMPONENTS: usize = 256;
