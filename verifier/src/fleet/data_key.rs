//! Keeps secrets and the authority's key unreadable in the store.
//!
//! They are sealed under the data key. The store has that only sealed under the storage key, which is kept elsewhere.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use avow_host::binary::Hex;
use avow_host::command::Command;
use avow_host::{files, text};
use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::hmac;
use serde_json::Value;
use zeroize::Zeroizing;

use super::{Gateway, Mode};
use crate::model::{Action, AuditEntry};
use crate::store::{Setting, Transaction};

const USUAL_FILE: &str = "storage.key";
const SHORTEST_STORAGE_KEY: usize = 32;
const COMMAND_TIMEOUT: Duration = Duration::from_secs(10);
const IF_LOST: &str = ", or if it is lost for good, see `avow-verifier secret reset --help`";
const DATA_KEY: &[u8] = b"data key";

pub(crate) type SecretBytes = Zeroizing<Vec<u8>>;

/// A key for sealing, and for deriving each device's generated secrets.
pub(crate) struct DataKey {
    cipher: LessSafeKey,
    generator: hmac::Key,
    /// How the store has it. None if no store has it.
    sealed: Option<Hex>,
}

impl DataKey {
    fn new(material: &[u8], sealed: Option<Hex>) -> Result<Self> {
        let derive = |purpose: &[u8]| hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, material), purpose);
        Ok(Self {
            cipher: LessSafeKey::new(UnboundKey::new(&AES_256_GCM_SIV, derive(b"avow seal").as_ref())?),
            generator: hmac::Key::new(hmac::HMAC_SHA256, derive(b"avow generate").as_ref()),
            sealed,
        })
    }

    /// A random nonce, and then the ciphertext.
    pub(crate) fn seal(&self, associated_data: &[u8], plain: &[u8]) -> Result<Vec<u8>> {
        let (nonce, mut sealed) = (rand::random::<[u8; NONCE_LEN]>(), plain.to_vec());
        let aad = Aad::from(associated_data);
        self.cipher.seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), aad, &mut sealed)?;
        Ok([&nonce[..], &sealed].concat())
    }

    pub(crate) fn open(&self, associated_data: &[u8], sealed: &[u8]) -> Result<SecretBytes> {
        let open = || {
            let (nonce, ciphertext) = sealed.split_first_chunk()?;
            let (nonce, mut buffer) = (Nonce::assume_unique_for_key(*nonce), SecretBytes::new(ciphertext.into()));
            let plain = self.cipher.open_in_place(nonce, Aad::from(associated_data), &mut buffer).ok()?;
            Some(SecretBytes::new(plain.into()))
        };
        open().context("a sealed value in the store is damaged; restore it from a backup")
    }

    /// A device's own value of a secret: 64 hex digits, which do as a key and as a password.
    pub(crate) fn generate(&self, name: &str, secret_id: &Hex) -> SecretBytes {
        let value = hmac::sign(&self.generator, &[name.as_bytes(), &[0], &secret_id.0].concat());
        SecretBytes::new(hex::encode(value).into())
    }
}

/// Where the storage key comes from.
pub(crate) enum StorageKeySource {
    File(PathBuf),
    Command(Command),
}

impl std::fmt::Display for StorageKeySource {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::File(path) => write!(f, "the file {}", path.display()),
            Self::Command(command) => write!(f, "what {} prints", command.program()),
        }
    }
}

pub(super) fn sealed_data_key(view: &Transaction<'_>) -> Result<Option<Hex>> {
    view.setting(Setting::DataKey)
}

impl DataKey {
    /// False if a reset, a backup or a copy has replaced it since it was read from the store.
    pub(crate) fn is_current(&self, view: &Transaction<'_>) -> Result<bool> {
        Ok(self.sealed == sealed_data_key(view)?)
    }

    pub(crate) fn ensure_current(&self, view: &Transaction<'_>) -> Result<()> {
        ensure!(self.is_current(view)?, "the store has got another data key meanwhile; try again");
        Ok(())
    }
}

