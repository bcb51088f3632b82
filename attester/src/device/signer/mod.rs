//! Keys that are not in a file.

pub(super) mod command;
pub(super) mod pkcs11;
pub(super) mod uri;

use std::cell::Cell;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use avow_host::command::Command;
use avow_host::config::{ByName, optional_text};
use avow_host::key::{Key, signature_from_der};
use avow_host::record::KeyHolder;
use avow_proto::cose::{Algorithm, PublicKey, Signer, Verifier};
use serde::Deserialize;

use self::uri::Pkcs11Uri;
use crate::daemon::SignerFailure;

/// `[signer]` in `attester.toml`.
#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    #[serde(default, with = "optional_text")]
    pub(super) pkcs11: Option<Pkcs11Uri>,
    pub(super) pin_file: Option<PathBuf>,
    pub(super) command: Option<Command>,
    pub(super) relay: Option<Command>,
    #[serde(default, deserialize_with = "avow_host::duration::optional")]
    pub(super) timeout: Option<Duration>,
    pub(super) holder: Option<ByName<KeyHolder>>,
}

impl Settings {
    pub(super) fn check(&self) -> Result<()> {
        let sources = [self.pkcs11.is_some(), self.command.is_some(), self.relay.is_some()];
        let count = sources.into_iter().filter(|is_set| *is_set).count();
        ensure!(count == 1, "[signer] needs exactly one of `pkcs11`, `command` and `relay`");
        ensure!(self.pin_file.is_none() || self.pkcs11.is_some(), "a PIN file is for a pkcs11: key alone");
        ensure!(
            self.relay.is_some() || self.holder != Some(ByName(KeyHolder::RootOfTrust)),
            "Linux gathers the claims that this key signs, so its holder is at best hardware-key"
        );
        Ok(())
    }

    pub(super) fn timeout(&self) -> Duration {
        self.timeout.unwrap_or(Duration::from_secs(10))
    }

    pub(super) fn pin_path(&self) -> Option<PathBuf> {
        self.pin_file.clone().or_else(|| self.pkcs11.as_ref()?.pin_file.clone())
    }
}

enum Backend {
    Pkcs11(pkcs11::Worker),
    Command(Command, PathBuf),
}

/// Signs with a key that this process cannot read: through PKCS#11, or by a command.
pub(super) struct ExternalSigner {
    backend: Backend,
    public: PublicKey,
    timeout: Duration,
}

impl ExternalSigner {
    /// Does not touch the hardware yet. Returns `None` for a relay, which gives whole tokens rather than signatures.
    pub(super) fn new(dir: &Path, settings: &Settings, key: &Key) -> Result<Option<Self>> {
        let backend = match (&settings.pkcs11, &settings.command) {
            (Some(uri), _) => {
                Backend::Pkcs11(pkcs11::Worker::start(uri.clone(), settings.pin_path().map(|pin| dir.join(pin)))?)
            }
            (_, Some(command)) => Backend::Command(command.clone(), dir.into()),
            _ => return Ok(None),
        };
        let public = key.public().context("a [signer] needs a public key, not an HMAC secret")?;
        Ok(Some(Self { backend, public, timeout: settings.timeout() }))
    }

    /// Each signature is checked, so that a wrong key shows here and not as an untrusted device.
    pub(super) fn sign(&self, message: &[u8]) -> Result<Vec<u8>> {
        let algorithm = self.public.algorithm();
        let output = match &self.backend {
            Backend::Pkcs11(worker) => worker.sign(algorithm, message, self.timeout)?,
            Backend::Command(command, dir) => command::run(command, dir, message, self.timeout)?,
        };
        let decoded = str::from_utf8(&output).ok().and_then(|text| avow_host::binary::from_text(text).ok());
        let forms = [output].into_iter().chain(decoded);
        let mut candidates = forms.flat_map(|bytes| signature_from_der(algorithm, &bytes).into_iter().chain([bytes]));
        candidates.find(|signature| self.public.verify(&[message], signature)).with_context(|| {
            format!("it gave no {algorithm} signature that fits the public key; check its key, its hash, and that it prints nothing else")
        })
    }

    /// Runs `work` with this key as a [`Signer`], and adds the cause of a failure, which that trait cannot return.
    pub(super) fn with_signer<T>(&self, work: impl FnOnce(&dyn Signer) -> Result<T>) -> Result<T> {
        let borrowed = BorrowedSigner { external_signer: self, failure: Cell::new(None) };
        work(&borrowed).map_err(|error| borrowed.failure.take().map_or(error, |cause| cause.context(SignerFailure)))
    }
}

/// Adapts an [`ExternalSigner`] to [`Signer`], and keeps the cause of its last failure.
struct BorrowedSigner<'a> {
    external_signer: &'a ExternalSigner,
    failure: Cell<Option<anyhow::Error>>,
}

impl Signer for BorrowedSigner<'_> {
    fn algorithm(&self) -> Algorithm {
        self.external_signer.public.algorithm()
    }

    fn sign(&self, message: &[&[u8]], mut signature: &mut [u8]) -> Result<(), avow_proto::Error> {
        let made = self.external_signer.sign(&message.concat());
        made.and_then(|made| Ok(std::io::Write::write_all(&mut signature, &made)?)).map_err(|cause| {
            self.failure.set(Some(cause));
            avow_proto::Error::Signer
        })
    }
}
