//! One transaction: its IDs, and the rows that it has not sent yet.

use std::cell::{Cell as Slot, RefCell};
use std::collections::HashMap;

use anyhow::{Context, Result};

use super::Cell;
use super::link::Link;
use crate::store::tables::{self, Table};
use crate::store::transaction::Row;

const MOST_HELD: usize = 4096;

pub(in crate::store) struct Session<'a> {
    link: &'a Link,
    /// As they were at the start, in the order of `Counter`. Statements that stand alone have none.
    counted: &'a [i64],
    counters: Vec<Slot<i64>>,
    held: RefCell<Held>,
}

#[derive(Default)]
struct Held {
    count: usize,
    tables: HashMap<&'static str, Rows>,
}

#[derive(Default)]
struct Rows {
    columns: Vec<Vec<Cell>>,
    /// One statement cannot write a key twice, so a later row takes the place of an earlier one.
    places: HashMap<i64, usize>,
}

impl<'a> Session<'a> {
    pub(super) fn new(link: &'a Link, counted: &'a [i64]) -> Self {
        Self { link, counted, counters: counted.iter().copied().map(Slot::new).collect(), held: RefCell::default() }
    }

    pub(in crate::store) fn counter(&self, table: &Table) -> Result<&Slot<i64>> {
        let counter = table.counter.and_then(|counter| self.counters.get(counter as usize));
        counter.with_context(|| format!("there is no counter for {}", table.name))
    }

    pub(in crate::store) fn next_id(&self, table: &Table) -> Result<i64> {
        let counter = self.counter(table)?;
        counter.set(counter.get() + 1);
        Ok(counter.get())
    }

    pub(in crate::store) fn put(&self, table: &'static Table, row: Vec<Cell>) -> Result<()> {
        let mut held = self.held.borrow_mut();
        let Rows { columns, places } = held.tables.entry(table.name).or_default();
        columns.resize(row.len(), Vec::new());
        let end = columns[0].len();
        let place = match table.key.map(|key| &row[key]) {
            Some(Cell::Integer(key)) => *places.entry(*key).or_insert(end),
            _ => end,
        };
        for (column, cell) in columns.iter_mut().zip(row) {
            if place == end { column.push(cell) } else { column[place] = cell }
        }
        held.count += 1;
        let is_full = held.count >= MOST_HELD;
        drop(held);
        if is_full { self.send_held() } else { Ok(()) }
    }

    fn send_held(&self) -> Result<()> {
        let mut held = self.held.take();
        for table in tables::ALL {
            if let Some(rows) = held.tables.remove(table.name) {
                let arrays: Vec<_> = rows.columns.into_iter().map(Cell::Array).collect();
                self.link.query(&table.postgres_insert(), &arrays, |_| Ok(()))?;
            }
        }
        Ok(())
    }

    /// Returns how many rows it has changed or given.
    pub(in crate::store) fn query(
        &self,
        sql: &str,
        parameters: &[Cell],
        visit: impl FnMut(&Row<'_>) -> Result<()>,
    ) -> Result<usize> {
        self.send_held()?;
        self.link.query(sql, parameters, visit)
    }

    pub(super) fn commit(&self) -> Result<()> {
        self.send_held()?;
        let counters: Vec<_> = self.counters.iter().map(Slot::get).collect();
        let count = match counters[..] {
            [device, event, release, revision] if counters != self.counted => {
                format!(
                    "UPDATE counters SET device = {device}, event = {event}, release = {release}, revision = {revision};"
                )
            }
            _ => String::new(),
        };
        self.link.batch(&format!("{count} COMMIT")).map(drop)
    }
}
