//! The key that signs results and answers, and those that it has replaced.

use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use avow_appraisal::time::Time;
use avow_host::binary::Hex;
use avow_host::key::{Key, der_in};
use avow_proto::Error;
use avow_proto::binding::answer::{fingerprint, sign_handover};
use avow_proto::cose::{Algorithm, PublicKey, SecretKey, Signer};
use aws_lc_rs::digest;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use p256::pkcs8::{EncodePrivateKey, LineEnding};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{Gateway, Mode};
use crate::model::{Action, AuditEntry};
use crate::store::{Setting, Transaction};

const DAMAGED: &str = "the store is damaged; restore it from a backup";

/// A key that has been replaced. Its private half is gone.
#[derive(Clone, Serialize, Deserialize)]
struct FormerResultKey {
    point: Hex,
    /// Until when it is published beside the present one.
    until: Time,
    /// What it has signed for its successor.
    handover: Hex,
}

pub(crate) struct ResultKeys {
    /// Its signatures are the same each time, which the simulator needs.
    pub(crate) signer: Box<SecretKey>,
    pub(crate) fast_signer: FastSigner,
    pub(crate) public_key: PublicKey,
    pub(crate) key_id: String,
    /// The oldest first.
    former: Vec<FormerResultKey>,
}

/// The keys as they were last read. A daemon's threads share them, and its writer keeps them current.
#[derive(Clone)]
pub(crate) struct SharedResultKeys(Arc<RwLock<Arc<ResultKeys>>>);

impl SharedResultKeys {
    pub(super) fn load(store: &Transaction<'_>) -> Result<Self> {
        Ok(Self(Arc::new(RwLock::new(ResultKeys::load(store)?.into()))))
    }

    pub(crate) fn get(&self) -> Arc<ResultKeys> {
        self.0.read().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

/// As in RFC 7638.
pub(crate) fn thumbprint(key: &PublicKey) -> String {
    let jwk = Key::Public(key.clone()).to_jwk();
    let members = ["crv", "kty", "x", "y"].map(|name| format!(r#""{name}":{}"#, jwk[name]));
    URL_SAFE_NO_PAD.encode(Sha256::digest(format!("{{{}}}", members.join(","))))
}

fn jwk_of(key: &PublicKey) -> Value {
    let mut jwk = Key::Public(key.clone()).to_jwk();
    jwk["kid"] = thumbprint(key).into();
    jwk["use"] = "sig".into();
    jwk
}

impl ResultKeys {
    fn load(store: &Transaction<'_>) -> Result<Self> {
        let pem: String = store.setting(Setting::ResultKey)?.context(DAMAGED)?;
        let former = store.setting::<String>(Setting::FormerResultKeys)?;
        Self::new(&pem, former.map_or(Ok(Vec::new()), |text| serde_json::from_str(&text))?).context(DAMAGED)
    }

    fn new(pem: &str, former: Vec<FormerResultKey>) -> Result<Self> {
        let Key::Private(signer) = Key::parse(pem.as_bytes(), Some(Algorithm::Es256))? else { bail!("no private key") };
        let (fast_signer, public_key) = (FastSigner::new(&der_in(pem.as_bytes())?)?, signer.public_key());
        Ok(Self { signer, fast_signer, key_id: thumbprint(&public_key), public_key, former })
    }

    pub(crate) fn jwk(&self) -> Value {
        jwk_of(&self.public_key)
    }

    /// The present key, and then those that are still published.
    pub(crate) fn published(&self, now: Time) -> Vec<Value> {
        let former = self.former.iter().rev().filter(|key| now < key.until);
        let former = former.filter_map(|key| PublicKey::new(Algorithm::Es256, &key.point.0).ok());
        [self.jwk()].into_iter().chain(former.map(|key| jwk_of(&key))).collect()
    }

    /// The key that the store was made with. It tells this verifier from others, whatever has been rotated.
    pub(crate) fn first(&self) -> PublicKey {
        let first = self.former.first().and_then(|key| PublicKey::new(Algorithm::Es256, &key.point.0).ok());
        first.unwrap_or_else(|| self.public_key.clone())
    }

    /// The message by which the key with this fingerprint has handed over to the next.
    pub(crate) fn handover_from(&self, pinned: &[u8]) -> Option<&[u8]> {
        self.former.iter().find(|key| fingerprint(&key.point.0) == pinned).map(|key| &key.handover.0[..])
    }
}

/// A P-256 private key in any usual form, as PKCS #8 in PEM.
pub(crate) fn private_key_in(content: &[u8]) -> Result<String> {
    let Key::Private(_) = Key::parse(content, Some(Algorithm::Es256))? else {
        bail!("this is no private key; give the private half")
    };
    let key = p256::SecretKey::from_der(&der_in(content)?).ok().context("give the key as PEM or DER")?;
    Ok(key.to_pkcs8_pem(LineEnding::LF)?.to_string())
}

impl Gateway {
    /// The keys that a daemon's threads share.
    pub(crate) fn result_keys(&self) -> &SharedResultKeys {
        &self.result_keys
    }

    /// Reads the keys from the store, for all that share them.
    pub(crate) fn read_result_keys(&mut self) -> Result<Arc<ResultKeys>> {
        let keys = Arc::new(self.store.read(ResultKeys::load)?);
        *self.result_keys.0.write().unwrap_or_else(PoisonError::into_inner) = keys.clone();
        Ok(keys)
    }

    /// Signs with the key in `pem` from now on, and publishes the old one for `grace`. Returns false if it does already.
    pub(crate) fn replace_result_key(&mut self, pem: &str, grace: Duration) -> Result<bool> {
        let new = ResultKeys::new(pem, Vec::new())?;
        let (is_new, _) = self.change_as(self.actor(), Mode::Commit, |tx| {
            let ResultKeys { signer, public_key, key_id, mut former, .. } = ResultKeys::load(tx.store)?;
            let (old_point, new_point) = (public_key.as_bytes(), new.public_key.as_bytes());
            if old_point == new_point {
                return Ok(false);
            }
            ensure!(
                former.iter().all(|key| key.point.0 != new_point),
                "this key has been replaced here before; use a new one"
            );
            let handover = Hex(sign_handover(signer.as_ref(), old_point, new_point)?);
            former.push(FormerResultKey { point: Hex(old_point.into()), until: tx.now + grace, handover });
            tx.store.set(Setting::ResultKey, pem)?;
            tx.store.set(Setting::FormerResultKeys, serde_json::to_string(&former)?)?;
            tx.store.bump_shared_revision()?;
            let (before, after) = (json!({"kid": key_id}), json!({"kid": new.key_id}));
            tx.log(AuditEntry::new(Action::ResultKeyReplace, "result key", None, before, after)).map(|()| true)
        })?;
        self.read_result_keys().map(|_| is_new)
    }
}

/// ES256, several times as fast as the token crate's.
pub(crate) struct FastSigner(EcdsaKeyPair);

impl FastSigner {
    fn new(pkcs8: &[u8]) -> Result<Self> {
        Ok(Self(EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, pkcs8)?))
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
