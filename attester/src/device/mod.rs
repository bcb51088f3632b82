//! A Linux device as an attester: its folder, key and measurements.

mod boot;
mod config;
mod setup;
mod software;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use avow_host::binary::Hex;
use avow_host::config::ByName;
use avow_host::key::Key;
use avow_host::record::{KeyHolder, Record};
use avow_proto::cose::Signer;
use avow_proto::psa;

use self::boot::Boot;
pub(crate) use self::config::Config;
pub use self::setup::Setup;
pub(crate) use self::software::Measurement;
use self::software::Software;
use crate::{Challenge, TokenSource};

/// Makes tokens from the key and configuration in one folder.
pub struct Attester {
    dir: PathBuf,
    config: Config,
    key: Key,
    instance_id: [u8; 33],
    boot_seed: [u8; 32],
    software: Software,
}

impl Attester {
    /// Opens a folder that [`Setup::init`] has filled.
    pub fn open(dir: &Path) -> Result<Self> {
        let config = Config::load(dir)?;
        let key_path = dir.join(&config.key);
        let key = Key::load(&key_path, None).map_err(|error| {
            let cause =
                if key_path.exists() { format!("is no usable key ({})", error.root_cause()) } else { "is gone".into() };
            anyhow::anyhow!(
                "{} {cause}; restore it, or `init` a new folder and enrol the device again",
                key_path.display()
            )
        })?;
        let instance_id = key.instance_id()?;
        let boot = Boot::current();
        let software = Software::new(dir, &config, &boot)?;
        let attester = Self { dir: dir.into(), boot_seed: boot.seed(&instance_id), config, key, instance_id, software };
        attester.with_signer(|_| Ok(())).with_context(|| key_path.display().to_string())?;
        Ok(attester)
    }

    /// The enrolment record, as JSON. With an HMAC key it is a secret.
    pub fn record(&self) -> Result<String> {
        let record = Record {
            format: 1,
            name: Some(self.config.name.clone()),
            instance_id: Hex(self.instance_id.into()),
            key: self.key.clone(),
            model: self.config.model.clone(),
            profile: Some(self.config.profile),
            implementation_id: Some(self.config.implementation_id.clone()),
            client_id: Some(self.config.client_id),
            key_holder: Some(ByName(KeyHolder::Software)),
        };
        Ok(serde_json::to_string_pretty(&record)? + "\n")
    }

    pub(crate) fn config(&self) -> &Config {
        &self.config
    }

    pub(crate) fn key(&self) -> &Key {
        &self.key
    }

    pub(crate) fn key_path(&self) -> PathBuf {
        self.dir.join(&self.config.key)
    }

    pub(crate) fn instance_id(&self) -> &[u8] {
        &self.instance_id
    }

    pub(crate) fn measure(&self) -> Vec<Measurement<'_>> {
        self.software.measure()
    }

    fn with_signer<T>(&self, sign: impl FnOnce(&dyn Signer) -> Result<T>) -> Result<T> {
        match &self.key {
            Key::Private(key) => sign(key.as_ref()),
            Key::Secret(secret) => sign(&secret.hmac()?),
            Key::Public(_) => bail!("this is a public key; the attester needs the private one"),
        }
    }
}

impl TokenSource for Attester {
    fn token(&self, challenge: &Challenge) -> Result<Vec<u8>> {
        let (config, measurements) = (&self.config, self.measure());
        let components: Vec<_> = measurements.iter().map(Measurement::component).collect();
        let mut claims = psa::Claims::new(config.profile.0, &self.instance_id, &config.implementation_id.0)
            .with_nonce(challenge.nonce())
            .with_client_id(config.client_id)
            .with_lifecycle(config.lifecycle.0.to_psa())
            .with_boot_seed(&self.boot_seed);
        if !components.is_empty() {
            claims = claims.with_components(&components);
        }
        if let Some(reference) = &config.certification_reference {
            claims = claims.with_certification_reference(reference);
        }
        if let Some(service) = &config.verification_service {
            claims = claims.with_verification_service(service);
        }
        self.with_signer(|signer| {
            let mut token = vec![0; claims.signed_size(signer.algorithm())?];
            claims.sign(signer, &mut token)?;
            Ok(token)
        })
    }
}
