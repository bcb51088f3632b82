//! `token --claims`: signs claims that a person gives, for testing other verifiers.

use anyhow::{Context, Result, anyhow};
use avow_host::config::choose;
use avow_proto::cbor::Value;
use avow_proto::eat::{Claims, Labels};
use avow_proto::{cose, json};

use crate::Attester;

impl Attester {
    /// `text` holds claims by name, or is the output of `inspect --json`, which names their profile too.
    pub(crate) fn sign_claims(&self, text: &str, nonce: Option<&[u8]>) -> Result<Vec<u8>> {
        let document = json::parse(text.as_bytes())?;
        let (readable, profile) = match (document.get("claims"), document.get("profile").and_then(Value::text)) {
            (Some(claims), Some(profile)) => (claims, choose(profile)?),
            (claims, _) => (claims.unwrap_or(&document), self.config.profile.0),
        };
        let mut entries = readable.entries().context("the claims must be a JSON object")?.to_vec();
        if let Some(nonce) = nonce {
            entries.retain(|(name, _)| name.text() != Some("nonce"));
            entries.insert(0, ("nonce".into(), Value::Text(hex::encode(nonce))));
        }
        let readable = Value::Map(entries);
        match Labels::of_profile(profile) {
            Some(labels) => {
                self.protect(&self.encode(&Claims::from_readable(&readable).map_err(|fault| anyhow!(fault))?, labels)?)
            }
            None => {
                let payload = avow_host::claims::with_keys(&readable, profile)?.encode();
                self.with_signer(|signer| Ok(cose::sign_to_vec(signer, &payload)?))
            }
        }
    }
}
