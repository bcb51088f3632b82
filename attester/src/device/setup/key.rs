//! `init` for a key that is not in a file: finds its public half, and tries it. It never makes one.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use avow_host::command::Command;
use avow_host::config::{ByName, choose};
use avow_host::key::Key;
use avow_host::record::KeyHolder;
use avow_proto::cose::{Message, Verifier};
use avow_proto::eat::{self, Labels};
use avow_proto::{Profile, aiss, cbor, psa};

use crate::Challenge;
use crate::device::signer::uri::Pkcs11Uri;
use crate::device::signer::{self, Outside, Settings};
use crate::device::tokens::relay;

const PI_SIGN: &str = "rpi-fw-crypto sign --in {in} --key-id 1 --alg ec --out {out}";
const PI_PUBLIC_KEY: &str = "rpi-fw-crypto pubkey --key-id 1 --out {out}";

#[derive(Debug, Default, Clone, clap::Args)]
#[command(next_help_heading = "A key in hardware")]
pub(super) struct KeyFlags {
    /// A pkcs11: URI; or, with --sign-command or --relay-command, the file with the public key
    #[arg(long, value_name = "URI|FILE")]
    key: Option<String>,
    /// The file with the PIN of a pkcs11: key
    #[arg(long, value_name = "FILE", requires = "key")]
    pin_file: Option<PathBuf>,
    /// Sign with the Raspberry Pi's firmware key, which must exist
    #[arg(long, conflicts_with = "key")]
    pi_key: bool,
    /// A command that signs its standard input or the file {in}, and prints the signature or writes it to {out}
    #[arg(long, value_name = "COMMAND", requires = "key", value_parser = parse_command)]
    sign_command: Option<Command>,
    /// A command that gets a nonce, and prints the whole token of a root of trust
    #[arg(long, value_name = "COMMAND", requires = "key", value_parser = parse_command, conflicts_with = "sign_command")]
    relay_command: Option<Command>,
    /// What holds the key, where `init` cannot tell: software, hardware-key or root-of-trust
    #[arg(long, value_name = "KIND", value_parser = choose::<KeyHolder>)]
    key_holder: Option<KeyHolder>,
}

fn parse_command(text: &str) -> Result<Command> {
    let mut words = shlex::split(text).context("a quote is not closed")?;
    // It will run in the attester's folder.
    if let Some(program) = words.first_mut().filter(|program| program.contains('/')) {
        *program = std::path::absolute(&program)?.to_string_lossy().into();
    }
    Command::try_from(words).map_err(anyhow::Error::msg)
}

/// A key elsewhere that has just signed.
pub(super) struct Found {
    pub(super) settings: Settings,
    pub(super) key: Key,
    pub(super) relayed: Option<Identity>,
}

/// Who a root of trust says that it is.
pub(super) struct Identity {
    pub(super) profile: Profile,
    pub(super) instance_id: Vec<u8>,
    pub(super) implementation_id: Option<Vec<u8>>,
    pub(super) client_id: Option<i32>,
}

impl KeyFlags {
    fn settings(&self) -> Result<Option<Settings>> {
        let uri = self.key.as_ref().filter(|key| key.starts_with("pkcs11:"));
        let settings = Settings {
            pkcs11: uri.map(|uri| uri.parse::<Pkcs11Uri>().context("--key")).transpose()?,
            pin_file: self.pin_file.as_ref().map(std::path::absolute).transpose()?,
            command: if self.pi_key { Some(parse_command(PI_SIGN)?) } else { self.sign_command.clone() },
            relay: self.relay_command.clone(),
            timeout: None,
            holder: self.key_holder.map(ByName),
        };
        if settings.pkcs11.is_none() && settings.command.is_none() && settings.relay.is_none() {
            ensure!(
                self.key.is_none(),
                "a --key file needs --sign-command or --relay-command; put a private key in the folder as key.pem"
            );
            let is_honest = self.key_holder.is_none_or(|holder| holder == KeyHolder::Software);
            ensure!(is_honest, "a key in a file is held by software; leave out --key-holder");
            return Ok(None);
        }
        settings.check().map(|()| Some(settings))
    }

