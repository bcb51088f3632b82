//! Which policy is in force: the one in the store.
//!
//! A folder's store takes over `policy.toml` once a change to it has settled, and only where it is written anyway: in a
//! daemon, or for a command that changes something. A database has one policy for all verifiers, which no folder
//! changes unasked. A missing file lifts no rule, since some editors remove it while they save.
//!
//! Any other new policy goes into the store first, with a note that the file's text is superseded, and then into the
//! file. So a crash between the two cannot bring the old rules back.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use avow_appraisal::policy::Policy;
use serde_json::json;

use super::{Gateway, Mode, StateTransaction};
use crate::config::policy_file;
use crate::model::{Action, Actor, AuditEntry, Effect, Event};
use crate::store::{Setting, Transaction};

/// A command stops waiting for a file that keeps changing after this many looks, and goes by the policy in force.
const MOST_LOOKS: usize = 4;

pub(super) fn has_no_rules(text: &str) -> bool {
    Policy::parse(text).is_ok_and(|policy| policy.is_empty())
}

/// Refuses a policy with a mistake, and one with no rules unless that is meant: a failed download leaves such a file.
pub(crate) fn check_new_policy(text: &str, allow_empty: bool) -> Result<Policy> {
    let policy = Policy::parse(text)?;
    ensure!(
        allow_empty || !policy.is_empty(),
        "it has no rules; --allow-empty, or over HTTP allow_empty=true, lifts them all"
    );
    Ok(policy)
}

/// The text of `policy.toml`, or an empty one if that is missing or has a mistake.
fn text_in(dir: &Path) -> String {
    policy_file::read(dir).ok().flatten().unwrap_or_default()
}

/// Keeps what `policy.toml` says now from coming into force.
pub(super) fn supersede_policy_file(store: &Transaction<'_>, dir: &Path) -> Result<()> {
    store.set(Setting::SupersededPolicyFile, text_in(dir))
}

impl StateTransaction<'_> {
    /// Returns whether it is another. If so, the caller must appraise all devices again.
    fn write_policy(&mut self, text: &str) -> Result<bool> {
        let before = self.store.policy()?;
        if before == text {
            return Ok(false);
        }
        if !has_no_rules(&before) || !has_no_rules(text) {
            self.log(AuditEntry::new(
                Action::PolicyApply,
                "policy",
                None,
                json!({"policy": before}),
                json!({"policy": text}),
            ))?;
        }
        self.store.put_policy(text).map(|()| true)
    }

    /// Like [`Self::write_policy`], for a text that is not from the folder's file. Call [`Gateway::rewrite_policy_file`] afterwards.
    pub(super) fn replace_policy(&mut self, text: &str, dir: &Path) -> Result<bool> {
        self.permit(Action::PolicyApply, None)?;
        if !self.store.is_shared() && text_in(dir) != text {
            supersede_policy_file(self.store, dir)?;
        }
        self.write_policy(text)
    }
}

impl Gateway {
    /// The text of `policy.toml` and that of the policy in force, if the first is going to replace the second.
    fn changed_policy_file(&mut self) -> Result<Option<(String, String)>> {
        if !self.reads_policy_file || self.store.ensure_in_service().is_err() {
            return Ok(None);
        }
        // A file with a mistake is reported when the gateway is opened. Later, it is probably being saved.
        let Ok(Some(text)) = policy_file::read(&self.dir) else { return Ok(None) };
        let (in_force, superseded) = self.store.read(|view| Ok((view.policy()?, superseded_text(view)?)))?;
        Ok((text != in_force && superseded.as_ref() != Some(&text)).then_some((text, in_force)))
    }

    /// The text of `policy.toml`, if it may have other rules than those in force.
    pub(crate) fn unadopted_policy(&mut self) -> Result<Option<String>> {
        let changed = self.changed_policy_file()?;
        Ok(changed.filter(|(text, in_force)| !has_no_rules(text) || !has_no_rules(in_force)).map(|(text, _)| text))
    }

    /// Puts a changed `policy.toml` in force. It waits until the file has settled, unless neither has any rules.
    pub(crate) fn adopt_policy_file(&mut self) -> Result<()> {
        if self.reads_policy_file {
            let _tried_again_later = self.rewrite_policy_file();
        }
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

    /// Puts the text that was read from `policy.toml` in force, unless it is already. Returns the changes of state.
    pub(crate) fn adopt_policy(&mut self, text: &str) -> Result<Vec<Event>> {
        let _tried_again_later = self.rewrite_policy_file();
        if self.store.read(|view| view.policy())? == text {
            return Ok(Vec::new());
        }
        let dir = self.dir.clone();
        self.update_states(|tx| {
            // A command may have put another policy in force since the file was read.
            if superseded_text(tx.store)?.as_deref() == Some(text) || text_in(&dir) != text {
                return Ok(Vec::new());
            }
            tx.actor = Some(Actor::file(policy_file::FILE));
            tx.write_policy(text)?;
            tx.reappraise_model(None)?;
            let transitions = tx.take_transitions();
            tx.write_audit_log(&Effect::of(transitions.clone(), tx.now))?;
            Ok(transitions)
        })
    }

    /// The text must have been checked.
    pub(crate) fn apply_policy(&mut self, text: &str, mode: Mode) -> Result<Effect> {
        let (text, dir) = (policy_file::never_blank(text), self.dir.clone());
        let ((), effect) = self.change_as(self.actor(), mode, |tx| {
            if tx.replace_policy(text, &dir)? { tx.reappraise_model(None) } else { Ok(()) }
        })?;
        if mode == Mode::Commit {
            self.rewrite_policy_file()?;
        }
        Ok(effect)
    }

    /// Writes the policy in force over a superseded `policy.toml`. One that has been edited since is left.
    pub(super) fn rewrite_policy_file(&mut self) -> Result<()> {
        if self.store.read(superseded_text)?.is_none() {
            return Ok(());
        }
        let rewritten = self.store.write(|store| {
            if superseded_text(store)? == Some(text_in(&self.dir)) {
                policy_file::replace(&self.dir, policy_file::never_blank(&store.policy()?))?;
            }
            store.unset(Setting::SupersededPolicyFile)
        });
        rewritten.context("the policy is in force, but policy.toml still has the old one")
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

fn superseded_text(store: &Transaction<'_>) -> Result<Option<String>> {
    store.setting(Setting::SupersededPolicyFile)
}
