//! The store, which the commands and the daemons share: SQLite in a folder, or PostgreSQL. All SQL is in this module.
//!
//! On both, writers take turns and a reader sees one moment. So the code above has one behaviour to reason about.

mod access;
mod audit;
mod cluster;
mod copy;
mod credentials;
mod devices;
mod events;
mod fleet;
mod identities;
mod joining;
mod keys;
mod listings;
mod maintenance;
mod passes;
mod postgres;
mod preloaded;
mod releases;
mod samples;
mod settings;
mod sinks;
mod spans;
mod sqlite;
mod staging;
mod states;
mod tables;
#[cfg(test)]
mod tests;
mod transaction;
mod unknown_callers;
mod value;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;

pub(crate) use self::audit::AuditFilter;
pub(crate) use self::cluster::{Lease, Member, MemberInfo, OwnedLeases, RelayedChallenge, SLOTS, SessionChange, Shard};
pub(crate) use self::credentials::RevokedCertificate;
pub(crate) use self::devices::Changes;
pub(crate) use self::fleet::DeviceRow;
pub(crate) use self::identities::Identity;
pub(crate) use self::joining::AuthorityCache;
pub(crate) use self::keys::EnrolledKey;
pub(crate) use self::postgres::Database;
use self::postgres::Postgres;
pub(crate) use self::samples::Sample;
pub(crate) use self::settings::Setting;
pub(crate) use self::sinks::{Cursor, MOST_UNDELIVERED, Withheld};
use self::sqlite::Sqlite;
pub(crate) use self::sqlite::{FILE, is_ours};
pub(crate) use self::staging::StagedImport;
pub(crate) use self::transaction::Transaction;
pub(crate) use self::unknown_callers::{MOST_UNKNOWN_CALLERS, UnknownCaller};

/// The same for both kinds of store.
const FORMAT: i64 = 4;

/// One connection to the store.
pub(crate) struct Store(Backend);

enum Backend {
    Sqlite(Sqlite),
    Postgres(Box<Postgres>),
}

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Read,
    Write,
    DryRun,
    Autocommit,
}

/// Makes further connections to a store.
pub(crate) type Opener = Arc<dyn Fn() -> Result<Store> + Send + Sync>;

impl Store {
    /// Opens the store in `dir`, and makes it if it is not there.
    pub(crate) fn open(dir: &Path) -> Result<Self> {
        Sqlite::open(dir).map(Backend::Sqlite).map(Self)
    }

    /// Like [`Self::open`], for a store that need not outlast the process.
    pub(crate) fn scratch(dir: &Path) -> Result<Self> {
        Sqlite::open(dir)?.without_syncing().map(Backend::Sqlite).map(Self)
    }

    pub(crate) fn in_memory() -> Result<Self> {
        Sqlite::in_memory().map(Backend::Sqlite).map(Self)
    }

    /// Opens the store in a database, and makes it if it is not there.
    pub(crate) fn connect(database: Database) -> Result<Self> {
        let mut postgres = Postgres::new(database.into());
        postgres.migrate().map(|()| Self(Backend::Postgres(postgres.into())))
    }

    /// Like [`Self::connect`], but leaves a database with no store as it is.
    pub(crate) fn connect_existing(database: Database) -> Result<Option<Self>> {
        let mut postgres = Postgres::new(database.into());
        let is_there = postgres.has_store()?;
        is_there.then(|| postgres.migrate().map(|()| Self(Backend::Postgres(postgres.into())))).transpose()
    }

    /// A connection to a database is made at its first use, and again whenever it has been lost.
    pub(crate) fn opener(&self) -> Opener {
        match &self.0 {
            Backend::Sqlite(sqlite) => {
                let file = sqlite.file.clone();
                Arc::new(move || Sqlite::reopen(&file).map(Backend::Sqlite).map(Self))
            }
            Backend::Postgres(postgres) => {
                let database = postgres.database.clone();
                Arc::new(move || Ok(Self(Backend::Postgres(Postgres::new(database.clone()).into()))))
            }
        }
    }

    pub(crate) fn another(&self) -> Result<Self> {
        self.opener()()
    }

    /// Sets how long it waits for a database that does not answer.
    pub(crate) fn with_timeout(mut self, timeout: Duration) -> Self {
        if let Backend::Postgres(postgres) = &mut self.0 {
            postgres.set_timeout(timeout);
        }
        self
    }