    /// None if the key is to be in a file.
    pub(super) fn find(&self, dir: &Path) -> Result<Option<Found>> {
        let Some(mut settings) = self.settings()? else { return Ok(None) };
        avow_host::files::create_private_dir(dir)?;
        let (key, holder) = match (&settings.pkcs11, &self.key) {
            (Some(uri), _) => signer::pkcs11::inspect(uri, settings.pin_path().map(|pin| dir.join(pin)))?,
            (None, Some(path)) => {
                let holder = if settings.relay.is_some() { KeyHolder::RootOfTrust } else { KeyHolder::Software };
                (Key::load(Path::new(path), None)?, holder)
            }
            (None, None) => {
                let der = signer::command::run(&parse_command(PI_PUBLIC_KEY)?, dir, &[], settings.timeout()).context(
                    "cannot read the firmware key; Avow never makes it, since it is permanent (see the manual)",
                )?;
                (Key::parse(&der, None).context("the firmware key")?, KeyHolder::HardwareKey)
            }
        };
        settings.holder.get_or_insert(ByName(holder));
        if let Some(outside) = Outside::new(dir, &settings, &key)? {
            outside.sign(b"A trial, and no token.").context("the key does not sign")?;
        }
        let nonce: [u8; 32] = rand::random();
        let ask = |command: &Command| {
            let token = relay::token(command, dir, &Challenge::new(&nonce), settings.timeout())?;
            identify(&token, &key, &nonce).context("the relay's token")
        };
        let relayed = settings.relay.as_ref().map(ask).transpose()?;
        Ok(Some(Found { settings, key, relayed }))
    }

    pub(super) fn agree_with(&self, existing: Option<&Settings>) -> Result<bool> {
        let source = |settings: &Settings| {
            (settings.pkcs11.as_ref().map(|uri| uri.text.clone()), settings.command.clone(), settings.relay.clone())
        };
        Ok(self.settings()?.is_none_or(|wanted| Some(source(&wanted)) == existing.map(source)))
    }
}

fn identify(token: &[u8], key: &Key, nonce: &[u8]) -> Result<Identity> {
    let (public, mac) = (key.public(), if let Key::Secret(secret) = key { Some(secret.hmac()?) } else { None });
    let verifier = public.as_ref().map(|key| key as &dyn Verifier).or(mac.as_ref().map(|key| key as _));
    let message = Message::parse(token)?;
    let payload = message.verify(verifier.context("there is no key")?).context("check --key")?.payload();
    let (item, _) = cbor::Item::parse(payload)?;
    let (profile, instance_id, implementation_id, client_id, carried);
    if psa::profile_of(item).is_some() {
        let claims = psa::Claims::parse(payload)?;
        (profile, client_id, carried) = (claims.profile(), Some(claims.client_id()), vec![claims.nonce().into()]);
        (instance_id, implementation_id) = (claims.instance_id().into(), Some(claims.implementation_id().into()));
    } else if aiss::is_aiss(item) {
        let claims = aiss::Claims::parse(payload)?;
        (profile, client_id, carried) = (Profile::Aiss, None, vec![claims.nonce().into()]);
        (instance_id, implementation_id) = (claims.instance_id().into(), Some(claims.implementation_id().into()));
    } else {
        let Some(labels) = Labels::of(&cbor::Value::parse(payload)?) else { bail!("it is of no known profile") };
        let claims = eat::Claims::from_cbor(payload, labels)?;
        (profile, client_id, carried) = (labels.profile(), None, claims.nonce.unwrap_or_default());
        (instance_id, implementation_id) = (claims.instance_id.context("it has no instance ID")?, None);
    }
    ensure!(
        carried.iter().any(|found: &Vec<u8>| found == nonce),
        "it does not carry the nonce that the command was given"
    );
    Ok(Identity { profile, instance_id, implementation_id, client_id })
}