impl Gateway {
    pub(crate) fn storage_key_source(&self) -> Result<StorageKeySource> {
        Ok(match (&self.config.storage_key_file, &self.config.storage_key_command) {
            (Some(_), Some(_)) => bail!("verifier.toml has storage_key_file and storage_key_command; keep one"),
            (_, Some(command)) => StorageKeySource::Command(command.clone()),
            (file, None) => StorageKeySource::File(self.dir.join(file.as_deref().unwrap_or(USUAL_FILE.as_ref()))),
        })
    }

    /// Where the storage key comes from, if the store has anything that needs it.
    pub(crate) fn needed_storage_key(&mut self) -> Result<Option<StorageKeySource>> {
        self.read(sealed_data_key)?.map(|_| self.storage_key_source()).transpose()
    }

    fn storage_key(&self) -> Result<DataKey> {
        let source = self.storage_key_source()?;
        let content = SecretBytes::new(match &source {
            StorageKeySource::File(path) => files::read(path, files::MAX_SMALL_FILE),
            StorageKeySource::Command(command) => command.run(&self.dir, &[], &[], COMMAND_TIMEOUT),
        }?);
        // A key in text stays the same key when it is pasted or saved anew.
        let text = text::unless_binary(&content).map(Zeroizing::new).filter(|text| text.is_ascii());
        let material = text.as_ref().map_or(&content[..], |text| text.trim().as_bytes());
        ensure!(
            material.len() >= SHORTEST_STORAGE_KEY,
            "{source} has fewer than {SHORTEST_STORAGE_KEY} bytes, so it is no storage key"
        );
        DataKey::new(material, None)
    }

    /// None if nothing has been sealed yet.
    pub(crate) fn data_key(&mut self) -> Result<Option<DataKey>> {
        let Some(sealed) = self.read(sealed_data_key)? else { return Ok(None) };
        let storage_key = self
            .storage_key()
            .map_err(|error| anyhow!("the storage key is missing: {error:#}; put it back{IF_LOST}"))?;
        let Ok(material) = storage_key.open(DATA_KEY, &sealed.0) else {
            bail!(
                "{} is not this store's storage key; put the right one in its place{IF_LOST}",
                self.storage_key_source()?
            )
        };
        DataKey::new(&material, Some(sealed)).map(Some)
    }

    /// Forgets the data key, so that the next secret or authority starts anew under any storage key.
    pub(crate) fn reset_data_key(&mut self) -> Result<()> {
        ensure!(
            !matches!(self.data_key(), Ok(Some(_))),
            "the storage key is there, and generated values can still be recovered; to lose those, first move it away"
        );
        let reset = self.change_as(self.actor(), Mode::Commit, |tx| {
            ensure!(sealed_data_key(tx.store)?.is_some(), "this store needs no storage key, so there is nothing to reset");
            ensure!(
                tx.store.secrets()?.is_empty() && tx.store.ca()?.is_none(),
                "this would lose every secret and the CA's key; if you mean that, first use `secret remove` and `ca remove`"
            );
            tx.store.unset(Setting::DataKey)?;
            tx.log(AuditEntry::new(Action::SecretReset, "storage key", None, Value::Null, Value::Null))
        });
        reset.map(drop)
    }

    /// The data key, for sealing. If there is none yet, it is `seed`, which must be random and secret.
    pub(crate) fn data_key_or(&mut self, seed: [u8; 32], mode: Mode) -> Result<DataKey> {
        if let Some(key) = self.data_key()? {
            return Ok(key);
        }
        if mode == Mode::DryRun {
            return DataKey::new(&seed, None);
        }
        self.ensure_in_service()?;
        if let StorageKeySource::File(path) = self.storage_key_source()? {
            files::create_private_dir(&self.dir)?;
            let content = Zeroizing::new(hex::encode(rand::random::<[u8; 32]>()) + "\n");
            files::create(&path, content.as_bytes(), files::PRIVATE)?;
        }
        let sealed = hex::encode(self.storage_key()?.seal(DATA_KEY, &seed)?);
        self.write(|store| {
            if sealed_data_key(store)?.is_none() {
                store.set(Setting::DataKey, sealed)?;
                // From now on the store is in use, and no copy may overwrite it.
                store.bump_shared_revision()?;
            }
            Ok(())
        })?;
        self.data_key()?.context("the store has lost its data key")
    }
}
