//! The files of a device that enrols itself: its invite, and what the verifier gives it.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use avow_host::files::{self, PRIVATE, SHARED};
use avow_host::key::Key;
use avow_proto::binding::answer::fingerprint;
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
/// Where the packaged service puts an invite from the boot partition, while the device is yet to join by another.
const SECOND_INVITE: &str = "second-invite.txt";
/// The verifier's public key. Beside the device's own keys, it says that the device has joined.
pub(super) const PINNED_KEY: &str = "verifier.pem";
/// An empty file, which says that the verifier's key came with the image, and that the device is yet to join.
const NOT_JOINED: &str = "not-joined";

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

pub(crate) fn has_joined(dir: &Path) -> bool {
    dir.join(PINNED_KEY).exists() && dir.join(SecretFile::PSK.name).exists() && !dir.join(NOT_JOINED).exists()
}

fn pinned_key_in(dir: &Path) -> Result<Option<PublicKey>> {
    let path = dir.join(PINNED_KEY);
    let load = || {
        let key = Key::load(&path, Some(Algorithm::Es256))?.public();
        key.with_context(|| format!("{} is no public key; save `avow-verifier result-key` in it", path.display()))
    };
    path.try_exists()?.then(load).transpose()
}

/// Call it before a device that has not joined makes its keys. If its image came with the verifier's key, this checks
/// that the invite names that key, and leaves [`NOT_JOINED`] so that the device does not count as joined.
pub(crate) fn begin_joining(dir: &Path, invite: &InviteLine) -> Result<()> {
    let Some(key) = pinned_key_in(dir)? else { return Ok(()) };
    let path = dir.join(PINNED_KEY);
    ensure!(
        fingerprint(key.as_bytes()) == invite.fingerprint,
        "the invite names another verifier's key than {}; delete that file, or use another invite",
        path.display()
    );
    files::replace(&dir.join(NOT_JOINED), b"", SHARED)
}

fn remove_invite(path: &Path) {
    if let Err(error) = std::fs::remove_file(path) {
        tracing::warn!("cannot remove the invite {}: {error}; delete it yourself", path.display());
    }
}

fn remove_invites(folder: &Path) {
    invites_in(folder).for_each(|path| remove_invite(&path));
}

/// The invite that the device should enrol by now, if there is one.
pub(crate) fn pending_invite(dir: &Path, root: &Path) -> Result<Option<InviteLine>> {
    if has_joined(dir) {
        remove_invites(dir);
        return Ok(None);
    }
    let invite = find_invite(dir, root)?;
    if let Some(invite) = &invite {
        begin_joining(dir, invite)?;
    }
    Ok(invite)
}

/// Only a device with no keys takes any invite from the boot partition. Else whoever can write there could move it to
/// their own verifier, even under secure boot. One that is yet to join takes another of the same verifier.
fn find_invite(dir: &Path, root: &Path) -> Result<Option<InviteLine>> {
    let on_boot_partition = BOOT_FOLDERS.iter().find_map(|folder| invites_in(&root.join(folder)).next());
    if let Some(path) = on_boot_partition.as_ref().filter(|_| !dir.join(SecretFile::PSK.name).exists()) {
        let invite = read_invite(path)?;
        keep_invite(dir, &invite)?;
        remove_invites(files::folder_of(path));
        return Ok(Some(invite));
    }
    let Some(first) = invites_in(dir).next().map(|path| read_invite(&path)).transpose()? else { return Ok(None) };
    let Some(path) = Some(dir.join(SECOND_INVITE)).filter(|path| path.exists()).or(on_boot_partition) else {
        return Ok(Some(first));
    };
    let is_secure = |invite: &InviteLine| invite.address.parse().is_ok_and(|address: Uri| address.is_secure());
    match read_invite(&path) {
        Ok(second) if second.fingerprint == first.fingerprint && (is_secure(&second) || !is_secure(&first)) => {
            keep_invite(dir, &second)?;
            remove_invite(&path);
            return Ok(Some(second));
        }
        Ok(_) => tracing::warn!(
            "{} is ignored: it names another verifier's key than the first invite, or drops DTLS",
            path.display()
        ),
        Err(error) => tracing::warn!("{error:#}"),
    }
    Ok(Some(first))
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
        // Once a newer key is pinned, the invite would no longer match, so the marker goes first.
        let marker = self.dir.join(NOT_JOINED);
        if marker.exists() {
            std::fs::remove_file(&marker).with_context(|| format!("cannot remove {}", marker.display()))?;
        }
        self.pin_verifier(&membership.verifier_key)?;
        remove_invites(&self.dir);
        let _seldom_there = std::fs::remove_file(self.dir.join(SECOND_INVITE));
        Ok(())
    }

    /// The verifier's key, if the device knows it.
    pub(crate) fn pinned_key(&self) -> Result<Option<PublicKey>> {
        pinned_key_in(&self.dir)
    }

    pub(crate) fn pin_verifier(&self, point: &[u8]) -> Result<()> {
        let key = Key::Public(PublicKey::new(Algorithm::Es256, point)?);
        files::replace(&self.dir.join(PINNED_KEY), key.to_text().as_bytes(), SHARED)
    }
}
