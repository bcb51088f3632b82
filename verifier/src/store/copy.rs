//! A whole store, from one place into another.

use std::path::Path;

use anyhow::{Result, ensure};

use super::sqlite::Sqlite;
use super::tables::{self, Table};
use super::transaction::Engine;
use super::value::Storable;
use super::{Backend, Store, Transaction};

impl Store {
    /// Writes the store as it is at one moment into the empty file `path`, and opens that.
    pub(crate) fn copy_to(&mut self, path: &Path) -> Result<Self> {
        if let Backend::Sqlite(sqlite) = &self.0 {
            let mut copy = Self(Backend::Sqlite(sqlite.copy_to(path)?));
            return copy.write(|copy| copy.discard_staged_import()).map(|()| copy);
        }
        let mut copy = Self(Backend::Sqlite(Sqlite::blank(path)?));
        copy.write(|target| self.read(|source| target.fill_from(source)))?;
        Ok(copy)
    }
}

impl Transaction<'_> {
    /// Whether nobody has put anything in, and no verifier runs on it.
    pub(crate) fn is_unused(&self) -> Result<bool> {
        // Adding these does not raise the revision.
        let sql = "SELECT 1 FROM access_tokens UNION SELECT 1 FROM invites UNION SELECT 1 FROM authorities";
        let is_empty = self.revision()? == 0 && self.value::<i64>(sql, &[])?.is_none();
        Ok(is_empty && self.members()?.iter().all(|member| member.has_lapsed))
    }

    /// Replaces all that an unused store holds, its keys too.
    pub(crate) fn fill_from(&self, source: &Transaction<'_>) -> Result<()> {
        tables::ALL
            .iter()
            .rev()
            .try_for_each(|table| self.execute(&format!("DELETE FROM {}", table.name), &[]).map(drop))?;
        for table in tables::ALL {
            let (width, mut rows) = (table.width(), 0);
            source.for_each(&table.select(), &[], |row| {
                let values = (0..width).map(|column| row.get_ref(column));
                let values = values.collect::<Result<Vec<_>>>()?;
                rows += 1;
                self.put(table, &values.iter().map(|value| value as &dyn Storable).collect::<Vec<_>>())
            })?;
            let arrived = self.value(&format!("SELECT count(*) FROM {}", table.name), &[])?;
            ensure!(arrived == Some::<i64>(rows), "not all rows of {} have arrived, so nothing was copied", table.name);
            // The IDs of what has been deleted stay used.
            if table.counter.is_some() {
                self.set_highest_id(table, source.highest_id(table)?)?;
            }
        }
        self.discard_staged_import()
    }

    /// An import that has not ended can never end in a copy.
    fn discard_staged_import(&self) -> Result<()> {
        while self.discard_staged_rows()? {}
        Ok(())
    }

    /// The highest ID that a row has had, even if that one is gone.
    pub(super) fn highest_id(&self, table: &Table) -> Result<i64> {
        match self.engine {
            Engine::Sqlite(_) => {
                Ok(self.value("SELECT seq FROM sqlite_sequence WHERE name = ?1", &[&table.name])?.unwrap_or(0))
            }
            Engine::Postgres(transaction) => Ok(transaction.counter(table)?.get()),
        }
    }

    pub(super) fn set_highest_id(&self, table: &Table, id: i64) -> Result<()> {
        if let Engine::Postgres(transaction) = self.engine {
            return transaction.counter(table).map(|counter| counter.set(id));
        }
        self.execute("DELETE FROM sqlite_sequence WHERE name = ?1", &[&table.name])?;
        self.execute("INSERT INTO sqlite_sequence VALUES (?1, ?2)", &[&table.name, &id]).map(drop)
    }
}
