//! The store: SQLite, shared by the commands and the daemon. All SQL is in this module.

mod access;
mod devices;
mod dossiers;
mod events;
mod fleet;
mod releases;
mod samples;
mod strangers;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use avow_host::files;
use rusqlite::types::{FromSql, ToSql};
use rusqlite::{Connection, ErrorCode, Params, Row, TransactionBehavior};

pub(crate) use self::devices::DeviceId;
pub(crate) use self::dossiers::{Dossier, Evidence, Pass, Precedent, Sighting};
pub(crate) use self::events::{Cursor, Retention};
pub(crate) use self::fleet::Entry;
pub(crate) use self::samples::Sample;
pub(crate) use self::strangers::{MOST_STRANGERS, Stranger};

pub(crate) const FILE: &str = "store.db";
/// Marks the file as ours: "Avow".
const APPLICATION_ID: i32 = 0x4176_6f77;
/// The step at each index leads from that format to the next.
const MIGRATIONS: &[&str] = &[include_str!("schema.sql"), include_str!("format-2.sql")];

pub(crate) struct Store {
    connection: Connection,
    path: PathBuf,
}

/// One consistent view of the store.
pub(crate) struct Transaction<'a>(rusqlite::Transaction<'a>);

impl Store {
    /// Opens the store in `dir`, and makes it if it is not there.
    pub(crate) fn open(dir: &Path) -> Result<Self> {
        let path = dir.join(FILE);
        // It holds secret keys. SQLite gives its journal the same mode.
        files::create(&path, &[], files::PRIVATE)?;
        let connection = Connection::open(&path).map_err(|error| explain(&path, error.into()))?;
        Self::prepare(connection, path)
    }

    /// Like [`Self::open`], for a store that need not outlast the process.
    pub(crate) fn scratch(dir: &Path) -> Result<Self> {
        let store = Self::open(dir)?;
        store.connection.pragma_update(None, "synchronous", "OFF")?;
        Ok(store)
    }

    pub(crate) fn in_memory() -> Result<Self> {
        Self::prepare(Connection::open_in_memory()?, "memory".into())
    }

    fn prepare(connection: Connection, path: PathBuf) -> Result<Self> {
        connection.busy_timeout(Duration::from_secs(30))?;
        connection.set_prepared_statement_cache_capacity(64);
        let mut store = Self { connection, path };
        let format =
            store.read(|view| view.format()).with_context(|| format!("cannot open {}", store.path.display()))?;
        store.configure().map_err(|error| explain(&store.path, error.into()))?;
        if format < MIGRATIONS.len() {
            store.write(|change| change.migrate())?;
        }
        Ok(store)
    }

