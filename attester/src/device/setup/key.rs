//! `init` for a key that is not in a file: finds its public half, and tries it. It never makes one.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use avow_host::command::Command;
use avow_host::config::{ByName, choose};
use avow_host::key::Key;
use avow_host::record::KeyHolder;

use crate::device::signer::uri::Pkcs11Uri;
use crate::device::signer::{self, ExternalSigner, Settings};
use crate::device::tokens::relay::{self, Identity};
use crate::{Attester, Challenge};

const PI_SIGN: &str = "rpi-fw-crypto sign --in {in} --key-id 1 --alg ec --out {out}";
const PI_PUBLIC_KEY: &str = "rpi-fw-crypto pubkey --key-id 1 --out {out}";

const HOW_COMMANDS_RUN: &str = "a trial failed (commands run in the attester's folder, with no shell)";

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

/// A key outside the attester's folder, which has passed a trial signature.
pub(super) struct ExternalKey {
    pub(super) settings: Settings,
    pub(super) key: Key,
    pub(super) relayed: Option<Identity>,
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
    pub(super) fn find(&self, dir: &Path) -> Result<Option<ExternalKey>> {
        let Some(mut settings) = self.settings()? else { return Ok(None) };
        avow_host::files::create_private_dir(dir)?;
        let (key, holder) = match (&settings.pkcs11, &self.key) {
            (Some(uri), _) => signer::pkcs11::inspect(uri, settings.pin_path().map(|pin| dir.join(pin)))?,
            (None, Some(path)) => {
                let holder = if settings.relay.is_some() { KeyHolder::RootOfTrust } else { KeyHolder::Software };
                (Key::load(Path::new(path), None)?, holder)
            }
            (None, None) => (read_pi_key(dir, settings.timeout())?, KeyHolder::HardwareKey),
        };
        settings.holder.get_or_insert(ByName(holder));
        if let Some(external_signer) = ExternalSigner::new(dir, &settings, &key)? {
            let trial = external_signer.sign(b"A trial, and no token.");
            trial.context(if self.sign_command.is_some() { HOW_COMMANDS_RUN } else { "the key does not sign" })?;
        }
        let challenge = Challenge::new(&rand::random::<[u8; 32]>());
        let ask = |command: &Command| relay::checked_token(command, dir, &challenge, settings.timeout(), &key);
        let relayed =
            settings.relay.as_ref().map(ask).transpose().context(HOW_COMMANDS_RUN)?.map(|(_, identity)| identity);
        Ok(Some(ExternalKey { settings, key, relayed }))
    }

    pub(super) fn agree_with(&self, attester: &Attester) -> Result<bool> {
        let source = |settings: &Settings| {
            (settings.pkcs11.as_ref().map(|uri| uri.text.clone()), settings.command.clone(), settings.relay.clone())
        };
        let Some(wanted) = self.settings()? else { return Ok(true) };
        let file = self.key.as_ref().filter(|_| wanted.pkcs11.is_none()).map(|path| Key::load(path.as_ref(), None));
        Ok(Some(source(&wanted)) == attester.config.signer.as_ref().map(source)
            && wanted.holder.is_none_or(|holder| holder == attester.key_holder())
            && file.transpose()?.is_none_or(|key| key.to_text() == attester.key.to_text()))
    }
}

fn read_pi_key(dir: &Path, timeout: Duration) -> Result<Key> {
    let der = signer::command::run(&parse_command(PI_PUBLIC_KEY)?, dir, &[], timeout).map_err(|error| {
        let remedy = if error.root_cause().is::<std::io::Error>() {
            "install rpi-fw-crypto"
        } else {
            "status 250 means that its slot is blank; Avow never makes it, since it is permanent"
        };
        anyhow::anyhow!("cannot read the firmware key: {error:#}; {remedy}")
    })?;
    Key::parse(&der, None).context("the firmware key")
}

/// For a folder that has only its settings.
pub(super) fn public_half(dir: &Path, settings: &Settings) -> Result<Key> {
    if let Some(uri) = &settings.pkcs11 {
        return Ok(signer::pkcs11::inspect(uri, settings.pin_path().map(|pin| dir.join(pin)))?.0);
    }
    let is_pi_key = settings.command == Some(parse_command(PI_SIGN)?);
    ensure!(is_pi_key, "`init` cannot ask this [signer] for its public key; put that in the file that `key` names");
    read_pi_key(dir, settings.timeout())
}
