//! One transaction: its IDs, and the rows that it has not sent yet.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;

use anyhow::{Context, Result};

use super::SqlValue;
use super::connection::Connection;
use crate::store::tables::{self, Table};
use crate::store::transaction::Row;

const MOST_BUFFERED: usize = 4096;

pub(in crate::store) struct PostgresTransaction<'a> {
    connection: &'a Connection,
    /// Whether each statement is a transaction of its own.
    is_autocommit: bool,
    /// In the order of `Counter`. Statements that stand alone have none.
    counters: Vec<Cell<i64>>,
    buffer: RefCell<Buffer>,
}

#[derive(Default)]
struct Buffer {
    count: usize,
    tables: HashMap<&'static str, Rows>,
}

#[derive(Default)]
struct Rows {
    columns: Vec<Vec<SqlValue>>,
    /// One statement cannot write a key twice, so a later row takes the place of an earlier one.
    places: HashMap<i64, usize>,
}

impl<'a> PostgresTransaction<'a> {
    pub(super) fn new(connection: &'a Connection, counters: &[i64]) -> Self {
        let counters = counters.iter().copied().map(Cell::new).collect();
        Self { connection, is_autocommit: false, counters, buffer: RefCell::default() }
    }

    pub(super) fn autocommit(connection: &'a Connection) -> Self {
        Self { is_autocommit: true, ..Self::new(connection, &[]) }
    }

    pub(in crate::store) fn counter(&self, table: &Table) -> Result<&Cell<i64>> {
        let counter = table.counter.and_then(|counter| self.counters.get(counter as usize));
        counter.with_context(|| format!("there is no counter for {}", table.name))
    }

    pub(in crate::store) fn next_id(&self, table: &Table) -> Result<i64> {
        let counter = self.counter(table)?;
        counter.set(counter.get() + 1);
        Ok(counter.get())
    }

    pub(in crate::store) fn put(&self, table: &'static Table, row: Vec<SqlValue>) -> Result<()> {
        let mut buffer = self.buffer.borrow_mut();
        let Rows { columns, places } = buffer.tables.entry(table.name).or_default();
        columns.resize(row.len(), Vec::new());
        let end = columns[0].len();
        let place = match table.key.map(|key| &row[key]) {
            Some(SqlValue::Integer(key)) => *places.entry(*key).or_insert(end),
            _ => end,
        };
        for (column, value) in columns.iter_mut().zip(row) {
            if place == end { column.push(value) } else { column[place] = value }
        }
        buffer.count += 1;
        let is_full = buffer.count >= MOST_BUFFERED;
        drop(buffer);
        if is_full { self.flush() } else { Ok(()) }
    }

    fn flush(&self) -> Result<()> {
        let mut buffer = self.buffer.take();
        for table in tables::ALL {
            if let Some(rows) = buffer.tables.remove(table.name) {
                let arrays: Vec<_> = rows.columns.into_iter().map(SqlValue::Array).collect();
                self.run(&table.postgres_insert(), &arrays, |_| Ok(()))?;
            }
        }
        Ok(())
    }

    /// Returns how many rows it has changed or given.
    pub(in crate::store) fn query(
        &self,
        sql: &str,
        parameters: &[SqlValue],
        visit: impl FnMut(&Row<'_>) -> Result<()>,
    ) -> Result<usize> {
        self.flush()?;
        self.run(sql, parameters, visit)
    }

    fn run(&self, sql: &str, parameters: &[SqlValue], visit: impl FnMut(&Row<'_>) -> Result<()>) -> Result<usize> {
        if self.is_autocommit {
            self.connection.query_alone(sql, parameters, visit)
        } else {
            self.connection.query(sql, parameters, visit)
        }
    }

    /// The counters are written even if they are the same. A commit with no write would not wait for a synchronous
    /// standby, and so could confirm a change that an interrupted writer has left on the primary alone.
    pub(super) fn commit(&self) -> Result<()> {
        self.flush()?;
        let counters: Vec<_> = self.counters.iter().map(Cell::get).collect();
        let count = match counters[..] {
            [device, event, release, revision] => {
                format!(
                    "UPDATE counters SET device = {device}, event = {event}, release = {release}, revision = {revision};"
                )
            }
            _ => String::new(),
        };
        self.connection.batch(&format!("{count} COMMIT")).map(drop)
    }
}
