//! A Linux device as an attester: its folder, key and measurements.

mod boot;
mod config;
mod credentials;
mod invite;
mod pi;
mod secrets;
mod setup;
mod signer;
mod software;
mod source;
mod tokens;

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use avow_host::binary::{Hex, SecretHex};
use avow_host::config::ByName;
use avow_host::key::Key;
use avow_host::record::{KeyHolder, Record, WholeRecord};
use avow_proto::Profile;
use avow_proto::cose::Signer;
use avow_transport::Psk;

use self::boot::Boot;
pub(crate) use self::config::{CertificateFiles, Component, Config};
pub(crate) use self::invite::{begin_joining, has_joined, keep_invite, pending_invite, read_invite};
use self::pi::Pi;
use self::secrets::SecretFile;
pub(crate) use self::setup::InitOptions;
pub use self::setup::Setup;
use self::signer::ExternalSigner;
pub(crate) use self::software::Measurement;
use self::software::Software;

/// Makes tokens from the key and configuration in one folder.
pub struct Attester {
    dir: PathBuf,
    config: Config,
    name: String,
    key: Key,
    external_signer: Option<ExternalSigner>,
    psk: Psk,
    pi: Option<Pi>,
    instance_id: Vec<u8>,
    encryption_key: Option<secrets::Bytes>,
    watermark_key: Option<secrets::Bytes>,
    boot_count: Option<u64>,
    boot_seed: [u8; 32],
    software: Software,
}

impl Attester {
    /// Opens a folder that [`Setup::init`] has filled.
    pub fn open(dir: &Path) -> Result<Self> {
        let config = Config::load(dir)?;
        let key_path = dir.join(&config.key);
        ensure!(!setup::is_fresh(dir, &config), "{} has no key yet; run `avow-attester init`", dir.display());
        let key = Key::load(&key_path, None).map_err(|error| {
            let cause =
                if key_path.exists() { format!("is no usable key ({})", error.root_cause()) } else { "is gone".into() };
            anyhow::anyhow!(
                "{} {cause}; restore it, or `init` a new folder and enrol the device again",
                key_path.display()
            )
        })?;
        let root = config.root();
        let (boot, profile) = (Boot::current(root), config.profile.0);
        let derived = || key.instance_id().map(|id| id[..if profile == Profile::Aiss { 17 } else { 33 }].to_vec());
        let instance_id = config
            .instance_id
            .clone()
            .map(|id| id.0)
            .or(config.claims.0.instance_id.clone())
            .map_or_else(derived, Ok)?;
        let attester = Self {
            dir: dir.into(),
            name: setup::name_of(dir, &config)?,
            external_signer: config
                .signer
                .as_ref()
                .map(|settings| ExternalSigner::new(dir, settings, &key))
                .transpose()?
                .flatten(),
            psk: Psk::new(hex::encode(&instance_id).as_bytes(), &SecretFile::PSK.read(dir)?)?,
            pi: Pi::find(root),
            software: Software::new(dir, &config, &boot)?,
            encryption_key: SecretFile::encryption(&config).map(|file| file.read(dir)).transpose()?,
            watermark_key: SecretFile::watermark(&config).map(|file| file.read(dir)).transpose()?,
            boot_count: (!profile.is_psa()).then(|| boot.count(dir)).transpose()?,
            boot_seed: boot.seed(&instance_id),
            config,
            key,
            instance_id,
        };
        if attester.config.relay().is_none() {
            attester.with_signer(|_| Ok(())).with_context(|| key_path.display().to_string())?;
        }
        Ok(attester)
    }

    /// The enrolment record, as JSON. It holds the pre-shared key, so it is a secret.
    pub fn record(&self) -> Result<String> {
        let digest = |measured: Measurement<'_>| Some((measured.of.kind.clone(), Hex(measured.digest.ok()?.into())));
        let mut record = WholeRecord::new(self.enrolment(), self.measure().into_iter().filter_map(digest).collect());
        record.refuses_bound_challenges = true;
        Ok(serde_json::to_string_pretty(&record)? + "\n")
    }

    /// The key for DTLS, under the device's instance ID in hex.
    pub fn psk(&self) -> &Psk {
        &self.psk
    }

    fn enrolment(&self) -> Record {
        let (config, profile) = (&self.config, self.config.profile.0);
        let secret = |key: &Option<secrets::Bytes>| key.as_ref().map(|key| SecretHex(key.to_vec()));
        Record {
            format: 1,
            name: Some(self.name.clone()),
            instance_id: Hex(self.instance_id.clone()),
            key: self.key.clone(),
            model: config.model.clone(),
            profile: Some(config.profile),
            implementation_id: (profile.is_psa() || profile == Profile::Aiss).then(|| config.implementation_id.clone()),
            client_id: profile.is_psa().then_some(config.client_id),
            key_holder: Some(self.key_holder()),
            psk: Some(SecretHex(self.psk.key().into())),
            encryption_key: secret(&self.encryption_key),
            watermark_id: config.watermark.as_ref().map(|watermark| watermark.id),
            watermark_stand_in_key: secret(&self.watermark_key),
        }
    }

    pub(crate) fn config(&self) -> &Config {
        &self.config
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn key(&self) -> &Key {
        &self.key
    }

    pub(crate) fn key_path(&self) -> PathBuf {
        self.dir.join(&self.config.key)
    }

    pub(crate) fn key_holder(&self) -> ByName<KeyHolder> {
        self.config.signer.as_ref().and_then(|signer| signer.holder).unwrap_or(ByName(KeyHolder::Software))
    }

    /// Fails if others can read one of its secrets.
    pub(crate) fn check_privacy(&self) -> Result<()> {
        for path in self.secret_paths() {
            let mode = path.metadata().with_context(|| format!("cannot read {}", path.display()))?.mode();
            ensure!(mode & 0o077 == 0, "others can read a secret; run `chmod 600 {}`", path.display());
        }
        Ok(())
    }

    fn secret_paths(&self) -> impl Iterator<Item = PathBuf> {
        let key = (!matches!(self.key, Key::Public(_))).then(|| self.config.key.clone());
        let pin = self.config.signer.as_ref().and_then(|signer| signer.pin_path());
        SecretFile::all(&self.config).map(|file| file.name.into()).chain(key).chain(pin).map(|path| self.dir.join(path))
    }

    pub(crate) fn pi(&self) -> Option<&Pi> {
        self.pi.as_ref()
    }

    pub(crate) fn result_path(&self) -> PathBuf {
        self.dir.join("result.cwt")
    }

    pub(crate) fn instance_id(&self) -> &[u8] {
        &self.instance_id
    }

    pub(crate) fn measure(&self) -> Vec<Measurement<'_>> {
        self.software.measure()
    }

    fn with_signer<T>(&self, sign: impl FnOnce(&dyn Signer) -> Result<T>) -> Result<T> {
        ensure!(self.config.relay().is_none(), "a relay has no key to sign with");
        if let Some(external_signer) = &self.external_signer {
            return external_signer.with_signer(sign);
        }
        match &self.key {
            Key::Private(key) => sign(key.as_ref()),
            Key::Secret(secret) => sign(&secret.hmac()?),
            Key::Public(_) => bail!("this is a public key; the attester needs the private one, or a [signer]"),
        }
    }
}
