//! The public half of a key that signs images. Unlike a device's key, it may be RSA.

use std::path::Path;

use anyhow::{Context, Result};
use avow_host::binary::Hex;
use avow_host::files;
use avow_host::key::{self, Key};
use avow_proto::cose::{Algorithm, Verifier};
use aws_lc_rs::digest::{self, SHA256, SHA384, SHA512};
use aws_lc_rs::rsa;
use aws_lc_rs::signature::{self, KeyPair, ParsedPublicKey, VerificationAlgorithm};

use super::Image;

#[derive(Clone)]
pub(crate) struct SigningKey {
    /// None for RSA.
    algorithm: Option<Algorithm>,
    /// The form that MCUboot hashes: PKCS #1 for RSA, and else a SubjectPublicKeyInfo.
    der: Vec<u8>,
}

impl SigningKey {
    /// The file may hold the private key too, as a build's does.
    pub(crate) fn load(path: &Path) -> Result<Self> {
        let content = files::read(path, files::MAX_SMALL_FILE)?;
        if let Some(der) = key::der_in(&content).ok().and_then(|der| rsa_public_key(&der)) {
            return Ok(Self { algorithm: None, der });
        }
        let key = Key::parse(&content, None).and_then(|key| key.public().context("it is no public key"));
        let key = key.with_context(|| format!("cannot use the key in {}", path.display()))?;
        Ok(Self { algorithm: Some(key.algorithm()), der: key::to_der(&key) })
    }

    /// The ID by which a device reports this signer. It has the size of `reported`, if that is known.
    pub(crate) fn signer_id(&self, reported: Option<&Hex>) -> Hex {
        let algorithm = match (reported.map(|id| id.0.len()), self.algorithm) {
            (Some(64), _) => &SHA512,
            (Some(48), _) | (None, Some(Algorithm::Es384)) => &SHA384,
            _ => &SHA256,
        };
        Hex(digest::digest(algorithm, &self.der).as_ref().into())
    }

    pub(crate) fn has_signed(&self, image: &Image) -> bool {
        let scheme: &'static dyn VerificationAlgorithm = match self.algorithm {
            None => &signature::RSA_PSS_2048_8192_SHA256,
            Some(Algorithm::Es256) => &signature::ECDSA_P256_SHA256_ASN1,
            Some(Algorithm::Es384) => &signature::ECDSA_P384_SHA384_ASN1,
            Some(Algorithm::EdDsa) => &signature::ED25519,
            Some(_) => return false,
        };
        let Ok(key) = ParsedPublicKey::new(scheme, &self.der) else { return false };
        image.signatures().any(|(_, signature)| match self.algorithm {
            None => key.verify_digest_sig(image.hash(), signature).is_ok(),
            Some(Algorithm::EdDsa) => key.verify_sig(image.ed25519_message(), signature).is_ok(),
            Some(_) => key.verify_digest_sig(image.hash(), without_padding(signature)).is_ok(),
        })
    }
}

/// For old bootloaders, imgtool can pad an ECDSA signature with zeros. Its DER says where it ends.
fn without_padding(signature: &[u8]) -> &[u8] {
    signature.get(1).and_then(|length| signature.get(..usize::from(*length) + 2)).unwrap_or(signature)
}

fn rsa_public_key(der: &[u8]) -> Option<Vec<u8>> {
    if let Ok(pair) = rsa::KeyPair::from_pkcs8(der).or_else(|_| rsa::KeyPair::from_der(der)) {
        return Some(pair.public_key().as_ref().into());
    }
    rsa::PublicKey::from_der(der).ok().map(|key| key.as_ref().into())
}
