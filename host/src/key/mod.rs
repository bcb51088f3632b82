//! Key files in every usual form.

mod certificate;
mod der;
mod exports;
mod structured;

use std::path::Path;
use std::time::SystemTime;

use anyhow::{Context, Result, bail, ensure};
use avow_proto::cose::{Algorithm, HmacKey, PublicKey, SecretKey, Signer, Verifier};
use serde::de::Error;
use zeroize::Zeroizing;

pub use self::der::{p256_to_pem, signature_from_der, to_der, to_pem_blocks};
use crate::{binary, files, text};

const CURVES: [Algorithm; 3] = [Algorithm::Es256, Algorithm::Es384, Algorithm::Es512];
const FORMS: &str =
    "give a PEM or DER key, certificate or request, a JWK, a COSE_Key, a point in hex, or a raw HMAC secret";

/// The DER in a file: as it is, or from PEM, hex, base64 or a C array.
pub fn der_in(content: &[u8]) -> Result<Zeroizing<Vec<u8>>> {
    match text::unless_binary(content) {
        Some(text) if text.contains("-----BEGIN") => der::in_pem(&text),
        Some(text) => Ok(exports::bytes_in(&text).map_or_else(|| binary::from_text(&text), Ok)?.into()),
        None => Ok(content.to_vec().into()),
    }
}

/// What to tell someone who enrols the key of a certificate that is not valid at `now`.
pub fn certificate_remark(content: &[u8], now: SystemTime) -> Option<String> {
    certificate::remark(&der_in(content).ok()?, now)
}

/// The content of a key file.
#[derive(Debug, Clone)]
pub enum Key {
    /// A public key.
    Public(PublicKey),
    /// A private key.
    Private(Box<SecretKey>),
    /// A shared secret.
    Secret(Secret),
}

/// A shared secret, and its algorithm if the file or the user names one.
#[derive(Clone)]
pub struct Secret {
    /// The HMAC algorithm.
    pub algorithm: Option<Algorithm>,
    /// The key's bytes.
    pub bytes: Zeroizing<Vec<u8>>,
    /// Whether nothing but its length says that it is a secret.
    pub is_guessed: bool,
}

impl std::fmt::Debug for Secret {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Secret")
    }
}

impl Secret {
    /// The secret as an HMAC key: HS256 unless it names another.
    pub fn hmac(&self) -> Result<HmacKey<'_>> {
        Ok(HmacKey::new(self.algorithm.unwrap_or(Algorithm::Hs256), &self.bytes)?)
    }
}

impl Key {
    /// Reads a key file. `algorithm` settles what raw bytes are; any other form must agree with it.
    pub fn load(path: &Path, algorithm: Option<Algorithm>) -> Result<Self> {
        let content = Zeroizing::new(files::read(path, files::MAX_SMALL_FILE)?);
        Self::parse(&content, algorithm).with_context(|| format!("cannot use the key in {}", path.display()))
    }

    /// Like [`Self::load`], for a file's content.
    pub fn parse(content: &[u8], algorithm: Option<Algorithm>) -> Result<Self> {
        let mut key = match text::unless_binary(content) {
            Some(text) => Self::from_text(text.trim(), algorithm)?,
            None => Self::from_bytes(content, algorithm)?,
        };
        if let Key::Secret(secret) = &mut key {
            secret.algorithm = secret.algorithm.or(algorithm.filter(|algorithm| algorithm.is_mac()));
        }
        if let Some(wanted) = algorithm {
            ensure!(key.algorithm() == wanted, "the key is for {}, not {wanted}", key.algorithm());
        }
        Ok(key)
    }

    fn from_text(text: &str, algorithm: Option<Algorithm>) -> Result<Self> {
        // A JWK's base64url can spell this too, but never with the space that follows in PEM.
        if text.contains(if text.contains("\"kty\"") { "-----BEGIN " } else { "-----BEGIN" }) {
            der::from_der(&der::in_pem(text)?)
        } else if let Some(key) = exports::bytes_in(text).and_then(|bytes| Self::public_in(&bytes, algorithm)) {
            Ok(key)
        } else if let Some(object) = text::json_object_in(text) {
            structured::from_json(&serde_json::from_str(object).context("not valid JSON")?)
        } else {
            let bytes = match binary::from_text(text) {
                Ok(bytes) => bytes,
                Err(_) => {
                    binary::find_in_log(text, |bytes| bytes.len() > 64 && Self::public_in(bytes, algorithm).is_some())?
                        .with_context(|| format!("not a key; {FORMS}"))?
                }
            };
            let key = Self::from_bytes(&bytes, algorithm)?;
            // Text gets cut short when it is pasted, and the start of a public key is no secret.
            ensure!(
                !matches!((&key, &bytes[..], algorithm), (Self::Secret(_), [2..=4, ..], None)),
                "this looks like a public point that was cut short; copy it again, or name its HMAC algorithm"
            );
            Ok(key)
        }
    }

    /// For bytes that were picked out of a longer text. A misread public key is not on its curve, but nothing would
    /// show a misread secret.
    fn public_in(bytes: &[u8], algorithm: Option<Algorithm>) -> Option<Self> {
        Self::from_bytes(bytes, algorithm).ok().filter(|key| matches!(key, Self::Public(_)))
    }

