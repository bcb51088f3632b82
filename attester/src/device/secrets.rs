//! Symmetric keys beside the signing key, each in hex in a file of its own.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use avow_host::{binary, files};
use avow_transport::Psk;
use rand::RngExt;
use zeroize::Zeroizing;

use super::Config;

pub(super) type Bytes = Zeroizing<Vec<u8>>;

#[derive(Clone, Copy)]
pub(super) struct SecretFile {
    pub(super) name: &'static str,
    length: usize,
}

impl SecretFile {
    /// As long as the cipher's key, and the most that some small DTLS stacks take.
    pub(super) const PSK: Self = Self { name: "psk.key", length: 16 };

    pub(super) fn encryption(config: &Config) -> Option<Self> {
        config.encrypt.map(|cipher| Self { name: "encryption.key", length: cipher.0.key_length() })
    }

    pub(super) fn watermark(config: &Config) -> Option<Self> {
        config
            .watermark
            .as_ref()
            .filter(|mark| mark.software_stand_in)
            .map(|_| Self { name: "watermark.key", length: 32 })
    }

    pub(super) fn all(config: &Config) -> impl Iterator<Item = Self> {
        [Some(Self::PSK), Self::encryption(config), Self::watermark(config)].into_iter().flatten()
    }

    /// Makes each file that the configuration needs and the folder lacks.
    pub(super) fn create_all(dir: &Path, config: &Config) -> Result<()> {
        for file in Self::all(config) {
            let mut bytes = Bytes::new(vec![0; file.length]);
            rand::rng().fill(&mut bytes[..]);
            files::create(&dir.join(file.name), Zeroizing::new(hex::encode(&bytes) + "\n").as_bytes(), files::PRIVATE)?;
        }
        Ok(())
    }

    pub(super) fn read(self, dir: &Path) -> Result<Bytes> {
        let path = dir.join(self.name);
        ensure!(
            path.exists(),
            "there is no {}; run `avow-attester init` to make it, and enrol the device again",
            path.display()
        );
        let bytes =
            Bytes::new(binary::from_hex(&files::read_text(&path)?).with_context(|| path.display().to_string())?);
        ensure!(
            bytes.len() == self.length || self.name == Self::PSK.name && Psk::new(&[], &bytes).is_ok(),
            "{} must hold {} bytes in hex; delete it and run `init`",
            path.display(),
            self.length
        );
        Ok(bytes)
    }
}
