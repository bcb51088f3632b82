//! The key that signs results.

use anyhow::{Context, Result};
use avow_host::key::Key;
use avow_proto::Error;
use avow_proto::cose::{Algorithm, Signer};
use aws_lc_rs::digest;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::pki_types::pem::PemObject;
use sha2::{Digest, Sha256};

use crate::store::{Setting, Transaction};

pub(super) const DAMAGED: &str = "the store is damaged; restore it from a backup";

/// The private key, as PKCS #8 in PEM.
pub(super) fn stored(store: &Transaction<'_>) -> Result<String> {
    store.setting(Setting::ResultKey)?.context(DAMAGED)
}

/// As in RFC 7638.
pub(super) fn thumbprint(key: &Key) -> String {
    let jwk = key.to_jwk();
    let members = ["crv", "kty", "x", "y"].map(|name| format!(r#""{name}":{}"#, jwk[name]));
    URL_SAFE_NO_PAD.encode(Sha256::digest(format!("{{{}}}", members.join(","))))
}

pub(super) struct FastSigner(EcdsaKeyPair);

impl FastSigner {
    pub(super) fn new(pem: &str) -> Result<Self> {
        let der = PrivatePkcs8KeyDer::from_pem_slice(pem.as_bytes()).context(DAMAGED)?;
        EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, der.secret_pkcs8_der()).map(Self).context(DAMAGED)
    }
}

impl Signer for FastSigner {
    fn algorithm(&self) -> Algorithm {
        Algorithm::Es256
    }

    fn sign(&self, message: &[&[u8]], signature: &mut [u8]) -> Result<(), Error> {
        let hash = message.iter().fold(Sha256::new(), Sha256::chain_update).finalize();
        let made = digest::Digest::import_less_safe(&hash, &digest::SHA256).and_then(|hash| self.0.sign_digest(&hash));
        let made = made.map_err(|_| Error::Signer)?;
        signature.copy_from_slice(made.as_ref());
        Ok(())
    }
}
