//! Appraises attestation tokens: evidence, reference values, a policy and the time go in, and a verdict comes out.
//!
//! Nothing here does I/O or reads a clock. To keep watch over a fleet, use `avow-verifier`, which is built on this.
//!
//! ```
//! use avow_appraisal::{Appraiser, Attester, Release, Status, TrustedKey};
//! use avow_proto::cose::{Algorithm, SecretKey};
//! use avow_proto::{Profile, psa};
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
//! let public_key = TrustedKey::public(&key.public_key());
//! let attester = Attester::new("pump-7", &instance_id, &public_key).with_model("pump");
//! let appraiser = Appraiser::default().with_release(Release::new("pump", "1.0").with_component("App", &digest));
//! let verdict = appraiser.appraise(&attester, &token[..length], Some(&nonce), std::time::SystemTime::now());
//! assert_eq!((verdict.status(), verdict.release()), (Status::Trusted, Some("1.0")));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#[macro_use]
mod macros;

// The hidden modules and items are for `avow-verifier`, and may change in any release.
#[doc(hidden)]
pub mod appraiser;
#[doc(hidden)]
pub mod attester;

#[doc(hidden)]
pub mod envelope;
mod error;
#[doc(hidden)]
pub mod foreign;
#[doc(hidden)]
pub mod format;
#[doc(hidden)]
pub mod freshness;
#[doc(hidden)]
pub mod input;
#[doc(hidden)]
pub mod key;
#[doc(hidden)]
pub mod nonce;
#[doc(hidden)]
pub mod policy;
mod profiles;
#[doc(hidden)]
pub mod reason;
#[doc(hidden)]
pub mod release;
#[doc(hidden)]
pub mod rollback;
#[cfg(test)]
mod tests;
#[doc(hidden)]
pub mod time;
#[doc(hidden)]
pub mod verdict;

#[doc(inline)]
pub use self::{
    appraiser::Appraiser,
    attester::Attester,
    error::Error,
    key::TrustedKey,
    reason::{Reason, ReasonCode},
    release::Release,
    verdict::{Status, Verdict},
};
