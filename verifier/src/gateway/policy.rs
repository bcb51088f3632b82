//! Which policy is in force. A folder's store follows the folder's file. A database has one for all verifiers, which no
//! folder changes unasked: a machine with no file would otherwise lift every rule.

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
        if !self.store.is_shared() && Policy::read(&self.dir)? != text {
            Policy::replace(&self.dir, text)?;
        }
        self.adopt_policy(text, Time::now)
    }

    /// A warning if the folder has rules that are not in force. It is an error if the database has never had any.
    pub(crate) fn check_idle_policy(&mut self) -> Result<Option<String>> {
        let own = Policy::read(&self.dir)?;
        let in_force: Option<String> = self.store.read(|view| view.setting(Setting::Policy))?;
        if !self.store.is_shared() || Policy::parse(&own)?.is_empty() || in_force.as_ref() == Some(&own) {
            return Ok(None);
        }
        let warning = "policy.toml differs from the policy in the database, which alone counts; compare it with \
                       `policy show`, and then delete it, or put it in force for all verifiers with `policy apply`";
        ensure!(in_force.is_some(), "{warning}");
        Ok(Some(warning.into()))
    }
}
