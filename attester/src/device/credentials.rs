//! The files of a certificate or a result, and of its fresh key.

use std::fs::Permissions;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use avow_host::files::{self, Draft, PRIVATE, SHARED};
use avow_host::key::p256_to_pem;
use avow_proto::binding::seal::FreshKey;
use zeroize::Zeroizing;

use super::{Attester, CertificateFiles, config, invite};

const COMMAND_TIMEOUT: Duration = Duration::from_secs(30);
const FOR_GROUP: u32 = 0o640;

/// The path with no link in it, whether or not the file is there. A link is followed, so that it stays one.
fn resolved(path: &Path) -> Result<PathBuf> {
    ensure!(path != Path::new("-"), "a key and its certificate go to files; name those");
    ensure!(path.metadata().map_or(true, |found| found.is_file()), "{} is no plain file; name one", path.display());
    let in_folder = || Some(files::folder_of(path).canonicalize().ok()?.join(path.file_name()?));
    let found = path.canonicalize().ok().or_else(in_folder);
    found.with_context(|| format!("cannot write {}: its folder does not exist", path.display()))
}

/// A whole file on disk, which only lacks its name.
fn draft(path: &Path, content: &[u8], mode: u32) -> Result<Draft> {
    let draft = Draft::beside(path, PRIVATE)?;
    let mut file = draft.file()?;
    // The service's umask must not take the group's right away.
    let written = file.write_all(content).and_then(|()| file.set_permissions(Permissions::from_mode(mode)));
    written.and_then(|()| file.sync_all()).with_context(|| format!("cannot write {}", path.display()))?;
    Ok(draft)
}

impl CertificateFiles {
    /// Whether both paths lead to the same file.
    pub(crate) fn is_one_file(&self) -> Result<bool> {
        Ok(resolved(&self.cert)? == resolved(&self.key)?)
    }
}

impl Attester {
    /// The `[certificate]` of its settings, whose paths count from its folder.
    pub(crate) fn certificate_files(&self) -> Option<CertificateFiles> {
        let given = self.config.certificate.clone()?;
        Some(CertificateFiles { cert: self.dir.join(&given.cert), key: self.dir.join(&given.key), ..given })
    }

    /// Fails unless both files can be written, and neither is one of the attester's own.
    pub(crate) fn check_files(&self, target: &CertificateFiles) -> Result<()> {
        let others = [self.key_path(), self.dir.join(config::FILE), self.dir.join(invite::PINNED_KEY)];
        let own: Vec<_> = self.secret_paths().chain(others).filter_map(|path| resolved(&path).ok()).collect();
        for path in [&target.cert, &target.key] {
            let found = resolved(path)?;
            ensure!(!own.contains(&found), "{} is one of the attester's own files; choose another", path.display());
            Draft::beside(&found, PRIVATE)?;
        }
        Ok(())
    }

    /// Replaces the files with `credential` and its key. If either cannot be written, neither changes.
    pub(crate) fn keep_credential(&self, target: &CertificateFiles, credential: &[u8], key: &FreshKey) -> Result<()> {
        let (cert_path, key_path) = (resolved(&target.cert)?, resolved(&target.key)?);
        let pem = p256_to_pem(&Zeroizing::new(key.scalar()))?;
        let key_mode = if target.share_with_group { FOR_GROUP } else { PRIVATE };
        if cert_path == key_path {
            return draft(&key_path, &Zeroizing::new([credential, pem.as_bytes()].concat()), key_mode)?.finish();
        }
        let (key, cert) = (draft(&key_path, pem.as_bytes(), key_mode)?, draft(&cert_path, credential, SHARED)?);
        key.finish().and_then(|()| cert.finish())
    }

    /// It may take long.
    pub(crate) fn run_certificate_command(&self, target: &CertificateFiles) -> Result<()> {
        let Some(command) = &target.command else { return Ok(()) };
        let (cert, key) = (resolved(&target.cert)?, resolved(&target.key)?);
        let variables = [("AVOW_CERT", &*cert.to_string_lossy()), ("AVOW_KEY", &*key.to_string_lossy())];
        command.run(&self.dir, &[], &variables, COMMAND_TIMEOUT).map(drop)
    }
}
