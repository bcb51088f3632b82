//! Finds a gateway's store: in its folder, or in a database.

use std::path::Path;

use anyhow::{Context, Result, bail};
use avow_appraisal::nonce::NonceKey;
use avow_host::files;

use super::cache::AppraisalCache;
use super::{FaultMarkers, Gateway, SharedResultKeys, restore};
use crate::clock::Clock;
use crate::config::{Config, DatabaseUrl, policy_file};
use crate::metrics::Metrics;
use crate::store::{Database, Store};
use crate::{lock, store};

/// It names the database of the verifier that ran on the folder last, if that had one.
const DATABASE_NOTE: &str = "database.used";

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
        Self::create_with_clock(dir, database, Clock::system())
    }

    pub(crate) fn create_with_clock(dir: &Path, database: Option<&DatabaseUrl>, clock: Clock) -> Result<Self> {
        let store = match database_of(dir, database)? {
            Some(url) => Store::connect(Database::load(&url, &clock)?)?,
            None => open_file_in_service(dir)?,
        };
        Self::new(dir, Config::load(dir)?, store, clock)
    }

    /// Like [`Self::create`], but makes no store.
    pub(crate) fn find(dir: &Path, database: Option<&DatabaseUrl>) -> Result<Option<Self>> {
        let clock = Clock::system();
        let store = match database_of(dir, database)? {
            Some(url) => Store::connect_existing(Database::load(&url, &clock)?)?,
            None if has_file(dir) => Some(open_file_in_service(dir)?),
            None => refusal_for_database(dir).map(|_| None)?,
        };
        store.map(|store| Self::new(dir, Config::load(dir)?, store, clock)).transpose()
    }

    /// An empty gateway in memory, so that a command can read a folder that has no store.
    pub(crate) fn blank(dir: &Path) -> Result<Self> {
        Self::new(dir, Config::load(dir)?, Store::in_memory()?, Clock::system())
    }

    /// It writes nothing, since the command may only read.
    pub(crate) fn new(dir: &Path, config: Config, mut store: Store, clock: Clock) -> Result<Self> {
        let mut gateway = Self {
            dir: dir.into(),
            config,
            clock,
            nonce_key: NonceKey::new(&store.read(|view| view.nonce_secret())?),
            result_keys: store.read(SharedResultKeys::load)?,
            metrics: Metrics::new()?.into(),
            fault_markers: FaultMarkers::new(dir, store.is_shared()),
            cache: AppraisalCache::default(),
            reads_policy_file: !store.is_shared(),
            actor: None,
            store,
        };
        gateway.set_read_only_if_copied()?;
        if gateway.reads_policy_file && gateway.ensure_in_service().is_ok() {
            policy_file::read(dir)?;
        }
        Ok(gateway)
    }

    /// Returns the means to open this gateway again, for a daemon's other threads.
    pub(crate) fn opener(&self) -> impl Fn() -> Result<Self> + Send + Sync + use<> {
        let (dir, config, clock) = (self.dir.clone(), self.config.clone(), self.clock.clone());
        let (nonce_key, metrics) = (self.nonce_key.clone(), self.metrics.clone());
        let (fault_markers, open_store) = (self.fault_markers.clone(), self.store.opener());
        let result_keys = self.result_keys.clone();
        move || {
            Ok(Self {
                dir: dir.clone(),
                config: config.clone(),
                store: open_store()?,
                clock: clock.clone(),
                nonce_key: nonce_key.clone(),
                result_keys: result_keys.clone(),
                metrics: metrics.clone(),
                fault_markers: fault_markers.clone(),
                cache: AppraisalCache::default(),
                reads_policy_file: false,
                actor: None,
            })
        }
    }

    /// Notes in the folder which store its verifier uses, so that no command changes another one by mistake.
    /// Call it with the folder's lock.
    pub(crate) fn note_store_in_use(&mut self) -> Result<()> {
        self.store.watch_for_overwrite()?;
        if let Some(database) = self.database() {
            return files::replace(&self.dir.join(DATABASE_NOTE), database.url.to_string().as_bytes(), files::PRIVATE);
        }
        if remove_database_note(&self.dir)? {
            tracing::warn!(
                "the last verifier on this folder used a database; store.db has nothing that was changed there"
            );
            self.store.set_read_only(None);
            self.set_read_only_if_copied()?;
        }
        Ok(())
    }
}

/// Returns whether there was one.
pub(super) fn remove_database_note(dir: &Path) -> Result<bool> {
    let path = dir.join(DATABASE_NOTE);
    if !path.exists() {
        return Ok(false);
    }
    std::fs::remove_file(&path).with_context(|| format!("cannot remove {}", path.display()))?;
    Ok(true)
}

/// Why the folder's own store takes no changes, if its verifier uses a database. While that runs, this is an error.
fn refusal_for_database(dir: &Path) -> Result<Option<String>> {
    let Ok(url) = std::fs::read_to_string(dir.join(DATABASE_NOTE)) else { return Ok(None) };
    let refusal = format!(
        "the verifier on {} uses the database {url}, and not the folder's own store; name that with --database, in \
         AVOW_DATABASE or in verifier.toml",
        dir.display()
    );
    if lock::is_held(dir) {
        bail!(refusal);
    }
    Ok(Some(format!("{refusal}, or go back to the folder's store with `copy-store --undo`")))
}

fn open_file_in_service(dir: &Path) -> Result<Store> {
    let mut refusal = refusal_for_database(dir)?;
    // With no old store in the folder, the command says that it starts a new one, and nothing can be mixed up.
    if !has_file(dir) {
        remove_database_note(dir)?;
        refusal = None;
    }
    let mut store = open_file(dir)?;
    store.set_read_only(refusal);
    Ok(store)
}

pub(super) fn open_file(dir: &Path) -> Result<Store> {
    if !has_file(dir) {
        files::create_private_dir(dir)?;
        Config::create(dir, Config::TEMPLATE)?;
        policy_file::create(dir, policy_file::TEMPLATE)?;
    }
    let mut store = Store::open(dir)?;
    restore::finish_copied_backup(dir, &mut store).map(|()| store)
}
