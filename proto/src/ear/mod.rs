//! Attestation results (EAR) with their trustworthiness vectors (AR4SI), as CWT or JWT.
//!
//! ```
//! use avow_proto::cose::{Algorithm, SecretKey};
//! use avow_proto::ear::{self, Appraisal, Claims, Dialect, Tier};
//!
//! # let (signer, now) = (SecretKey::new(Algorithm::Es256, &[7; 32])?, 1_800_000_000);
//! # let claims = Claims::new(Dialect::Draft04, now, "Acme", "1.0").with_expiry(now + 60);
//! # let token = claims.with_appraisal("pump-7", Appraisal::new(Tier::Affirming)).to_cwt(&signer)?;
//! # let verifier_key = signer.public_key();
//! // What a relying party does. `now` is in seconds since 1970.
//! let result = ear::verify(&token, &verifier_key, now)?;
//! assert_eq!(result.appraisal("pump-7").map(Appraisal::status), Some(Tier::Affirming));
//! assert!(ear::verify(&token, &verifier_key, now + 60).is_err());
//! # Ok::<(), avow_proto::Error>(())
//! ```

mod codec;
mod trust;

use alloc::string::String;
use alloc::vec::Vec;

pub use self::trust::{Category, Tier};
use crate::cbor::Value;
use crate::cose::{self, Message, PublicKey, Signer, Verifier};
use crate::eat::Packaging;
use crate::{Error, json, jwt};

/// Checks the signature of a CWT or JWT, and that the result has not expired at `now`, in seconds since 1970.
///
/// A result with no expiry passes, so hold those of other verifiers to [`Claims::issued_at`].
pub fn verify(token: &[u8], key: &dyn Verifier, now: i64) -> Result<Claims, Error> {
    let claims = match Packaging::of(token) {
        Packaging::Jwt => Claims::from_json(jwt::Message::parse(token)?.verify(key)?.payload()),
        _ => Claims::from_cbor(Message::parse(token)?.verify(key)?.payload()),
    }?;
    if claims.expires.is_some_and(|end| end <= now) { Err(Error::Expired) } else { Ok(claims) }
}

/// The generations of EAR that are written. They differ in their profile and their names in JSON.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Dialect {
    /// Draft 04, with names such as `ear_status`.
    Draft04,
    /// Veraison's of 2023, with names such as `ear.status`.
    Veraison2023,
}

impl Dialect {
    /// Every dialect.
    pub const ALL: &[Self] = &[Self::Draft04, Self::Veraison2023];

    /// The name in settings.
    pub fn name(self) -> &'static str {
        match self {
            Self::Draft04 => "draft-04",
            Self::Veraison2023 => "2023",
        }
    }

    /// The value of the profile claim.
    pub fn profile(self) -> &'static str {
        match self {
            Self::Draft04 => "tag:ietf.org,2026:rats/ear#04",
            Self::Veraison2023 => "tag:github.com,2023:veraison/ear",
        }
    }
}

/// The claims of a result. Those that have no getter here are skipped when it is read.
#[derive(Debug, Clone, PartialEq)]
pub struct Claims {
    profile: String,
    issued_at: i64,
    expires: Option<i64>,
    nonce: Option<Vec<u8>>,
    holder_key: Option<PublicKey>,
    developer: String,
    build: String,
    appraisals: Vec<(String, Appraisal)>,
}

impl Claims {
    /// A result with no appraisal yet. `developer` and `build` name the verifier.
    pub fn new(dialect: Dialect, issued_at: i64, developer: &str, build: &str) -> Self {
        let (profile, developer, build) = (dialect.profile().into(), developer.into(), build.into());
        Self {
            profile,
            issued_at,
            expires: None,
            nonce: None,
            holder_key: None,
            developer,
            build,
            appraisals: Vec::new(),
        }
    }

    /// Sets [`Self::expires`].
    #[must_use]
    pub fn with_expiry(self, expires: i64) -> Self {
        Self { expires: Some(expires), ..self }
    }

    /// Sets [`Self::nonce`], of 8 to 64 bytes.
    #[must_use]
    pub fn with_nonce(self, nonce: &[u8]) -> Self {
        Self { nonce: Some(nonce.into()), ..self }
    }

    /// Sets [`Self::holder_key`], which must be on P-256.
    #[must_use]
    pub fn with_holder_key(self, key: PublicKey) -> Self {
        Self { holder_key: Some(key), ..self }
    }