    /// Lets this connection to a file only read, and gives `refusal` for anything else. None lifts that.
    pub(crate) fn set_read_only(&mut self, refusal: Option<String>) {
        if let Backend::Sqlite(sqlite) = &mut self.0 {
            sqlite.refusal = refusal;
        }
    }

    /// Makes this connection, and those opened from it, fail once a backup is copied over the store's file.
    pub(crate) fn watch_for_overwrite(&mut self) -> Result<()> {
        match &mut self.0 {
            Backend::Sqlite(sqlite) => sqlite.file.watch_for_overwrite(),
            Backend::Postgres(_) => Ok(()),
        }
    }

    pub(crate) fn ensure_in_service(&self) -> Result<()> {
        match &self.0 {
            Backend::Sqlite(Sqlite { refusal: Some(refusal), .. }) => Err(StoreError::Failed(refusal.clone()).into()),
            _ => Ok(()),
        }
    }

    pub(crate) fn database(&self) -> Option<&Database> {
        if let Backend::Postgres(postgres) = &self.0 { Some(&postgres.database) } else { None }
    }

    /// Whether several verifiers may be writing to it.
    pub(crate) fn is_shared(&self) -> bool {
        self.database().is_some()
    }

    pub(crate) fn read<T>(&mut self, work: impl FnOnce(&Transaction<'_>) -> Result<T>) -> Result<T> {
        self.transact(Mode::Read, work)
    }

    /// All of `work` is on disk when this returns, or none of it is.
    pub(crate) fn write<T>(&mut self, work: impl FnOnce(&Transaction<'_>) -> Result<T>) -> Result<T> {
        self.transact(Mode::Write, work)
    }

    /// Like [`Self::write`], but does not wait for a file's disk. A power cut may take all of it back, until the next write.
    pub(crate) fn write_without_syncing<T>(&mut self, work: impl FnOnce(&Transaction<'_>) -> Result<T>) -> Result<T> {
        self.ensure_in_service()?;
        match &mut self.0 {
            Backend::Sqlite(sqlite) => sqlite.write_without_syncing(work),
            Backend::Postgres(postgres) => postgres.transact(Mode::Write, work),
        }
    }

    /// Like [`Self::write`], but takes it all back.
    pub(crate) fn dry_run<T>(&mut self, work: impl FnOnce(&Transaction<'_>) -> Result<T>) -> Result<T> {
        self.transact(Mode::DryRun, work)
    }

    /// For statements that each stand alone and touch no state. On PostgreSQL they wait for no writer, and a process
    /// that is paused between two of them holds no lock.
    pub(crate) fn autocommit<T>(&mut self, work: impl FnOnce(&Transaction<'_>) -> Result<T>) -> Result<T> {
        self.transact(Mode::Autocommit, work)
    }

    fn transact<T>(&mut self, mode: Mode, work: impl FnOnce(&Transaction<'_>) -> Result<T>) -> Result<T> {
        if mode != Mode::Read {
            self.ensure_in_service()?;
        }
        match &mut self.0 {
            Backend::Sqlite(sqlite) => sqlite.transact(mode, work),
            Backend::Postgres(postgres) => postgres.transact(mode, work),
        }
    }
}

/// A failure of the store, with its remedy.
#[derive(Debug, thiserror::Error)]
pub(crate) enum StoreError {
    #[error("{0}")]
    Failed(String),
    /// What is there now is not the store that was opened, so this process knows of no later revocation.
    #[error(
        "the store {0} has been replaced or moved while it was open; start again, to use the one that is there now"
    )]
    Replaced(String),
    #[error(
        "the store {0} has been overwritten while it was open, which damages it; put the backup in its place with `restore`"
    )]
    Overwritten(String),
}

impl StoreError {
    fn damage() -> Self {
        Self::Failed("the store is damaged; restore it from a backup".into())
    }

    fn unless_known(format: i64) -> Result<(), Self> {
        let message = || format!("it has format {format}, and this version of Avow reads up to {FORMAT}; upgrade Avow");
        (0..=FORMAT).contains(&format).then_some(()).ok_or_else(|| Self::Failed(message()))
    }
}

/// Whether an error is the store's, rather than one of what was to be stored.
pub(crate) fn is_store_error(error: &anyhow::Error) -> bool {
    error.is::<rusqlite::Error>() || error.is::<StoreError>()
}

pub(crate) fn is_replaced(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(StoreError::Replaced(_) | StoreError::Overwritten(_)))
}
