//! A token that an outside command makes whole.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use avow_host::binary;
use avow_host::command::Command;
use avow_host::key::Key;
use avow_proto::cose::{Message, Verifier};
use avow_proto::eat::{self, Labels};
use avow_proto::{Error, MAX_TOKEN_SIZE, Profile, aiss, cbor, psa};

use crate::Challenge;

/// Who a root of trust says that it is.
pub(in crate::device) struct Identity {
    pub(in crate::device) profile: Profile,
    pub(in crate::device) instance_id: Vec<u8>,
    pub(in crate::device) implementation_id: Option<Vec<u8>>,
    pub(in crate::device) client_id: Option<i32>,
}

pub(super) fn token(command: &Command, dir: &Path, challenge: &Challenge, timeout: Duration) -> Result<Vec<u8>> {
    let flags = [("AVOW_PUBLIC", !challenge.is_confidential()), ("AVOW_WATERMARK", challenge.wants_watermark())];
    let variables = flags.map(|(name, is_set)| (name, if is_set { "1" } else { "0" }));
    let output = command.answer(dir, challenge.nonce(), &variables, timeout)?;
    let token =
        binary::decode(&output).with_context(|| format!("the command {} printed no token", command.program()))?;
    ensure!(token.len() <= MAX_TOKEN_SIZE, Error::TooLarge(token.len()));
    Ok(token)
}

/// A token that a serial line has spoilt, or an old one, must not make the device look untrusted.
pub(in crate::device) fn checked_token(
    command: &Command,
    dir: &Path,
    challenge: &Challenge,
    timeout: Duration,
    key: &Key,
) -> Result<(Vec<u8>, Identity)> {
    let token = token(command, dir, challenge, timeout)?;
    let identity = identify(&token, key, challenge.nonce()).context("the relay's token")?;
    Ok((token, identity))
}

fn identify(token: &[u8], key: &Key, nonce: &[u8]) -> Result<Identity> {
    let (public, mac) = (key.public(), if let Key::Secret(secret) = key { Some(secret.hmac()?) } else { None });
    let verifier = public.as_ref().map(|key| key as &dyn Verifier).or(mac.as_ref().map(|key| key as _));
    let message = Message::parse(token)?;
    let payload =
        message.verify(verifier.context("there is no key")?).context("check the public key, from --key")?.payload();
    let (item, _) = cbor::Item::parse(payload)?;
    let (identity, nonces) = if psa::profile_of(item).is_some() {
        let claims = psa::Claims::parse(payload)?;
        let identity = Identity {
            profile: claims.profile(),
            instance_id: claims.instance_id().into(),
            implementation_id: Some(claims.implementation_id().into()),
            client_id: Some(claims.client_id()),
        };
        (identity, vec![claims.nonce().to_vec()])
    } else if aiss::is_aiss(item) {
        let claims = aiss::Claims::parse(payload)?;
        let identity = Identity {
            profile: Profile::Aiss,
            instance_id: claims.instance_id().into(),
            implementation_id: Some(claims.implementation_id().into()),
            client_id: None,
        };
        (identity, vec![claims.nonce().to_vec()])
    } else {
        let Some(labels) = Labels::of(&cbor::Value::parse(payload)?) else { bail!("it is of no known profile") };
        let claims = eat::Claims::from_cbor(payload, labels)?;
        let instance_id = claims.instance_id.context("it has no instance ID")?;
        let identity = Identity { profile: labels.profile(), instance_id, implementation_id: None, client_id: None };
        (identity, claims.nonce.unwrap_or_default())
    };
    ensure!(nonces.iter().any(|found| found == nonce), "it does not carry the nonce that the command was given");
    Ok(identity)
}
