//! One file that holds the store, the policy and the settings.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use avow_host::files;

use super::Gateway;
use crate::config::{Config, policy_file};
use crate::store;
use crate::store::{Setting, Store};

impl Gateway {
    /// Writes a backup, also while a daemon runs. To restore it, copy it into an empty folder as `store.db`.
    pub fn backup(&mut self, path: &Path) -> Result<()> {
        let is_backup = || files::read_past(path, 100).is_ok_and(|start| start.is_empty() || store::is_ours(&start));
        let is_live =
            path.canonicalize().is_ok_and(|path| path.ends_with(store::FILE) && Config::is_in(files::folder_of(&path)));
        ensure!(
            !path.exists() || (path.is_file() && is_backup() && !is_live),
            "{} is there already, and is no backup; choose another name",
            path.display()
        );
        let mut write = || {
            let staged = files::temporary_beside(&std::path::absolute(path)?, files::PRIVATE)?;
            let settings = Config::text_for_backup(&self.dir)?;
            let policy = self.unadopted_policy()?;
            self.store.copy_to(staged.path())?.write(|copy| {
                if let Some(policy) = policy {
                    copy.set(Setting::BackedUpPolicy, policy)?;
                }
                copy.set(Setting::BackedUpSettings, settings)
            })?;
            staged.as_file().sync_all()?;
            staged.persist(path)?;
            anyhow::Ok(std::fs::File::open(files::folder_of(path))?.sync_all()?)
        };
        write().with_context(|| format!("cannot write {}; check its folder, and the space there", path.display()))
    }
}

/// Puts back the files that go with a restored store.
pub(super) fn finish_restoring(dir: &Path, store: &mut Store) -> Result<()> {
    let Some(settings) = store.read(|view| view.setting::<String>(Setting::BackedUpSettings))? else { return Ok(()) };
    Config::create(dir, &settings)?;
    store.write(|store| {
        policy_file::create(dir, &store.setting(Setting::BackedUpPolicy)?.unwrap_or(store.policy()?))?;
        store.unset(Setting::BackedUpPolicy)?;
        store.unset(Setting::BackedUpSettings)
    })
}
