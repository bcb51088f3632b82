//! A place for a store of either kind.

use std::path::Path;
use std::sync::Arc;

use super::postgres::Postgres;

pub(crate) struct Home {
    dir: tempfile::TempDir,
    database: Option<(Arc<Postgres>, String)>,
}

impl Home {
    pub(crate) fn sqlite() -> Self {
        Self { dir: tempfile::tempdir().unwrap(), database: None }
    }

    pub(crate) fn postgres() -> Self {
        let server = Postgres::shared();
        Self { database: Some((server.clone(), server.new_database())), ..Self::sqlite() }
    }

    /// An empty one of the same kind.
    pub(crate) fn another(&self) -> Self {
        if self.database.is_some() { Self::postgres() } else { Self::sqlite() }
    }

    pub(crate) fn dir(&self) -> &Path {
        self.dir.path()
    }

    pub(crate) fn url(&self) -> Option<DatabaseUrl> {
        self.database.as_ref().map(|(_, url)| url.parse().unwrap())
    }

    pub(crate) fn try_store(&self) -> anyhow::Result<Store> {
        self.url()
            .map_or_else(|| Store::open(self.dir()), |url| Store::connect(Database::load(&url, &Clock::system())?))
    }

    pub(crate) fn store(&self) -> Store {
        self.try_store().unwrap()
    }

    pub(crate) fn gateway(&self) -> Gateway {
        Gateway::create(self.dir(), self.url().as_ref()).unwrap()
    }

    pub(crate) fn gateway_with(&self, clock: &Clock) -> Gateway {
        Gateway::create_with_clock(self.dir(), self.url().as_ref(), clock.clone()).unwrap()
    }

    /// Makes every statement on the table fail, until it has its name back.
    pub(crate) fn rename_table(&self, from: &str, to: &str) {
        if self.database.is_some() {
            self.sql(&format!("ALTER TABLE avow.{from} RENAME TO {to}"));
        } else {
            let connection = rusqlite::Connection::open(self.dir().join(crate::store::FILE)).unwrap();
            connection.execute_batch(&format!("ALTER TABLE {from} RENAME TO {to}")).unwrap();
        }
    }

    /// Runs a statement in its database.
    pub(crate) fn sql(&self, sql: &str) -> String {
        let (server, url) = self.database.as_ref().unwrap();
        server.sql(url, sql)
    }
}

/// Makes two tests of each function that takes a [`Home`].
macro_rules! on_both_stores {
    ($($test:ident),* $(,)?) => {
        mod on_sqlite {
            $(#[test]
            fn $test() {
                super::$test(&$crate::testing::Home::sqlite());
            })*
        }

        mod on_postgres {
            $(#[test]
            #[ignore = "needs postgresql"]
            fn $test() {
                super::$test(&$crate::testing::Home::postgres());
            })*
        }
    };
}
pub(crate) use on_both_stores;

use crate::clock::Clock;
use crate::config::DatabaseUrl;
use crate::fleet::Gateway;
use crate::store::{Database, Store};
