//! Appraises attestation tokens, and keeps watch over a fleet of devices.
//!
//! [`Appraiser`] is the pure function behind every verdict. [`Gateway`] adds the store of devices, releases and states,
//! and [`Daemon`] challenges the devices in it.
//!
//! ```
//! use avow_proto::cose::{Algorithm, SecretKey};
//! use avow_proto::{Profile, psa};
//! use avow_verifier::{Appraiser, Device, Release, Status};
//!
//! // What a device does.
//! let key = SecretKey::new(Algorithm::Es256, &[7; 32])?;
//! let (instance_id, nonce, digest) = (key.public_key().instance_id(), [9; 32], [1; 32]);
//! let software = [psa::Component::new(&digest).with_kind("App").with_signer_id(&[2; 32])];
//! let claims = psa::Claims::new(Profile::Psa, &instance_id, &[3; 32]).with_components(&software);
//! let mut token = [0; 512];
//! let length = claims.with_nonce(&nonce).sign(&key, &mut token)?;
//!
//! // What its verifier does.
//! let device = Device::new("pump-7", &instance_id, key.public_key().as_bytes())?.with_model("pump");
//! let appraiser = Appraiser::default().with_release(Release::new("pump", "1.0").with_component("App", &digest));
//! let verdict = appraiser.appraise(&device, &token[..length], Some(&nonce), std::time::SystemTime::now());
//! assert_eq!((verdict.status(), verdict.release()), (Status::Trusted, Some("1.0")));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

// Each module uses only those that stand before it here. `tests/layers.rs` holds them to that.
mod clock;

mod lock;

mod tls;

mod model;

mod config;

mod state;

mod store;

mod formats;

mod metrics;

mod fleet;

mod pipeline;

mod coap;

mod cluster;

mod challenge;

mod diff;

mod alerts;

mod http;

mod daemon;

mod cli;

#[doc(hidden)]
pub mod fuzzing;

#[cfg(test)]
mod testing;

#[doc(inline)]
pub use avow_appraisal::{Reason, ReasonCode, Status, Verdict};
pub use cli::main;
pub use daemon::Daemon;
#[doc(hidden)]
pub use daemon::simulation;
pub use fleet::Gateway;
pub use model::public::{Appraiser, Release};
pub use model::{Device, Role, Standing, State};
