//! Which policy is in force. A folder's store follows the folder's file. A database has one for all verifiers, which no
//! folder changes unasked. A missing file lifts no rule: some editors remove it while they save.

use anyhow::{Result, ensure};

use super::Gateway;
use crate::model::Event;
use crate::policy::Policy;
use crate::store::Setting;
use crate::time::{Clock, Time};

impl Gateway {
    /// Makes this the policy that every state rests on, unless it is already.
    pub(crate) fn adopt_policy(&mut self, text: &str, clock: impl Clock) -> Result<Vec<Event>> {
        if self.store.read(|view| view.policy())? == text {
            return Ok(Vec::new());
        }
        self.change(clock, |ledger| {
            ledger.store.put_policy(text)?;
            ledger.reconsider_model(None)?;
            Ok(std::mem::take(&mut ledger.transitions))
        })
    }

    /// Returns the changes of state. The text must have been checked.
    pub(crate) fn apply_policy(&mut self, text: &str) -> Result<Vec<Event>> {
        self.store.ensure_in_service()?;
        let text = Policy::never_blank(text);
        if !self.store.is_shared() && Policy::read(&self.dir)?.as_deref() != Some(text) {
            Policy::replace(&self.dir, text)?;
        }
        self.adopt_policy(text, Time::now)
    }

    /// A warning if the folder's rules are not those in force. It is an error if a database has never had any.
    pub(crate) fn check_policy_file(&mut self) -> Result<Option<String>> {
        let in_force: Option<String> = self.store.read(|view| view.setting(Setting::Policy))?;
        let Some(own) = Policy::read(&self.dir)? else {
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
