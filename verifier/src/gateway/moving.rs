//! From a folder's store to a database.

use std::path::Path;

use anyhow::{Result, ensure};

use super::opening::{has_file, open_file};
use super::{Gateway, lock};
use crate::config::Config;
use crate::store::{DatabaseUrl, Setting, Store};
use crate::time::Time;

impl Gateway {
    /// Copies all of the folder's store into an unused database, or nothing. Returns the gateway that is there now.
    pub(crate) fn copy_into(dir: &Path, url: &DatabaseUrl) -> Result<Self> {
        ensure!(has_file(dir), "there is no store in {}; pass --dir", dir.display());
        // What a daemon found from now on would be left behind.
        let _lock = lock::take(dir)?;
        let store = open_file(dir)?;
        let (mut source, mut target) = (Self::new(dir, Config::load(dir)?, store)?, Store::connect(url.load()?)?);
        source.store.write(|file| {
            target.write(|database| {
                ensure!(
                    database.is_unused()?,
                    "{url} has a store that is in use; name a new database, and start no verifier on it yet"
                );
                database.fill_from(file)?;
                database.unset(Setting::CopiedTo)?;
                // A backup has the key that seals nonces, and not those that were spent.
                database.forget_nonces_until(Time::now(), Time::now())?;
                if source.setbacks.need_making_up() { database.end_passes(Time::now()) } else { Ok(()) }
            })?;
            file.set(Setting::CopiedTo, url.to_string())
        })?;
        Self::new(dir, source.config, target)
    }

    /// Puts a store that has been copied back into service, as it was then. Returns whether it was out of it.
    pub(crate) fn undo_copy(dir: &Path) -> Result<bool> {
        ensure!(has_file(dir), "there is no store in {}; pass --dir", dir.display());
        open_file(dir)?.write(|file| {
            let was_copied = file.setting::<String>(Setting::CopiedTo)?.is_some();
            file.unset(Setting::CopiedTo).map(|()| was_copied)
        })
    }

    /// A store that has been copied knows of no later revocation, and has the key of the verifiers that do.
    pub(super) fn retire_if_copied(&mut self) -> Result<()> {
        if let Some(url) = self.store.read(|view| view.setting::<String>(Setting::CopiedTo))? {
            self.store.retire(format!(
                "the store in {} has been copied to {url}, and is only kept for reading; name that with --database or in \
                 verifier.toml, or go back to this one with `copy-store --undo`",
                self.dir.display()
            ));
        }
        Ok(())
    }
}
