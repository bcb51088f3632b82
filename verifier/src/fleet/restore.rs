//! Puts a backup in the place of a folder's store.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use avow_appraisal::time::Time;
use avow_host::files;
use serde::Serialize;
use serde_json::{Value, json};

use super::audit::signed;
use super::lost_changes::lost_restrictions;
use super::open::{has_file, remove_database_note};
use super::policy::supersede_policy_file;
use super::stale_alerts::latest_events;
use super::{Gateway, Mode};
use crate::clock::Clock;
use crate::config::{Config, policy_file};
use crate::lock;
use crate::model::{Action, Actor, AuditEntry};
use crate::store::{self, Setting, Store, Transaction};

/// The files that SQLite would play into any store of that name.
const JOURNALS: [&str; 2] = ["store.db-wal", "store.db-shm"];

#[derive(Serialize)]
pub(crate) struct Restored {
    /// None for a backup of release 0.1.0.
    pub(crate) backed_up_at: Option<Time>,
    /// Each way in which the backup trusts more than the store that it replaces, and any devices that it lacks.
    /// None if there was none to read.
    pub(crate) lost: Option<Vec<String>>,
    /// The folder that the former store and policy were moved to.
    pub(crate) replaced: Option<PathBuf>,
}

impl Gateway {
    /// No pass of the backup counts, since what the devices have shown since is lost.
    pub(crate) fn restore(dir: &Path, backup: &Path, actor: Actor, mode: Mode) -> Result<Restored> {
        let start = files::read_past(backup, 100)?;
        ensure!(store::is_ours(&start), "{} is no backup; name a file that `backup` has written", backup.display());
        files::create_private_dir(dir)?;
        // With the lock taken, a store of an older format would not open.
        let former = if has_file(dir) { Store::open(dir).ok() } else { None };
        let _lock = (mode == Mode::Commit).then(|| lock::take(dir)).transpose()?;
        let staging = tempfile::Builder::new().prefix(".restoring").tempdir_in(dir)?;
        let staged = staging.path().join(store::FILE);
        files::create_with(&staged, files::PRIVATE, |mut file| {
            Ok(std::io::copy(&mut File::open(backup)?, &mut file).map(drop)?)
        })?;
        let prepared = prepare(staging.path(), dir, former, actor);
        let (mut restored, settings) = prepared.map_err(|error| {
            let cause = format!("{error:#}").replace(&staged.display().to_string(), "in it");
            let cause = cause.replace("restore it from a backup", "try an earlier backup");
            anyhow::anyhow!("cannot restore {}, so nothing was changed: {cause}", backup.display())
        })?;
        if mode == Mode::DryRun {
            return Ok(restored);
        }
        restored.replaced = set_aside(dir)?;
        std::fs::rename(&staged, dir.join(store::FILE)).context("cannot move the backup into place")?;
        File::open(dir)?.sync_all()?;
        remove_database_note(dir)?;
        Config::create(dir, &settings)?;
        // The folder's policy.toml may have a mistake, which no gateway opens beside.
        let mut gateway = Self::new(staging.path(), Config::default(), Store::open(dir)?, Clock::system())?;
        gateway.dir = dir.into();
        gateway.rewrite_policy_file()?;
        super::FaultMarkers::new(dir, false).clear_all();
        Ok(restored)
    }
}

