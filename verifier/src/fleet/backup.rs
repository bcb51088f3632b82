//! One file that holds the store, the policy and the settings.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use avow_host::files;

use super::Gateway;
use crate::config::Config;
use crate::store;
use crate::store::Setting;

impl Gateway {
    /// Writes a backup, also while a daemon runs. `avow-verifier restore` puts it back.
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
            let (policy, now) = (self.unadopted_policy()?, self.now());
            self.store.copy_to(staged.path())?.write(|copy| {
                if let Some(policy) = policy {
                    copy.set(Setting::BackedUpPolicy, policy)?;
                }
                copy.unset(Setting::SupersededPolicyFile)?;
                copy.set(Setting::BackedUpAt, now.0.to_string())?;
                copy.set(Setting::BackedUpSettings, settings)
            })?;
            staged.as_file().sync_all()?;
            staged.persist(path)?;
            anyhow::Ok(std::fs::File::open(files::folder_of(path))?.sync_all()?)
        };
        write().with_context(|| format!("cannot write {}; check its folder, and the space there", path.display()))
    }
}
