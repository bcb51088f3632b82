//! Notices when a store's file is not the one that SQLite takes it for, as after a backup has been restored.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError, Weak};

use anyhow::{Context, Result, ensure};

use crate::store::StoreError;

/// The header's byte at this offset is `WAL_MODE` in a store that has been opened, and `BACKUP_MODE` in a backup.
const JOURNAL_MODE_OFFSET: u64 = 18;
const BACKUP_MODE: u8 = 1;
const WAL_MODE: u8 = 2;

/// The device and the inode.
type Identity = (u64, u64);

/// The stores that this process has open. Closing any descriptor of such a file would drop all of SQLite's locks on it.
static OPEN: Mutex<Vec<Weak<Identity>>> = Mutex::new(Vec::new());

/// The file that was opened. Its path may come to name another one, as when a backup is restored in its place.
#[derive(Clone)]
pub(in crate::store) struct StoreFile {
    pub(super) path: PathBuf,
    /// None for a store in memory, or one that is still being made.
    identity: Option<Arc<Identity>>,
    /// For a look at the header. It is never closed, since that would drop all of SQLite's locks on the file.
    handle: Option<&'static File>,
}

pub(super) fn journal_of(store: &Path) -> PathBuf {
    let mut path = store.as_os_str().to_owned();
    path.push("-wal");
    path.into()
}

fn identity_of(path: &Path) -> std::io::Result<Identity> {
    path.metadata().map(|file| (file.dev(), file.ino()))
}

fn journal_mode(file: &File) -> Option<u8> {
    let mut mode = [0];
    file.read_at(&mut mode, JOURNAL_MODE_OFFSET).ok().map(|_| mode[0])
}

/// SQLite plays any journal that it finds into the file. Another store's would damage a backup, or undo changes in it
/// with no error at all.
fn refuse_stale_journal(path: &Path) -> Result<()> {
    let journal = journal_of(path);
    // The journal is looked at first: a process that opens a backup now changes its header before it makes one.
    let has_journal = journal.metadata().is_ok_and(|file| file.len() > 0);
    let is_backup = || File::open(path).is_ok_and(|file| journal_mode(&file) == Some(BACKUP_MODE));
    ensure!(
        !(has_journal && is_backup()),
        "{} is a backup, and {} is the stale journal of the store that it has replaced; stop any verifier on the folder, \
         delete that journal, and repeat any revocation that is newer than the backup",
        path.display(),
        journal.display()
    );
    Ok(())
}

impl StoreFile {
    /// For a file that SQLite is about to open. It must outlive the connection.
    pub(super) fn checked(path: &Path) -> Result<Self> {
        // The path must stay good if the program changes its working directory.
        let path = std::path::absolute(path)?;
        let Ok(found) = identity_of(&path) else { return Ok(Self::unchecked(&path)) };
        let mut open = OPEN.lock().unwrap_or_else(PoisonError::into_inner);
        open.retain(|identity| identity.strong_count() > 0);
        let identity = match open.iter().filter_map(Weak::upgrade).find(|identity| **identity == found) {
            Some(identity) => identity,
            None => {
                refuse_stale_journal(&path)?;
                let identity = Arc::new(found);
                open.push(Arc::downgrade(&identity));
                identity
            }
        };
        Ok(Self { path, identity: Some(identity), handle: None })
    }

    pub(super) fn unchecked(path: &Path) -> Self {
        Self { path: path.into(), identity: None, handle: None }
    }

    /// Whether other connections can have it open.
    pub(super) fn is_shared(&self) -> bool {
        self.identity.is_some()
    }

    /// From now on, notices too if a backup is copied over the file. That costs a descriptor for good, so only a daemon asks.
    pub(in crate::store) fn watch_for_overwrite(&mut self) -> Result<()> {
        if self.identity.is_some() && self.handle.is_none() {
            let file = File::open(&self.path).with_context(|| format!("cannot open {}", self.path.display()))?;
            self.handle = Some(Box::leak(file.into()));
        }
        Ok(())
    }

    pub(super) fn is_overwritten(&self) -> bool {
        self.handle.and_then(journal_mode).is_some_and(|mode| mode != WAL_MODE)
    }

    pub(super) fn check(&self) -> Result<(), StoreError> {
        let Some(opened) = self.identity.as_deref().copied() else { return Ok(()) };
        let path = || self.path.display().to_string();
        match identity_of(&self.path) {
            Ok(found) if found == opened && self.is_overwritten() => Err(StoreError::Overwritten(path())),
            Ok(found) if found == opened => Ok(()),
            Err(error) if error.kind() != std::io::ErrorKind::NotFound => {
                Err(StoreError::Failed(format!("the store {}: {error}; check its folder and its disk", path())))
            }
            _ => Err(StoreError::Replaced(path())),
        }
    }
}
