//! The store in the schema `avow` of a PostgreSQL database.

mod connection;
mod connector;
mod database;
mod errors;
mod transaction;
mod value;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use avow_appraisal::time::Time;
use avow_host::duration;

use self::connection::{BEGIN, BEGIN_READING, Connection};
pub(crate) use self::database::Database;
pub(super) use self::transaction::PostgresTransaction;
pub(super) use self::value::{SqlValue, value_in};
use super::transaction::Engine;
use super::{FORMAT, Mode, StoreError, Transaction};
use crate::clock::machine_time;
use crate::state::CLOCK_SLACK;

/// Each step, with the format that it leads to.
const MIGRATIONS: &[(i64, &str)] = &[(3, include_str!("format-3.sql")), (4, include_str!("format-4.sql"))];
/// Longer than a writer waits for its turn.
const TIMEOUT: Duration = Duration::from_secs(60);
const OLDEST_SERVER: i64 = 14;

/// Whoever makes or migrates the store holds this lock. Its number spells "Avow".
const LOCK_FOR_MIGRATION: &str = "SELECT pg_advisory_xact_lock(1098280823)";
/// Waiters get this lock in their order, and readers pass it.
const LOCK_FOR_WRITING: &str = "LOCK counters IN EXCLUSIVE MODE";
const READ_COUNTERS: &str =
    "SELECT device, event, release, revision, format, clock(), CAST(pg_is_in_recovery() AS INT) FROM counters";

pub(super) struct Postgres {
    pub(super) database: Arc<Database>,
    timeout: Duration,
    connection: Option<Connection>,
}

impl Postgres {
    pub(super) fn new(database: Arc<Database>) -> Self {
        Self { database, timeout: TIMEOUT, connection: None }
    }

    pub(super) fn set_timeout(&mut self, timeout: Duration) {
        self.timeout = timeout;
        if let Some(connection) = &mut self.connection {
            connection.timeout = timeout;
        }
    }

    fn connection(&mut self) -> Result<&Connection> {
        let open = self.connection.take().filter(Connection::is_usable);
        Ok(self.connection.insert(open.map_or_else(|| Connection::open(&self.database, self.timeout), Ok)?))
    }

    pub(super) fn has_store(&mut self) -> Result<bool> {
        Ok(format(self.connection()?)? > 0)
    }

    /// Any number of processes may do this at once.
    pub(super) fn migrate(&mut self) -> Result<()> {
        let database = self.database.clone();
        let connection = self.connection()?;
        let known =
            |format: i64| StoreError::unless_known(format).map(|()| format).map_err(|fault| database.fault(fault));
        if known(format(connection)?)? == FORMAT {
            return Ok(());
        }
        check_server(connection, &database)?;
        connection.batch(&format!("{BEGIN}; {LOCK_FOR_MIGRATION}"))?;
        let found = known(format(connection)?)?;
        if found > 0 {
            // Writers of the older release take this lock before any other, so taking it last could deadlock.
            connection.batch(LOCK_FOR_WRITING)?;
        }
        // An administrator may have made the schema for a user who cannot.
        if connection.batch("SELECT count(*) FROM pg_namespace WHERE nspname = 'avow'")? == [0] {
            connection.batch("CREATE SCHEMA avow")?;
        }
        for (next, step) in MIGRATIONS.iter().filter(|(next, _)| *next > found) {
            connection.batch(&format!("{step}; UPDATE counters SET format = {next}"))?;
        }
        let transaction = PostgresTransaction::new(connection, &[]);
        Transaction::new(Engine::Postgres(&transaction)).finish_migration(found)?;
        transaction.commit()
    }

    pub(super) fn transact<T>(&mut self, mode: Mode, work: impl FnOnce(&Transaction<'_>) -> Result<T>) -> Result<T> {
        if mode == Mode::Autocommit {
            return work(&Transaction::new(Engine::Postgres(&PostgresTransaction::autocommit(self.connection()?))));
        }
        let database = self.database.clone();
        let connection = self.connection()?;
        let outcome = begin(connection, &database, mode).and_then(|counters| {
            let transaction = PostgresTransaction::new(connection, &counters);
            let value = work(&Transaction::new(Engine::Postgres(&transaction)))?;
            if mode == Mode::Write { transaction.commit().map(|()| value) } else { Ok(value) }
        });
        if mode != Mode::Write || outcome.is_err() {
            connection.roll_back();
        }
        outcome
    }
}

/// 0 if there is no store.
fn format(connection: &Connection) -> Result<i64> {
    let is_there =
        connection.batch("SELECT count(*) FROM pg_tables WHERE schemaname = 'avow' AND tablename = 'counters'")?;
    Ok(if is_there == [0] { 0 } else { connection.batch("SELECT format FROM avow.counters")?.pop().unwrap_or(-1) })
}

fn check_server(connection: &Connection, database: &Database) -> Result<()> {
    let sql =
        "SELECT current_setting('server_version_num'), CAST(getdatabaseencoding() IN ('UTF8', 'SQL_ASCII') AS INT)";
    let [version, holds_any_text] = connection.batch(sql)?[..] else { bail!(database.fault("it is not PostgreSQL")) };
    ensure!(
        version / 10_000 >= OLDEST_SERVER,
        database.fault(format!("Avow needs PostgreSQL {OLDEST_SERVER} or later"))
    );
    ensure!(holds_any_text == 1, database.fault("its encoding is not UTF8; make one with `createdb --encoding UTF8`"));
    Ok(())
}

/// Returns the counters. It fails if a newer version has migrated the store, or our clock is not the database's.
fn begin(connection: &Connection, database: &Database, mode: Mode) -> Result<Vec<i64>> {
    let sql = match mode {
        Mode::Read => format!("{BEGIN_READING}; {READ_COUNTERS}"),
        _ => format!("{BEGIN}; {LOCK_FOR_WRITING}; {READ_COUNTERS}"),
    };
    let sent = machine_time();
    let mut numbers = connection.batch(&sql)?;
    let (Some(is_standby), Some(clock), Some(format)) = (numbers.pop(), numbers.pop().map(Time), numbers.pop()) else {
        bail!(StoreError::damage())
    };
    // A pooler may have put another server behind the connection.
    ensure!(is_standby == 0, database.fault(errors::READ_ONLY));
    StoreError::unless_known(format).map_err(|fault| database.fault(fault))?;
    // A small difference is corrected. With a large one, nobody can tell which clock is right.
    let received = machine_time();
    let skew = (sent - clock).max(clock - received);
    let remedy = "so no pass could be timed; synchronise both, as with NTP";
    let message = || format!("its clock and this machine's differ by {}, {remedy}", duration::brief(skew));
    ensure!(skew <= CLOCK_SLACK / 2, database.fault(message()));
    database.clock.follow(clock, sent, received);
    Ok(numbers)
}
