//! The files of a device that enrols itself: its invite, and what the verifier gives it.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use avow_host::files::{self, PRIVATE, SHARED};
use avow_host::key::Key;
use avow_proto::binding::invite::InviteLine;
use avow_proto::cose::{Algorithm, PublicKey};
use avow_transport::{Psk, Uri};
use zeroize::Zeroizing;

use super::secrets::SecretFile;
use super::{Attester, config, setup};
use crate::joiner::Membership;

/// Its name in the folder, and on the boot partition. Windows hides the ending, so people add it twice or not at all.
const NAMES: [&str; 3] = ["avow-invite.txt", "avow-invite", "avow-invite.txt.txt"];
const BOOT_FOLDERS: [&str; 2] = ["boot/firmware", "boot"];
/// The verifier's public key. That it is there says that the device has joined.
const PINNED_KEY: &str = "verifier.pem";

pub(crate) fn read_invite(path: &Path) -> Result<InviteLine> {
    let is_line = !path.exists() && path.to_string_lossy().starts_with("avow-invite ");
    ensure!(
        !is_line,
        "give a file with the invite, or - for standard input, since others can see a command's arguments"
    );
    let invite = InviteLine::parse(&Zeroizing::new(files::read_lossy(path)?)).map_err(|cause| {
        anyhow!("{} is no invite: {cause}; save the line that `avow-verifier invite add` prints", path.display())
    })?;
    let address: Uri = invite.address.parse().with_context(|| format!("the address in {}", path.display()))?;
    ensure!(!address.has_resource(), "{}: a verifier's address takes no path", path.display());
    Ok(invite)
}

fn invites_in(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    NAMES.map(|name| folder.join(name)).into_iter().filter(|path| path.exists())
}

/// Keeps an invite in the folder, for `run` to go on with.
pub(crate) fn keep_invite(dir: &Path, invite: &InviteLine) -> Result<()> {
    files::create_private_dir(dir)?;
    files::replace(&dir.join(NAMES[0]), Zeroizing::new(invite.to_line() + "\n").as_bytes(), PRIVATE)
}

fn remove_invites(folder: &Path) {
    for path in invites_in(folder) {
        if let Err(error) = std::fs::remove_file(&path) {
            tracing::warn!("cannot remove the invite {}: {error}; delete it yourself", path.display());
        }
    }
}

/// The invite that the device should enrol by now, if there is one.
///
/// Only a device with no keys takes one from the boot partition. Else whoever can write there could move it to their
/// own verifier, even under secure boot.
pub(crate) fn pending_invite(dir: &Path, root: &Path) -> Result<Option<InviteLine>> {
    if dir.join(PINNED_KEY).exists() {
        remove_invites(dir);
        return Ok(None);
    }
    if !dir.join(SecretFile::PSK.name).exists()
        && let Some(path) = BOOT_FOLDERS.iter().find_map(|folder| invites_in(&root.join(folder)).next())
    {
        keep_invite(dir, &read_invite(&path)?)?;
        remove_invites(files::folder_of(&path));
    }
    invites_in(dir).next().map(|path| read_invite(&path)).transpose()
}

impl Attester {
    /// The public half of its key, if nothing else about it needs an enrolment record.
    pub(crate) fn key_for_joining(&self) -> Result<PublicKey> {
        let remedy = "enrol it from its record, with `avow-verifier device add`";
        ensure!(
            self.config.encrypt.is_none() && self.config.watermark.is_none(),
            "a device that encrypts its tokens or has a watermark cannot join; {remedy}"
        );
        self.key.public().with_context(|| format!("a device with an HMAC key cannot join; {remedy}"))
    }

    /// The verifier's key comes last, so after a crash before it the device joins again. That uses no invite up.
    pub(crate) fn keep_membership(&self, invite: &InviteLine, membership: &Membership) -> Result<()> {
        if let Some(psk) = &membership.psk {
            Psk::new(&[], psk).context("the verifier has given no usable key")?;
            files::replace(
                &self.dir.join(SecretFile::PSK.name),
                Zeroizing::new(hex::encode(psk) + "\n").as_bytes(),
                PRIVATE,
            )?;
        }
        let interval = membership.interval.filter(|interval| !interval.is_zero() && self.config.every.is_none());
        setup::set_push(&self.dir.join(config::FILE), &invite.address.parse()?, interval)?;
        self.pin_verifier(&membership.verifier_key)?;
        remove_invites(&self.dir);
        Ok(())
    }

    pub(crate) fn pin_verifier(&self, point: &[u8]) -> Result<()> {
        let key = Key::Public(PublicKey::new(Algorithm::Es256, point)?);
        files::replace(&self.dir.join(PINNED_KEY), key.to_text().as_bytes(), SHARED)
    }
}
