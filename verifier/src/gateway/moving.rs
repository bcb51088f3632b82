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

    /// A warning if the store's copy in a database may be the one that counts.
    pub(crate) fn check_moved(&mut self) -> Result<Option<String>> {
        let warning = |url: String| {
            format!(
                "This is the store in {}, which has been copied to {url}. To work there, pass --database.",
                self.dir.display()
            )
        };
        Ok(self.store.read(|view| view.setting(Setting::CopiedTo))?.map(warning))
    }
}
