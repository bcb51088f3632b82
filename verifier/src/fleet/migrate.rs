//! From a folder's store to a database.

use std::path::Path;

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use super::Gateway;
use super::audit::signed;
use super::open::{has_file, open_file, remove_database_note};
use crate::clock::Clock;
use crate::config::{Config, DatabaseUrl};
use crate::lock;
use crate::model::{Action, Actor, AuditEntry};
use crate::store::{Database, Setting, Store};

impl Gateway {
    /// Copies all of the folder's store into an unused database, or nothing. Returns the gateway that is there now.
    pub(crate) fn copy_into(dir: &Path, url: &DatabaseUrl, actor: &Actor) -> Result<Self> {
        ensure!(has_file(dir), "there is no store in {}; pass --dir", dir.display());
        // With the lock taken, a store of an older format would not open.
        let file = open_file(dir)?;
        // What a daemon found from now on would be left behind.
        let _lock = lock::take(dir)?;
        let clock = Clock::system();
        let mut source = Self::new(dir, Config::load(dir)?, file, clock.clone())?;
        let mut target = Store::connect(Database::load(url, &clock)?)?;
        source.adopt_policy_file()?;
        if source.fault_markers.must_end_passes() {
            source.update_states(|tx| tx.end_passes())?;
        }
        let entry =
            AuditEntry::new(Action::StoreCopy, "store", None, Value::Null, json!({"database": url.to_string()}));
        let entry = signed(entry, actor, clock.now());
        // The file commits first, so that a failure between the two commits cannot leave both stores in service.
        target.write(|database| {
            source.store.write(|file| {
                ensure!(
                    database.is_unused()?,
                    "{url} has a store that is in use; name a new database, and start no verifier on it yet"
                );
                database.fill_from(file)?;
                database.unset(Setting::CopiedTo)?;
                database.unset(Setting::SupersededPolicyFile)?;
                database.add_audit_entries(vec![entry])?;
                // A backup has the key that seals nonces, and not those that were spent.
                database.forget_nonces_until(clock.now(), clock.now())?;
                file.set(Setting::CopiedTo, url.to_string())
            })
        })?;
        Self::new(dir, source.config, target, clock)
    }

    /// Puts a store that has been copied back into service, as it was then. Returns whether it was out of it.
    pub(crate) fn undo_copy(dir: &Path) -> Result<bool> {
        ensure!(has_file(dir), "there is no store in {}; pass --dir", dir.display());
        ensure!(!lock::is_held(dir), "a verifier is running on {}; stop it first", dir.display());
        let was_unused = remove_database_note(dir)?;
        open_file(dir)?.write(|file| {
            let was_copied = file.setting::<String>(Setting::CopiedTo)?.is_some();
            file.unset(Setting::CopiedTo).map(|()| was_copied || was_unused)
        })
    }

    /// A store that has been copied misses later revocations, yet signs with the same key as the verifiers that have them.
    pub(super) fn set_read_only_if_copied(&mut self) -> Result<()> {
        if let Some(url) = self.store.read(|view| view.setting::<String>(Setting::CopiedTo))? {
            self.store.set_read_only(Some(format!(
"the store in {} has been copied to {url}, and is only kept for reading; name that with --database or in \
                 verifier.toml, or go back to this one with `copy-store --undo`", self.dir.display())));
        }
        Ok(())
    }
}