    /// Bytes become an HMAC secret only when they look like no kind of public key: whoever knows a "secret" can forge
    /// tokens. A bare point that is damaged looks like nothing, which is why enrolment has [`Self::check_certain`].
    fn from_bytes(bytes: &[u8], algorithm: Option<Algorithm>) -> Result<Self> {
        if der::looks_like(bytes) {
            return der::from_der(bytes);
        }
        if let Some(key) = structured::from_cose(bytes) {
            return key;
        }
        let prefixed = [&[4], bytes].concat();
        let points = CURVES.iter().flat_map(|curve| [bytes, &prefixed].map(|point| PublicKey::new(*curve, point)));
        if let Some(key) = points.flatten().next() {
            return Ok(Self::Public(key));
        }
        let is_hmac = algorithm.is_some_and(Algorithm::is_mac);
        if let Some(point) = exports::unwrap_point(bytes) {
            let curves = CURVES.iter().chain((!is_hmac).then_some(&Algorithm::EdDsa));
            if let Some(key) = curves.filter_map(|curve| PublicKey::new(*curve, &point).ok()).next() {
                return Ok(Self::Public(key));
            }
        }
        // One in sixteen random secrets is such a point too, so only the user can tell.
        if let (Ok(point), false) = (PublicKey::new(Algorithm::EdDsa, bytes), is_hmac) {
            ensure!(
                algorithm.is_some(),
                "these 32 bytes may be an Ed25519 public key or an HMAC secret; say which with --alg"
            );
            return Ok(Self::Public(point));
        }
        match bytes {
            _ if bytes.len() < 16 => bail!("{} bytes are too few for a key; {FORMS}", bytes.len()),
            _ if is_hmac || matches!(bytes.len(), 32 | 48 | 64) => {
                Ok(Self::Secret(Secret { algorithm: None, bytes: bytes.to_vec().into(), is_guessed: !is_hmac }))
            }
            [2..=4, ..] => bail!("this looks like a public point, but is not on P-256, P-384 or P-521; copy it again"),
            _ => bail!("not a key; {FORMS} (with --alg, unless it has 32, 48 or 64 bytes)"),
        }
    }

    fn secret(bytes: &[u8], algorithm: Option<Algorithm>) -> Self {
        Self::Secret(Secret { algorithm, bytes: bytes.to_vec().into(), is_guessed: false })
    }

    /// Reads a file with a symmetric key for encryption or a watermark: raw, in hex or base64, a JWK or a COSE_Key.
    pub fn load_symmetric(path: &Path) -> Result<binary::SecretHex> {
        match Self::load(path, Some(Algorithm::Hs256))? {
            Self::Secret(secret) => Ok(binary::SecretHex(secret.bytes.to_vec())),
            _ => bail!("{} holds no symmetric key", path.display()),
        }
    }

    /// The content of a file with a new private key or secret.
    pub fn generate(algorithm: Algorithm) -> Result<Zeroizing<String>> {
        if !algorithm.is_mac() {
            return der::generate(algorithm);
        }
        let bytes = Zeroizing::new(rand::random::<[u8; 64]>());
        Ok(Self::secret(&bytes[..algorithm.signature_length()], Some(algorithm)).to_text().into())
    }

    /// Refuses bare bytes that may be a damaged public key as well as a secret.
    pub fn check_certain(&self) -> Result<()> {
        ensure!(
            !matches!(self, Self::Secret(Secret { is_guessed: true, .. })),
            "the key is no valid public key; copy it again, or if it is an HMAC secret, name its algorithm: with --alg, \
             in a list's column `algorithm`, or by giving it as a JWK"
        );
        Ok(())
    }

    /// The key's algorithm.
    pub fn algorithm(&self) -> Algorithm {
        match self {
            Self::Public(key) => key.algorithm(),
            Self::Private(key) => key.algorithm(),
            Self::Secret(secret) => secret.algorithm.unwrap_or(Algorithm::Hs256),
        }
    }

    /// The public half, unless this is a shared secret.
    pub fn public(&self) -> Option<PublicKey> {
        match self {
            Self::Public(key) => Some(key.clone()),
            Self::Private(key) => Some(key.public_key()),
            Self::Secret(_) => None,
        }
    }

    /// The instance ID that the PSA specifications derive from the key.
    pub fn instance_id(&self) -> Result<[u8; 33]> {
        match self {
            Self::Public(key) => Ok(key.instance_id()),
            Self::Private(key) => Ok(key.public_key().instance_id()),
            Self::Secret(secret) => Ok(secret.hmac()?.instance_id()),
        }
    }

    /// What a verifier needs, as a JWK. It never holds a private key.
    pub fn to_jwk(&self) -> serde_json::Value {
        structured::to_jwk(self)
    }

    /// What a verifier needs, as PEM, or as a JWK for a secret. It never holds a private key.
    pub fn to_text(&self) -> String {
        self.public().map_or_else(|| self.to_jwk().to_string(), |key| der::to_pem(&key))
    }
}

impl serde::Serialize for Key {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Secret(_) => self.to_jwk().serialize(serializer),
            _ => self.to_text().serialize(serializer),
        }
    }
}

impl<'de> serde::Deserialize<'de> for Key {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let key = match serde_json::Value::deserialize(deserializer)? {
            serde_json::Value::String(text) => Self::from_text(text.trim(), None),
            jwk => structured::from_json(&jwk),
        };
        key.map_err(|error| D::Error::custom(format!("key: {error:#}")))
    }
}