    fn configure(&self) -> rusqlite::Result<()> {
        let settings = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON;
                        PRAGMA secure_delete = FAST; PRAGMA journal_size_limit = 8388608; PRAGMA temp_store = MEMORY";
        // When two processes make the store at once, SQLite refuses one the switch to WAL without waiting.
        for _ in 0..100 {
            match self.connection.execute_batch(settings) {
                Err(error) if error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy) => {
                    std::thread::sleep(Duration::from_millis(20));
                }
                outcome => return outcome,
            }
        }
        self.connection.execute_batch(settings)
    }

    pub(crate) fn read<T>(&mut self, work: impl FnOnce(&Transaction<'_>) -> Result<T>) -> Result<T> {
        self.transact(TransactionBehavior::Deferred, false, work)
    }

    /// All of `work` is on disk when this returns, or none of it is.
    pub(crate) fn write<T>(&mut self, work: impl FnOnce(&Transaction<'_>) -> Result<T>) -> Result<T> {
        self.transact(TransactionBehavior::Immediate, true, work)
    }

    /// Like [`Self::write`], but takes it all back.
    pub(crate) fn rehearse<T>(&mut self, work: impl FnOnce(&Transaction<'_>) -> Result<T>) -> Result<T> {
        self.transact(TransactionBehavior::Immediate, false, work)
    }

    /// Writes the store as it is at one moment into the empty file `path`, with one more setting.
    pub(crate) fn copy_to(&self, path: &Path, setting: (&str, &str)) -> Result<()> {
        self.connection.execute("VACUUM INTO ?1", [path.to_str().context("the path is not UTF-8")?])?;
        Connection::open(path)?.execute("INSERT OR REPLACE INTO settings VALUES (?1, ?2)", setting)?;
        Ok(())
    }

    fn transact<T>(
        &mut self,
        behavior: TransactionBehavior,
        is_kept: bool,
        work: impl FnOnce(&Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        let run = || {
            let transaction = Transaction(self.connection.transaction_with_behavior(behavior)?);
            let value = work(&transaction)?;
            if is_kept { transaction.0.commit() } else { transaction.0.rollback() }?;
            Ok(value)
        };
        run().map_err(|error| explain(&self.path, error))
    }
}

/// Whether these are the first bytes of a store.
pub(crate) fn is_ours(start: &[u8]) -> bool {
    start.starts_with(b"SQLite format 3") && start.get(68..72) == Some(&APPLICATION_ID.to_be_bytes())
}

/// A failure of the store, with its remedy.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Fault(String);

/// Whether an error is the store's, rather than one of what was to be stored.
pub(crate) fn is_own_fault(error: &anyhow::Error) -> bool {
    error.is::<rusqlite::Error>() || error.is::<Fault>()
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
    fn format(&self) -> Result<usize> {
        let number = |sql: &str| self.0.query_row(sql, [], |row| row.get::<_, i32>(0));
        let is_new = number("SELECT count(*) FROM sqlite_schema")? == 0;
        ensure!(
            is_new || number("PRAGMA application_id")? == APPLICATION_ID,
            "it is another program's; pass another --dir"
        );
        let (format, known) = (usize::try_from(number("PRAGMA user_version")?)?, MIGRATIONS.len());
        ensure!(format <= known, "it has format {format}, and this version of Avow reads up to {known}; upgrade Avow");
        Ok(format)
    }

    fn migrate(&self) -> Result<()> {
        let format = self.format()?;
        MIGRATIONS[format..].iter().try_for_each(|step| self.0.execute_batch(step))?;
        self.0.pragma_update(None, "application_id", APPLICATION_ID)?;
        self.0.pragma_update(None, "user_version", MIGRATIONS.len() as u32)?;
        if format == 0 {
            self.set("nonce_secret", Some(rand::random::<[u8; 32]>()))?;
            self.set("result_key", Some(avow_host::key::Key::generate(avow_proto::cose::Algorithm::Es256)?.as_str()))?;
        }
        Ok(())
    }

    /// Reads every page, and fails if any is damaged.
    pub(crate) fn check_integrity(&self) -> Result<()> {
        let finding: String = self.0.query_row("PRAGMA integrity_check(1)", [], |row| row.get(0))?;
        ensure!(finding == "ok", "the store is damaged ({finding}); restore it from a backup");
        Ok(())
    }

    pub(crate) fn setting<T: FromSql>(&self, name: &str) -> Result<Option<T>> {
        self.first("SELECT value FROM settings WHERE name = ?1", [name], |row| Ok(row.get(0)?))
    }

    pub(crate) fn set(&self, name: &str, value: Option<impl ToSql>) -> Result<()> {
        match value {
            Some(value) => self.execute("INSERT OR REPLACE INTO settings VALUES (?1, ?2)", (name, value)),
            None => self.execute("DELETE FROM settings WHERE name = ?1", [name]),
        }
        .map(drop)
    }

    /// Returns how many rows changed.
    fn execute(&self, sql: &str, parameters: impl Params) -> Result<usize> {
        Ok(self.0.prepare_cached(sql)?.execute(parameters)?)
    }

    fn for_each(
        &self,
        sql: &str,
        parameters: impl Params,
        mut visit: impl FnMut(&Row<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut statement = self.0.prepare_cached(sql)?;
        let mut rows = statement.query(parameters)?;
        while let Some(row) = rows.next()? {
            visit(row)?;
        }
        Ok(())
    }

    fn all<T>(&self, sql: &str, parameters: impl Params, read: impl Fn(&Row<'_>) -> Result<T>) -> Result<Vec<T>> {
        let mut values = Vec::new();
        self.for_each(sql, parameters, |row| read(row).map(|value| values.push(value)))?;
        Ok(values)
    }

    fn first<T>(
        &self,
        sql: &str,
        parameters: impl Params,
        read: impl FnOnce(&Row<'_>) -> Result<T>,
    ) -> Result<Option<T>> {
        self.0.prepare_cached(sql)?.query(parameters)?.next()?.map(read).transpose()
    }
}

/// Reads the JSON in a column.
fn document<T: serde::de::DeserializeOwned>(row: &Row<'_>, column: usize) -> Result<T> {
    serde_json::from_str(row.get_ref(column)?.as_str()?)
        .with_context(|| Fault("the store is damaged; restore it from a backup".into()))
}