    /// Sets the appraisal of the attester with this name.
    #[must_use]
    pub fn with_appraisal(mut self, name: &str, appraisal: Appraisal) -> Self {
        self.appraisals.retain(|(other, _)| other != name);
        self.appraisals.push((name.into(), appraisal));
        self
    }

    /// Reads a CBOR payload, which says nothing of who wrote it. See [`verify`].
    pub fn from_cbor(payload: &[u8]) -> Result<Self, Error> {
        codec::read(&Value::parse(payload)?, false)
    }

    /// Like [`Self::from_cbor`], for JSON.
    pub fn from_json(payload: &[u8]) -> Result<Self, Error> {
        codec::read(&json::parse(payload)?, true)
    }

    /// Signs the result as a COSE_Sign1.
    pub fn to_cwt(&self, signer: &dyn Signer) -> Result<Vec<u8>, Error> {
        cose::sign_to_vec(signer, &codec::write(self, false)?.encode())
    }

    /// Signs the result as a JWT.
    pub fn to_jwt(&self, signer: &dyn Signer) -> Result<String, Error> {
        jwt::sign(signer, json::write(&codec::write(self, true)?)?.as_bytes())
    }

    /// Like [`Self::to_jwt`], with the `kid` by which a JWK set lists the key.
    pub fn to_jwt_with_key_id(&self, signer: &dyn Signer, key_id: &str) -> Result<String, Error> {
        jwt::sign_with_key_id(signer, Some(key_id), json::write(&codec::write(self, true)?)?.as_bytes())
    }

    /// The profile claim.
    pub fn profile(&self) -> &str {
        &self.profile
    }

    accessors! {
        /// When it was made, in seconds since 1970.
        issued_at: i64;
        /// When it stops counting, in seconds since 1970.
        expires: Option<i64>;
    }

    /// The nonce of whoever asked.
    pub fn nonce(&self) -> Option<&[u8]> {
        self.nonce.as_deref()
    }

    /// The key in the claim `cnf` (RFC 7800 and RFC 8747), if it is on P-256. Whoever has its private half is the
    /// attester.
    pub fn holder_key(&self) -> Option<&PublicKey> {
        self.holder_key.as_ref()
    }

    /// The verifier's developer and build.
    pub fn verifier(&self) -> (&str, &str) {
        (&self.developer, &self.build)
    }

    /// The appraisal of the attester with this name.
    pub fn appraisal(&self, name: &str) -> Option<&Appraisal> {
        self.appraisals().find_map(|(found, appraisal)| (found == name).then_some(appraisal))
    }

    /// Every appraisal, with its attester's name.
    pub fn appraisals(&self) -> impl Iterator<Item = (&str, &Appraisal)> {
        self.appraisals.iter().map(|(name, appraisal)| (name.as_str(), appraisal))
    }
}

/// What a verifier holds of one attester.
#[derive(Debug, Clone, PartialEq)]
pub struct Appraisal {
    status: Tier,
    /// By category. Zero asserts nothing.
    vector: [i8; 8],
    remarks: Vec<(String, String)>,
}

impl Appraisal {
    /// An appraisal that asserts nothing but its status.
    pub fn new(status: Tier) -> Self {
        Self { status, vector: [0; 8], remarks: Vec::new() }
    }

    /// Sets one value of the trustworthiness vector.
    #[must_use]
    pub fn with_trust(mut self, category: Category, value: i8) -> Self {
        self.vector[category as usize] = value;
        self
    }

    /// Sets one of the verifier's own claims.
    #[must_use]
    pub fn with_remark(mut self, name: &str, text: &str) -> Self {
        self.remarks.retain(|(other, _)| other != name);
        self.remarks.push((name.into(), text.into()));
        self
    }

    /// The status, but never a better one than the worst value of the vector.
    pub fn status(&self) -> Tier {
        self.vector.iter().fold(self.status, |status, value| status.at_best(*value))
    }

    /// One value of the trustworthiness vector. Zero asserts nothing.
    pub fn trust(&self, category: Category) -> i8 {
        self.vector[category as usize]
    }

    /// Those of the verifier's own claims that are text.
    pub fn remarks(&self) -> impl Iterator<Item = (&str, &str)> {
        self.remarks.iter().map(|(name, text)| (name.as_str(), text.as_str()))
    }
}
