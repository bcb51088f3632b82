//! Statements and rows, the same on both kinds of store. Parameters are written `?1`.

use std::cell::RefCell;

use anyhow::{Context, Result};
use rusqlite::types::ValueRef;

use super::StoreError;
use super::postgres::{self, PostgresTransaction, SqlValue};
use super::preloaded::Preloaded;
use super::tables::Table;
use super::value::{Loadable, Parameters, Storable};

/// One consistent view of the store.
pub(crate) struct Transaction<'a> {
    pub(super) engine: Engine<'a>,
    pub(super) preloaded: RefCell<Preloaded>,
}

#[derive(Clone, Copy)]
pub(super) enum Engine<'a> {
    Sqlite(&'a rusqlite::Connection),
    Postgres(&'a PostgresTransaction<'a>),
}

pub(super) enum Row<'a> {
    Sqlite(&'a rusqlite::Row<'a>),
    Postgres(&'a tokio_postgres::Row),
}

impl Row<'_> {
    pub(super) fn get_ref(&self, column: usize) -> Result<ValueRef<'_>> {
        match self {
            Self::Sqlite(row) => Ok(row.get_ref(column)?),
            Self::Postgres(row) => postgres::value_in(row, column),
        }
    }

    pub(super) fn get<T: Loadable>(&self, column: usize) -> Result<T> {
        T::load(self.get_ref(column)?).with_context(StoreError::damage)
    }

    /// Reads the JSON in a column.
    pub(super) fn document<T: serde::de::DeserializeOwned>(&self, column: usize) -> Result<T> {
        serde_json::from_str(self.get_ref(column)?.as_str()?).with_context(StoreError::damage)
    }
}

fn bound<'a>(parameters: Parameters<'a>) -> impl rusqlite::Params + 'a {
    rusqlite::params_from_iter(parameters.iter().map(|parameter| parameter.value()))
}

impl<'a> Transaction<'a> {
    pub(super) fn new(engine: Engine<'a>) -> Self {
        Self { engine, preloaded: RefCell::default() }
    }

    pub(crate) fn is_shared(&self) -> bool {
        matches!(self.engine, Engine::Postgres(_))
    }

    /// For statements on the tables that only several verifiers need.
    pub(super) fn postgres(&self) -> Result<&PostgresTransaction<'a>> {
        let Engine::Postgres(transaction) = self.engine else {
            anyhow::bail!("this needs PostgreSQL; pass --database")
        };
        Ok(transaction)
    }

    /// Returns how many rows changed.
    pub(super) fn execute(&self, sql: &str, parameters: Parameters<'_>) -> Result<usize> {
        match self.engine {
            Engine::Sqlite(connection) => Ok(connection.prepare_cached(sql)?.execute(bound(parameters))?),
            Engine::Postgres(transaction) => {
                self.preloaded.take();
                transaction.query(sql, &SqlValue::all(parameters)?, |_| Ok(()))
            }
        }
    }

    /// Adds a row, or replaces the one with its key. PostgreSQL gets such rows together, before the next statement.
    pub(super) fn put(&self, table: &'static Table, row: Parameters<'_>) -> Result<()> {
        match self.engine {
            Engine::Sqlite(_) => self.execute(table.sqlite_insert(), row).map(drop),
            Engine::Postgres(transaction) => transaction.put(table, SqlValue::all(row)?),
        }
    }

    /// Like [`Self::put`], with a new ID before the rest of the row. Returns that.
    pub(super) fn add(&self, table: &'static Table, rest: Parameters<'_>) -> Result<i64> {
        match self.engine {
            Engine::Sqlite(connection) => self
                .put(table, &[&[&ValueRef::Null as &dyn Storable], rest].concat())
                .map(|()| connection.last_insert_rowid()),
            Engine::Postgres(transaction) => {
                let id = transaction.next_id(table)?;
                self.put(table, &[&[&id as &dyn Storable], rest].concat()).map(|()| id)
            }
        }
    }

    /// `visit` must make no statement on this store, since the rows are still coming.
    pub(super) fn for_each(
        &self,
        sql: &str,
        parameters: Parameters<'_>,
        mut visit: impl FnMut(&Row<'_>) -> Result<()>,
    ) -> Result<()> {
        match self.engine {
            Engine::Sqlite(connection) => {
                let mut statement = connection.prepare_cached(sql)?;
                let mut rows = statement.query(bound(parameters))?;
                while let Some(row) = rows.next()? {
                    visit(&Row::Sqlite(row))?;
                }
                Ok(())
            }
            Engine::Postgres(transaction) => transaction.query(sql, &SqlValue::all(parameters)?, visit).map(drop),
        }
    }

    /// Like [`Self::for_each`], for each of `keys` in the place of `= ?1`. PostgreSQL is asked once for all.
    pub(super) fn for_each_among(
        &self,
        sql: &str,
        keys: &[impl Storable],
        rest: Parameters<'_>,
        mut visit: impl FnMut(&Row<'_>) -> Result<()>,
    ) -> Result<()> {
        match self.engine {
            Engine::Postgres(transaction) if !keys.is_empty() => {
                let parameters = [vec![SqlValue::array(keys)?], SqlValue::all(rest)?].concat();
                transaction.query(&sql.replace("= ?1", "= ANY(?1)"), &parameters, visit).map(drop)
            }
            _ => keys
                .iter()
                .try_for_each(|key| self.for_each(sql, &[&[key as &dyn Storable], rest].concat(), &mut visit)),
        }
    }

    pub(super) fn all<T>(
        &self,
        sql: &str,
        parameters: Parameters<'_>,
        read: impl Fn(&Row<'_>) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut values = Vec::new();
        self.for_each(sql, parameters, |row| read(row).map(|value| values.push(value)))?;
        Ok(values)
    }

    /// For a statement that gives one row at most.
    pub(super) fn first<T>(
        &self,
        sql: &str,
        parameters: Parameters<'_>,
        read: impl Fn(&Row<'_>) -> Result<T>,
    ) -> Result<Option<T>> {
        let mut value = None;
        self.for_each(sql, parameters, |row| read(row).map(|found| value = Some(found)))?;
        Ok(value)
    }

    /// The one value that a statement gives. None if it is null, or there is no row.
    pub(super) fn value<T: Loadable>(&self, sql: &str, parameters: Parameters<'_>) -> Result<Option<T>> {
        Ok(self.first(sql, parameters, |row| row.get(0))?.flatten())
    }
}
