//! The store in the schema `avow` of a PostgreSQL database.

mod cell;
mod link;
mod session;
mod url;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use avow_host::duration;

pub(super) use self::cell::{Cell, value_in};
use self::link::Link;
pub(super) use self::session::Session;
pub(crate) use self::url::{Database, DatabaseUrl};
use super::transaction::Engine;
use super::{CLOCK_SLACK, FORMAT, Fault, Mode, Transaction};
use crate::time::Time;

/// Each step, with the format that it leads to.
const MIGRATIONS: &[(i64, &str)] = &[(3, include_str!("format-3.sql"))];
/// Longer than a writer waits for its turn.
const PATIENCE: Duration = Duration::from_secs(60);
const OLDEST_SERVER: i64 = 14;

/// Whoever makes or migrates the store holds this lock. Its number spells "Avow".
const BEGIN_MIGRATION: &str = "BEGIN; SELECT pg_advisory_xact_lock(1098280823)";
const BEGIN_READING: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY";
/// Waiters get this lock in their order, and readers pass it.
const BEGIN_WRITING: &str = "BEGIN; LOCK counters IN EXCLUSIVE MODE";

pub(super) struct Postgres {
    pub(super) database: Arc<Database>,
    patience: Duration,
    link: Option<Link>,
}

impl Postgres {
    pub(super) fn new(database: Arc<Database>) -> Self {
        Self { database, patience: PATIENCE, link: None }
    }

    pub(super) fn set_patience(&mut self, patience: Duration) {
        self.patience = patience;
        self.link.iter_mut().for_each(|link| link.patience = patience);
    }

    fn link(&mut self) -> Result<&Link> {
        let open = self.link.take().filter(Link::is_open);
        Ok(self.link.insert(open.map_or_else(|| Link::open(&self.database, self.patience), Ok)?))
    }

    pub(super) fn has_store(&mut self) -> Result<bool> {
        Ok(format(self.link()?)? > 0)
    }

    /// Any number of processes may do this at once.
    pub(super) fn migrate(&mut self) -> Result<()> {
        let database = self.database.clone();
        let link = self.link()?;
        let known = |format: i64| Fault::unless_known(format).map(|()| format).map_err(|fault| database.fault(fault));
        if known(format(link)?)? == FORMAT {
            return Ok(());
        }
        check_server(link, &database)?;
        link.batch(BEGIN_MIGRATION)?;
        let found = known(format(link)?)?;
        // An administrator may have made the schema for a user who cannot.
        if link.batch("SELECT count(*) FROM pg_namespace WHERE nspname = 'avow'")? == [0] {
            link.batch("CREATE SCHEMA avow")?;
        }
        for (next, step) in MIGRATIONS.iter().filter(|(next, _)| *next > found) {
            link.batch(&format!("{step}; UPDATE counters SET format = {next}"))?;
        }
        let session = Session::new(link, &[]);
        if found == 0 {
            Transaction::new(Engine::Postgres(&session)).make_secrets()?;
        }
        session.commit()
    }

    pub(super) fn transact<T>(&mut self, mode: Mode, work: impl FnOnce(&Transaction<'_>) -> Result<T>) -> Result<T> {
        if mode == Mode::Aside {
            return work(&Transaction::new(Engine::Postgres(&Session::new(self.link()?, &[]))));
        }
        let database = self.database.clone();
        let link = self.link()?;
        let outcome = begin(link, &database, mode).and_then(|counters| {
            let session = Session::new(link, &counters);
            let value = work(&Transaction::new(Engine::Postgres(&session)))?;
            if mode == Mode::Write { session.commit().map(|()| value) } else { Ok(value) }
        });
        if mode != Mode::Write || outcome.is_err() {
            link.roll_back();
        }
        outcome
    }
}

/// 0 if there is no store.
fn format(link: &Link) -> Result<i64> {
    let is_there = link.batch("SELECT count(*) FROM pg_tables WHERE schemaname = 'avow' AND tablename = 'counters'")?;
    Ok(if is_there == [0] { 0 } else { link.batch("SELECT format FROM avow.counters")?.pop().unwrap_or(-1) })
}

fn check_server(link: &Link, database: &Database) -> Result<()> {
    let sql =
        "SELECT current_setting('server_version_num'), CAST(getdatabaseencoding() IN ('UTF8', 'SQL_ASCII') AS INT)";
    let [version, holds_any_text] = link.batch(sql)?[..] else { bail!(database.fault("it is not PostgreSQL")) };
    ensure!(
        version / 10_000 >= OLDEST_SERVER,
        database.fault(format!("Avow needs PostgreSQL {OLDEST_SERVER} or later"))
    );
    ensure!(holds_any_text == 1, database.fault("its encoding is not UTF8; make one with `createdb --encoding UTF8`"));
    Ok(())
}

/// Returns the counters. It fails if a newer version has migrated the store, or our clock is not the database's.
fn begin(link: &Link, database: &Database, mode: Mode) -> Result<Vec<i64>> {
    let (begin, sent) = (if mode == Mode::Read { BEGIN_READING } else { BEGIN_WRITING }, Time::on_this_machine());
    let mut numbers =
        link.batch(&format!("{begin}; SELECT device, event, release, revision, format, clock() FROM counters"))?;
    let (Some(clock), Some(format)) = (numbers.pop().map(Time), numbers.pop()) else { bail!(Fault::damage()) };
    Fault::unless_known(format).map_err(|fault| database.fault(fault))?;
    // A small difference is corrected. With a large one, nobody can tell which clock is right.
    let received = Time::on_this_machine();
    let skew = (sent - clock).max(clock - received);
    let remedy = "so no pass could be timed; synchronise both, as with NTP";
    let message = || format!("its clock and this machine's differ by {}, {remedy}", duration::brief(skew));
    ensure!(skew <= CLOCK_SLACK / 2, database.fault(message()));
    Time::follow(clock, [sent, received]);
    Ok(numbers)
}
