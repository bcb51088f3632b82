//! The store in one file.

mod queue;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use avow_host::files;
use rusqlite::{Connection, ErrorCode, OpenFlags, TransactionBehavior};

use self::queue::Queue;
use super::transaction::Engine;
use super::{FORMAT, Mode, StoreError, Transaction};

pub(crate) const FILE: &str = "store.db";
/// Marks the file as ours: "Avow".
const APPLICATION_ID: i32 = 0x4176_6f77;
const SMALLEST_PAGE: u64 = 512;
/// The header's byte at this offset is `WAL_MODE` in a store that is open, and 1 in a backup.
const JOURNAL_MODE_OFFSET: u64 = 18;
const WAL_MODE: u8 = 2;
/// The step at each index leads from that format to the next.
const MIGRATIONS: [&str; FORMAT as usize] = [
    include_str!("format-1.sql"),
    include_str!("format-2.sql"),
    include_str!("format-3.sql"),
    include_str!("format-4.sql"),
];

pub(super) struct Sqlite {
    connection: Connection,
    pub(super) file: StoreFile,
    /// Why it takes no changes, if so.
    pub(super) refusal: Option<String>,
}

/// The file that was opened. Its path may come to name another one, as when a backup is restored in its place.
#[derive(Clone)]
pub(super) struct StoreFile {
    path: PathBuf,
    /// The device and the inode. None for a store in memory, or one that is still being made.
    identity: Option<(u64, u64)>,
    /// For a look at the header. It is never closed, since that would drop all of SQLite's locks on the file.
    handle: Option<&'static File>,
}

impl StoreFile {
    fn identity_of(path: &Path) -> std::io::Result<(u64, u64)> {
        path.metadata().map(|file| (file.dev(), file.ino()))
    }

    fn unchecked(path: &Path) -> Self {
        Self { path: path.into(), identity: None, handle: None }
    }

    /// From now on, notices too if a backup is copied over the file. That costs a descriptor for good, so only a daemon asks.
    pub(super) fn watch_for_overwrite(&mut self) -> Result<()> {
        if self.identity.is_some() && self.handle.is_none() {
            let file = File::open(&self.path).with_context(|| format!("cannot open {}", self.path.display()))?;
            self.handle = Some(Box::leak(file.into()));
        }
        Ok(())
    }

    fn is_overwritten(&self) -> bool {
        let mut mode = [0];
        self.handle.is_some_and(|file| file.read_at(&mut mode, JOURNAL_MODE_OFFSET).is_ok() && mode != [WAL_MODE])
    }

    fn check(&self) -> Result<(), StoreError> {
        let Some(opened) = self.identity else { return Ok(()) };
        let path = || self.path.display().to_string();
        match Self::identity_of(&self.path) {
            Ok(found) if found == opened && self.is_overwritten() => Err(StoreError::Overwritten(path())),
            Ok(found) if found == opened => Ok(()),
            Err(error) if error.kind() != std::io::ErrorKind::NotFound => {
                Err(StoreError::Failed(format!("the store {}: {error}; check its folder and its disk", path())))
            }
            _ => Err(StoreError::Replaced(path())),
        }
    }
}

/// Whether these are the first bytes of a store.
pub(crate) fn is_ours(start: &[u8]) -> bool {
    start.starts_with(b"SQLite format 3") && start.get(68..72) == Some(&APPLICATION_ID.to_be_bytes())
}

impl Sqlite {
    pub(super) fn open(dir: &Path) -> Result<Self> {
        let path = dir.join(FILE);
        // SQLite would play it into a new store.
        let journal = dir.join(format!("{FILE}-wal"));
        ensure!(
            !journal.exists() || path.exists(),
            "{} is gone, and its journal is still there; delete {}, and restore a backup if there is one",
            path.display(),
            journal.display()
        );
        // It holds secret keys. SQLite gives its journal the same mode.
        files::create_with(&path, files::PRIVATE, |file| {
            Self::blank(file.path())?.transact(Mode::Write, |store| store.make_secrets())
        })?;
        // SQLite would take it for a new one, and drop its journal.
        let is_emptied = path.metadata().is_ok_and(|file| file.len() < SMALLEST_PAGE);
        ensure!(
            !is_emptied,
            "{} is empty or cut short; restore it from a backup, into an empty folder",
            path.display()
        );
        // The path must stay good if the program changes its working directory.
        let path = std::path::absolute(path)?;
        Self::reopen(&StoreFile { identity: StoreFile::identity_of(&path).ok(), path, handle: None })
    }

    /// Opens a further connection, unless the file has been replaced.
    pub(super) fn reopen(file: &StoreFile) -> Result<Self> {
        file.check()?;
        let flags = OpenFlags::default() - OpenFlags::SQLITE_OPEN_CREATE;
        let connection =
            Connection::open_with_flags(&file.path, flags).map_err(|error| explain(&file.path, error.into()))?;
        Self::prepare(connection, file.clone())
    }

    pub(super) fn in_memory() -> Result<Self> {
        Self::prepare(Connection::open_in_memory()?, StoreFile::unchecked(Path::new("memory")))
    }

    /// Makes a store in the empty file `path`. It has no journal, so it is whole only once its one change is over.
    pub(super) fn blank(path: &Path) -> Result<Self> {
        let connection = Connection::open(path)?;
        connection.pragma_update(None, "journal_mode", "OFF")?;
        migrate(&connection)?;
        Ok(Self { connection, file: StoreFile::unchecked(path), refusal: None })
    }

    pub(super) fn without_syncing(self) -> Result<Self> {
        self.connection.pragma_update(None, "synchronous", "OFF")?;
        Ok(self)
    }