/// Readies the copy in `staging` to take the place of the store in `dir`. Returns the backup's settings, too.
///
/// It closes `former`, which folds its journal into the file. So a crash later on leaves that store whole.
fn prepare(staging: &Path, dir: &Path, mut former: Option<Store>, actor: Actor) -> Result<(Restored, String)> {
    let mut store = Store::open(staging)?;
    let BackupExtras { backed_up_at, settings, policy } = store.write(|store| {
        store.check_integrity()?;
        store.unset(Setting::CopiedTo)?;
        take_extras(store)?.context(
            "it is a copy of store.db, which may lack the latest changes; name a file that `backup` has written",
        )
    })?;
    let mut backup = Gateway::new(staging, Config::default(), store, Clock::system())?;
    let lost = former
        .as_mut()
        .and_then(|former| former.read(|now| backup.read(|then| lost_restrictions(now, then, backed_up_at))).ok());
    let told = former.as_mut().and_then(|former| former.read(latest_events).ok()).unwrap_or_default();
    backup.change_as(actor, Mode::Commit, |tx| {
        if let Some(policy) = &policy {
            tx.replace_policy(policy, dir)?;
            tx.reappraise_model(None)?;
        }
        supersede_policy_file(tx.store, dir)?;
        tx.correct_receivers(&told)?;
        tx.end_passes()?;
        let after = json!({"backed_up_at": backed_up_at, "lost": lost});
        tx.log(AuditEntry::new(Action::StoreRestore, "store", None, Value::Null, after))
    })?;
    Ok((Restored { backed_up_at, lost, replaced: None }, settings))
}

/// What only a backup has.
struct BackupExtras {
    backed_up_at: Option<Time>,
    settings: String,
    /// One that was not in force yet.
    policy: Option<String>,
}

/// Removes them from the store. None if it is no backup.
fn take_extras(store: &Transaction<'_>) -> Result<Option<BackupExtras>> {
    let Some(settings) = store.setting(Setting::BackedUpSettings)? else { return Ok(None) };
    let (backed_up_at, policy) =
        (store.setting(Setting::BackedUpAt)?.map(Time), store.setting(Setting::BackedUpPolicy)?);
    for setting in [Setting::BackedUpAt, Setting::BackedUpSettings, Setting::BackedUpPolicy] {
        store.unset(setting)?;
    }
    Ok(Some(BackupExtras { backed_up_at, settings, policy }))
}

/// Keeps the folder's store and policy in a new folder, and takes their journals out of the way.
fn set_aside(dir: &Path) -> Result<Option<PathBuf>> {
    if !has_file(dir) && !JOURNALS.iter().any(|name| dir.join(name).exists()) {
        return Ok(None);
    }
    let prefix = format!("replaced-{}-", Clock::system().now().to_string().replace(':', ""));
    let aside = tempfile::Builder::new().prefix(&prefix).rand_bytes(4).tempdir_in(dir)?.keep();
    let keep = || {
        // The store stays in place until the backup takes it, so that no command meanwhile starts a new one.
        for name in [store::FILE, policy_file::FILE].into_iter().filter(|name| dir.join(name).exists()) {
            std::fs::copy(dir.join(name), aside.join(name))?;
            File::open(aside.join(name))?.sync_all()?;
        }
        for name in JOURNALS.into_iter().filter(|name| dir.join(name).exists()) {
            std::fs::rename(dir.join(name), aside.join(name))?;
        }
        File::open(&aside)?.sync_all()
    };
    keep().with_context(|| format!("cannot keep the present store in {}; free some space", aside.display()))?;
    Ok(Some(aside))
}

/// For a backup that someone has copied into an empty folder: puts back the files that go with it.
pub(super) fn finish_copied_backup(dir: &Path, store: &mut Store) -> Result<()> {
    if store.read(|view| view.setting::<String>(Setting::BackedUpSettings))?.is_none() {
        return Ok(());
    }
    store.write(|store| {
        let Some(BackupExtras { backed_up_at, settings, policy }) = take_extras(store)? else { return Ok(()) };
        Config::create(dir, &settings)?;
        policy_file::create(dir, &policy.unwrap_or(store.policy()?))?;
        tracing::warn!(
            "this store is a backup; whatever was revoked after it was made is trusted again, so revoke that once more"
        );
        let entry =
            AuditEntry::new(Action::StoreRestore, "store", None, Value::Null, json!({"backed_up_at": backed_up_at}));
        store.add_audit_entries(vec![signed(entry, &Actor::file(store::FILE), Clock::system().now())])
    })
}
