//! The store in one file.

mod file;
mod queue;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use avow_host::files;
use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OpenFlags, TransactionBehavior};

use self::file::{StoreFile, journal_of};
use self::queue::Queue;
use super::transaction::Engine;
use super::{FORMAT, Mode, StoreError, Transaction};

pub(crate) const FILE: &str = "store.db";
/// Marks the file as ours: "Avow".
const APPLICATION_ID: i32 = 0x4176_6f77;
const SMALLEST_PAGE: u64 = 512;
/// The step at each index leads from that format to the next.
const MIGRATIONS: [&str; FORMAT as usize] = [
    include_str!("format-1.sql"),
    include_str!("format-2.sql"),
    include_str!("format-3.sql"),
    include_str!("format-4.sql"),
];

pub(super) struct Sqlite {
    connection: Connection,
    /// It comes after the connection, which must be closed first.
    pub(super) file: StoreFile,
    /// Why it takes no changes, if so.
    pub(super) refusal: Option<String>,
}

impl Drop for Sqlite {
    /// The last connection to close would play the journal into a backup that has been copied over the file.
    fn drop(&mut self) {
        if self.file.is_overwritten() {
            let _closing_anyway = self.connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true);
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
        let journal = journal_of(&path);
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
        ensure!(!is_emptied, "{} is empty or cut short; put a backup in its place with `restore`", path.display());
        Self::reopen(&StoreFile::checked(&path)?)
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
                _ if self.file.is_shared() => Queue::of(&self.file.path).begin(&self.connection)?,
                _ => self.connection.transaction_with_behavior(TransactionBehavior::Immediate)?,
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