    pub(super) fn write_without_syncing<T>(&mut self, work: impl FnOnce(&Transaction<'_>) -> Result<T>) -> Result<T> {
        let usual: i64 = self.connection.pragma_query_value(None, "synchronous", |row| row.get(0))?;
        // NORMAL still syncs around a checkpoint, so the file cannot be damaged.
        self.connection.pragma_update(None, "synchronous", "NORMAL")?;
        let outcome = self.transact(Mode::Write, work);
        self.connection.pragma_update(None, "synchronous", usual)?;
        outcome
    }

    fn prepare(mut connection: Connection, file: StoreFile) -> Result<Self> {
        let path = &file.path;
        connection.busy_timeout(queue::LONGEST_WAIT)?;
        connection.set_prepared_statement_cache_capacity(64);
        let mut look = || format(&*connection.transaction()?);
        let found = look().map_err(|error| {
            if error.is::<rusqlite::Error>() {
                explain(path, error)
            } else {
                error.context(format!("cannot open {}", path.display()))
            }
        })?;
        // An older daemon would go on writing, and leave out what the new format needs.
        ensure!(
            found == 0 || found == FORMAT || !crate::lock::is_held(files::folder_of(path)),
            "an older verifier is running on {}, whose store this version must upgrade; stop or restart it first",
            files::folder_of(path).display()
        );
        let mut set_up = || {
            configure(&connection)?;
            if found < FORMAT {
                let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
                let format = migrate(&transaction)?;
                Transaction::new(Engine::Sqlite(&transaction)).finish_migration(format)?;
                transaction.commit()?;
            }
            Ok(())
        };
        set_up().map_err(|error| explain(path, error))?;
        Ok(Self { connection, file, refusal: None })
    }

    /// Writes the store as it is at one moment into the empty file `path`, and opens that.
    pub(super) fn copy_to(&self, path: &Path) -> Result<Self> {
        self.connection.execute("VACUUM INTO ?1", [path.to_str().context("the path is not UTF-8")?])?;
        Ok(Self { connection: Connection::open(path)?, file: StoreFile::unchecked(path), refusal: None })
    }

    pub(super) fn transact<T>(&mut self, mode: Mode, work: impl FnOnce(&Transaction<'_>) -> Result<T>) -> Result<T> {
        let run = || {
            let transaction = match mode {
                Mode::Read => self.connection.transaction_with_behavior(TransactionBehavior::Deferred)?,
                // No other connection can have such a store open.
                _ if self.file.identity.is_none() => {
                    self.connection.transaction_with_behavior(TransactionBehavior::Immediate)?
                }
                _ => Queue::of(&self.file.path).begin(&self.connection)?,
            };
            let value = work(&Transaction::new(Engine::Sqlite(&transaction)));
            // SQLite would go on with a file that no command can see any more.
            self.file.check()?;
            let value = value?;
            if matches!(mode, Mode::Read | Mode::DryRun) { transaction.rollback() } else { transaction.commit() }?;
            Ok(value)
        };
        run().map_err(|error| explain(&self.file.path, error))
    }
}

fn configure(connection: &Connection) -> rusqlite::Result<()> {
    let settings = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON;
                    PRAGMA secure_delete = FAST; PRAGMA journal_size_limit = 8388608; PRAGMA temp_store = MEMORY";
    // When two processes make the store at once, SQLite refuses one the switch to WAL without waiting.
    for _ in 0..100 {
        match connection.execute_batch(settings) {
            Err(error) if error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy) => {
                std::thread::sleep(Duration::from_millis(20));
            }
            outcome => return outcome,
        }
    }
    connection.execute_batch(settings)
}

fn format(connection: &Connection) -> Result<i64> {
    let number = |sql: &str| connection.query_row(sql, [], |row| row.get::<_, i32>(0));
    let is_new = number("SELECT count(*) FROM sqlite_schema")? == 0;
    ensure!(
        is_new || number("PRAGMA application_id")? == APPLICATION_ID,
        "it is another program's; pass another --dir"
    );
    let format = number("PRAGMA user_version")?.into();
    Ok(StoreError::unless_known(format).map(|()| format)?)
}

/// Returns the format that it had.
fn migrate(connection: &Connection) -> Result<i64> {
    let format = format(connection)?;
    MIGRATIONS[format as usize..].iter().try_for_each(|step| connection.execute_batch(step))?;
    connection.pragma_update(None, "application_id", APPLICATION_ID)?;
    connection.pragma_update(None, "user_version", FORMAT)?;
    Ok(format)
}

/// Adds the place and the remedy to an error of SQLite's.
fn explain(path: &Path, error: anyhow::Error) -> anyhow::Error {
    let Some(failure) = error.downcast_ref::<rusqlite::Error>() else { return error };
    let remedy = match failure.sqlite_error_code() {
        Some(ErrorCode::DiskFull | ErrorCode::SystemIoFailure) => "free some space on its disk, and check the disk",
        Some(ErrorCode::ReadOnly | ErrorCode::CannotOpen | ErrorCode::PermissionDenied) => {
            "run as the user who owns its folder, on a writable disk"
        }
        Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked) => "another program holds it; try again",
        _ => "it is damaged; restore it from a backup",
    };
    StoreError::Failed(format!("the store {}: {failure}; {remedy}", path.display())).into()
}

impl Transaction<'_> {
    /// Reads every page of a file, and fails if any is damaged. A database server looks after its own.
    pub(crate) fn check_integrity(&self) -> Result<()> {
        let Engine::Sqlite(connection) = self.engine else { return Ok(()) };
        let finding: String = connection.query_row("PRAGMA integrity_check(1)", [], |row| row.get(0))?;
        ensure!(finding == "ok", "the store is damaged ({finding}); restore it from a backup");
        Ok(())
    }
}
