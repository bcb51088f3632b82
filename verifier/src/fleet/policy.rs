//! Which policy is in force: the one in the store.
//!
//! A folder's store takes over `policy.toml` once a change to it has settled, and only where it is written anyway: in a
//! daemon, or for a command that changes something. A database has one policy for all verifiers, which no folder
//! changes unasked. A missing file lifts no rule, since some editors remove it while they save.

use anyhow::{Result, ensure};
use avow_appraisal::policy::Policy;

use super::Gateway;
use crate::config::policy_file;
use crate::model::Event;
use crate::store::Setting;

/// A command stops waiting for a file that keeps changing after this many looks, and goes by the policy in force.
const MOST_LOOKS: usize = 4;

fn has_no_rules(text: &str) -> bool {
    Policy::parse(text).is_ok_and(|policy| policy.is_empty())
}

impl Gateway {
    /// The text of `policy.toml` and that of the policy in force, if the first is going to replace the second.
    fn changed_policy_file(&mut self) -> Result<Option<(String, String)>> {
        if !self.reads_policy_file || self.store.ensure_in_service().is_err() {
            return Ok(None);
        }
        // A file with a mistake is reported when the gateway is opened. Later, it is probably being saved.
        let Ok(Some(text)) = policy_file::read(&self.dir) else { return Ok(None) };
        let in_force = self.store.read(|view| view.policy())?;
        Ok((text != in_force).then_some((text, in_force)))
    }

    /// The text of `policy.toml`, if it may have other rules than those in force.
    pub(crate) fn unadopted_policy(&mut self) -> Result<Option<String>> {
        let changed = self.changed_policy_file()?;
        Ok(changed.filter(|(text, in_force)| !has_no_rules(text) || !has_no_rules(in_force)).map(|(text, _)| text))
    }

    /// Puts a changed `policy.toml` in force. It waits until the file has settled, unless neither has any rules.
    pub(crate) fn adopt_policy_file(&mut self) -> Result<()> {
        let Some((text, in_force)) = self.changed_policy_file()? else { return Ok(()) };
        if has_no_rules(&text) && has_no_rules(&in_force) {
            return self.adopt_policy(&text).map(drop);
        }
        let mut watcher = policy_file::Watcher::default();
        for _ in 0..MOST_LOOKS {
            match watcher.look(&self.dir, self.clock.now()) {
                Some(Ok(Some(text))) => return self.adopt_policy(&text).map(drop),
                Some(_) => break,
                None => std::thread::sleep(policy_file::SETTLING_TIME),
            }
        }
        Ok(())
    }

    /// Leaves `policy.toml` to the daemon's writer from now on.
    pub(crate) fn stop_reading_policy_file(&mut self) {
        self.reads_policy_file = false;
    }

    /// Makes this the policy that every state rests on, unless it is already. Returns the changes of state.
    pub(crate) fn adopt_policy(&mut self, text: &str) -> Result<Vec<Event>> {
        if self.store.read(|view| view.policy())? == text {
            return Ok(Vec::new());
        }
        self.update_states(|tx| {
            tx.store.put_policy(text)?;
            tx.reappraise_model(None)?;
            Ok(tx.take_transitions())
        })
    }

    /// Returns the changes of state. The text must have been checked.
    pub(crate) fn apply_policy(&mut self, text: &str) -> Result<Vec<Event>> {
        self.store.ensure_in_service()?;
        let text = policy_file::never_blank(text);
        if !self.store.is_shared() && policy_file::read(&self.dir)?.as_deref() != Some(text) {
            policy_file::replace(&self.dir, text)?;
        }
        self.adopt_policy(text)
    }

    /// A warning if the folder's rules are not those in force. It is an error if a database has never had any.
    pub(crate) fn check_policy_file(&mut self) -> Result<Option<String>> {
        let in_force: Option<String> = self.store.read(|view| view.setting(Setting::Policy))?;
        let Some(own) = policy_file::read(&self.dir)? else {
            let is_lost = !self.store.is_shared() && !Policy::parse(&in_force.unwrap_or_default())?.is_empty();
            let warning = "policy.toml is missing, so its last rules still hold; `policy show` prints them, and \
                           `policy apply` replaces them";
            return Ok(is_lost.then(|| warning.into()));
        };
        if !self.store.is_shared() || Policy::parse(&own)?.is_empty() || in_force.as_ref() == Some(&own) {
            return Ok(None);
        }
        let warning = "policy.toml differs from the policy in the database, which alone counts; compare it with \
                       `policy show`, and then delete it, or put it in force for all verifiers with `policy apply`";
        ensure!(in_force.is_some(), "{warning}");
        Ok(Some(warning.into()))
    }
}
