//! Finds a gateway's store: in its folder, or in a database.

use std::path::Path;

use anyhow::{Context, Result};
use avow_host::files;

use super::{Gateway, Setbacks, backup};
use crate::config::Config;
use crate::meter::Meter;
use crate::policy::Policy;
use crate::protocol::nonce::Nonces;
use crate::store::{self, DatabaseUrl, Store};
use crate::time::Time;

/// The database that was given, or else the one in the folder's settings.
pub(crate) fn database_of(dir: &Path, given: Option<&DatabaseUrl>) -> Result<Option<DatabaseUrl>> {
    Ok(given.cloned().or(Config::load(dir)?.database.map(|url| url.within(dir))))
}

/// A folder that we may not look into counts as having one, so that opening it reports the real fault.
pub(crate) fn has_file(dir: &Path) -> bool {
    dir.join(store::FILE).try_exists().unwrap_or(true)
}

impl Gateway {
    /// Opens the folder, and fills it if it is new. If its settings name a database, the store is there.
    pub fn open(dir: &Path) -> Result<Self> {
        Self::create(dir, None)
    }

    /// Like [`Self::open`], with the store in the PostgreSQL database at `url`, which any number of verifiers may share.
    pub fn connect(dir: &Path, url: &str) -> Result<Self> {
        Self::create(dir, Some(&url.parse().context("the database's URL")?))
    }

    pub(crate) fn create(dir: &Path, database: Option<&DatabaseUrl>) -> Result<Self> {
        let store = match database_of(dir, database)? {
            Some(url) => Store::connect(url.load()?)?,
            None => open_file(dir)?,
        };
        Self::new(dir, Config::load(dir)?, store)
    }

    /// Like [`Self::create`], but makes no store.
    pub(crate) fn find(dir: &Path, database: Option<&DatabaseUrl>) -> Result<Option<Self>> {
        let store = match database_of(dir, database)? {
            Some(url) => Store::connect_existing(url.load()?)?,
            None => has_file(dir).then(|| open_file(dir)).transpose()?,
        };
        store.map(|store| Self::new(dir, Config::load(dir)?, store)).transpose()
    }

    /// Stands in for one that is not there.
    pub(crate) fn blank(dir: &Path) -> Result<Self> {
        Self::new(dir, Config::load(dir)?, Store::in_memory()?)
    }

    pub(crate) fn new(dir: &Path, config: Config, mut store: Store) -> Result<Self> {
        let (nonces, setbacks) =
            (Nonces::new(&store.read(|view| view.nonce_secret())?), Setbacks::new(dir, store.is_shared()));
        let (meter, known) = (Meter::new()?.into(), Default::default());
        let mut gateway = Self { dir: dir.into(), config, store, nonces, meter, setbacks, known };
        gateway.retire_if_copied()?;
        let follows_file = !gateway.store.is_shared() && gateway.store.ensure_in_service().is_ok();
        if follows_file && let Some(text) = Policy::read(dir)? {
            gateway.adopt_policy(&text, Time::now)?;
        }
        gateway.follow_dates(Time::now)?;
        Ok(gateway)
    }

    /// Returns the means to open this gateway again, for other threads. That writes nothing.
    pub(crate) fn opener(&self) -> impl Fn() -> Result<Self> + Send + Sync + use<> {
        let (dir, config, open_store) = (self.dir.clone(), self.config.clone(), self.store.opener());
        let shared = (self.nonces.clone(), self.meter.clone(), self.setbacks.clone());
        move || {
            let ((nonces, meter, setbacks), known) = (shared.clone(), Default::default());
            Ok(Self { dir: dir.clone(), config: config.clone(), store: open_store()?, nonces, meter, setbacks, known })
        }
    }
}

pub(super) fn open_file(dir: &Path) -> Result<Store> {
    if !has_file(dir) {
        files::create_private_dir(dir)?;
        Config::create(dir, Config::TEMPLATE)?;
        Policy::create(dir, Policy::TEMPLATE)?;
    }
    let mut store = Store::open(dir)?;
    backup::finish_restoring(dir, &mut store).map(|()| store)
}
