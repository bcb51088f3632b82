//! The store in one file.

#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use avow_host::files;
use rusqlite::{Connection, ErrorCode, TransactionBehavior};

use super::transaction::Engine;
use super::{FORMAT, Fault, Mode, Transaction};

pub(crate) const FILE: &str = "store.db";
/// Marks the file as ours: "Avow".
const APPLICATION_ID: i32 = 0x4176_6f77;
const SMALLEST_PAGE: u64 = 512;
/// The step at each index leads from that format to the next.
const MIGRATIONS: [&str; FORMAT as usize] =
    [include_str!("format-1.sql"), include_str!("format-2.sql"), include_str!("format-3.sql")];

pub(super) struct Sqlite {
    connection: Connection,
    path: PathBuf,
    /// Why it takes no changes, if so.
    pub(super) refusal: Option<String>,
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
        let connection = Connection::open(&path).map_err(|error| explain(&path, error.into()))?;
        Self::prepare(connection, path)
    }

    pub(super) fn in_memory() -> Result<Self> {
        Self::prepare(Connection::open_in_memory()?, "memory".into())
    }

    /// Makes a store in the empty file `path`. It has no journal, so it is whole only once its one change is over.
    pub(super) fn blank(path: &Path) -> Result<Self> {
        let connection = Connection::open(path)?;
        connection.pragma_update(None, "journal_mode", "OFF")?;
        migrate(&connection)?;
        Ok(Self { connection, path: path.into(), refusal: None })
    }

    pub(super) fn without_syncing(self) -> Result<Self> {
        self.connection.pragma_update(None, "synchronous", "OFF")?;
        Ok(self)
    }

    pub(super) fn dir(&self) -> &Path {
        files::folder_of(&self.path)
    }

    fn prepare(mut connection: Connection, path: PathBuf) -> Result<Self> {
        connection.busy_timeout(Duration::from_secs(30))?;
        connection.set_prepared_statement_cache_capacity(64);
        let mut look = || format(&*connection.transaction()?);
        let found = look().map_err(|error| match error.is::<rusqlite::Error>() {
            true => explain(&path, error),
            false => error.context(format!("cannot open {}", path.display())),
        })?;
        let mut set_up = || {
            configure(&connection)?;
            if found < FORMAT {
                let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
                if migrate(&transaction)? == 0 {
                    Transaction::new(Engine::Sqlite(&transaction)).make_secrets()?;
                }
                transaction.commit()?;
            }
            Ok(())
        };
        set_up().map_err(|error| explain(&path, error))?;
        Ok(Self { connection, path, refusal: None })
    }

    /// Writes the store as it is at one moment into the empty file `path`, and opens that.
    pub(super) fn copy_to(&self, path: &Path) -> Result<Self> {
        self.connection.execute("VACUUM INTO ?1", [path.to_str().context("the path is not UTF-8")?])?;
        Ok(Self { connection: Connection::open(path)?, path: path.into(), refusal: None })
    }

    pub(super) fn transact<T>(&mut self, mode: Mode, work: impl FnOnce(&Transaction<'_>) -> Result<T>) -> Result<T> {
        let behavior = if mode == Mode::Read { TransactionBehavior::Deferred } else { TransactionBehavior::Immediate };
        let run = || {
            let transaction = self.connection.transaction_with_behavior(behavior)?;
            let value = work(&Transaction::new(Engine::Sqlite(&transaction)))?;
            if matches!(mode, Mode::Read | Mode::Rehearse) { transaction.rollback() } else { transaction.commit() }?;
            Ok(value)
        };
        run().map_err(|error| explain(&self.path, error))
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
    Ok(Fault::unless_known(format).map(|()| format)?)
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
    Fault(format!("the store {}: {failure}; {remedy}", path.display())).into()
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
