//! What an operator does to enrolled devices: to one, or to all with some labels.

use anyhow::{Context, Result, anyhow, bail, ensure};
use avow_appraisal::appraiser::reported_release;
use avow_appraisal::rollback::RollbackState;
use avow_host::binary::Hex;
use serde_json::json;

use super::{Gateway, Mode, NotFound, StateTransaction, SubmodulePath};
use crate::model::{Action, AuditEntry, DeviceChange, DeviceId, Effect, Labels};
use crate::store::Transaction;

/// More devices than this in one transaction would keep verdicts waiting.
pub(super) const MOST_AT_ONCE: usize = if cfg!(test) { 2 } else { 1000 };

#[derive(Debug, Clone)]
pub(crate) enum Selection {
    /// Each is a name, an instance ID or `DEVICE/SUBMODULE`.
    Named(Vec<String>),
    /// Those with all these labels, and with this model if one is given.
    Matching { labels: Labels, model: Option<String> },
}

#[derive(Debug, Clone)]
pub(crate) enum DeviceAction {
    Set(Box<DeviceChange>),
    Revoke,
    Reinstate,
    Remove,
}

#[derive(Debug, Default)]
pub(crate) struct DevicesChanged {
    /// The name or `DEVICE/SUBMODULE` of each that was selected, as it is afterwards.
    pub(crate) selected: Vec<String>,
    /// How many of them were not so already.
    pub(crate) changed: usize,
    pub(crate) effect: Effect,
}

enum Target<'a> {
    Named(&'a str),
    Matched(DeviceId),
}

impl Selection {
    pub(crate) fn one(device: &str) -> Self {
        Self::Named(vec![device.into()])
    }

    /// From a command's flags or a request's fields, of which one kind must be given.
    pub(crate) fn new(devices: Vec<String>, labels: Labels, model: Option<String>) -> Result<Self> {
        match (devices.is_empty(), labels.is_empty() && model.is_none()) {
            (false, true) => Ok(Self::Named(devices)),
            (true, false) => Ok(Self::Matching { labels, model }),
            _ => bail!("either name the devices, or choose them by label or model"),
        }
    }

    /// The device, if exactly one is named.
    pub(crate) fn only(&self) -> Option<&str> {
        if let Self::Named(names) = self
            && let [name] = &names[..]
        {
            Some(name)
        } else {
            None
        }
    }

    fn matches(&self, labels: &str, model: Option<&str>) -> bool {
        let Self::Matching { labels: wanted, model: wanted_model } = self else { return true };
        wanted.are_in(labels) && (wanted_model.is_none() || wanted_model.as_deref() == model)
    }

    /// Fails if a name is unknown or nothing matches, since that is probably a slip.
    fn targets(&self, view: &Transaction<'_>) -> Result<Vec<Target<'_>>> {
        let mut targets = Vec::new();
        if let Self::Named(names) = self {
            let mut paths = std::collections::HashSet::new();
            for name in names {
                if paths.insert(SubmodulePath::find(view, name)?.path()) {
                    targets.push(Target::Named(name));
                }
            }
            return Ok(targets);
        }
        view.walk_names("", u32::MAX, |id, device| {
            targets.extend(self.matches(device.labels()?, device.model()?).then_some(Target::Matched(id)));
            Ok(())
        })?;
        ensure!(
            !targets.is_empty(),
            NotFound {
                what: "no device matches".into(),
                hint: "`avow-verifier device list` for the labels and models"
            }
        );
        Ok(targets)
    }

    /// None if another writer has changed the device meanwhile, so that it no longer matches.
    fn find(&self, store: &Transaction<'_>, target: &Target<'_>) -> Result<Option<SubmodulePath>> {
        match *target {
            Target::Named(name) => SubmodulePath::find(store, name).map(Some),
            Target::Matched(id) => {
                let root = store.device(id)?.filter(|root| self.matches(root.labels.as_str(), root.model.as_deref()));
                Ok(root.map(|root| SubmodulePath { id, root, indices: Vec::new() }))
            }
        }
    }
}

impl Gateway {
    /// Makes a device untrusted, whatever evidence it gives.
    pub fn revoke_device(&mut self, device: &str) -> Result<()> {
        self.change_devices(&Selection::one(device), &DeviceAction::Revoke, Mode::Commit).map(drop)
    }

    /// Lifts a device's revocation. It is judged by its last evidence, which does not become fresher.
    pub fn reinstate_device(&mut self, device: &str) -> Result<()> {
        self.change_devices(&Selection::one(device), &DeviceAction::Reinstate, Mode::Commit).map(drop)
    }

    /// Forgets a device and its state, or a submodule.
    pub fn remove_device(&mut self, device: &str) -> Result<()> {
        self.change_devices(&Selection::one(device), &DeviceAction::Remove, Mode::Commit).map(drop)
    }

    /// The name of each selected device.
    pub(crate) fn select(&mut self, selection: &Selection) -> Result<Vec<String>> {
        self.read(|view| {
            let mut names = Vec::new();
            for target in selection.targets(view)? {
                names.extend(selection.find(view, &target)?.map(|found| found.root.name));
            }
            Ok(names)
        })
    }

    /// Up to [`MOST_AT_ONCE`] devices change together or not at all. More change in turns of that many.
    pub(crate) fn change_devices(
        &mut self,
        selection: &Selection,
        action: &DeviceAction,
        mode: Mode,
    ) -> Result<DevicesChanged> {
        if let DeviceAction::Set(change) = action
            && let Some(setting) = change.setting_for_one().filter(|_| selection.only().is_none())
        {
            bail!("{setting} is for one device; name that one alone");
        }
        let (targets, mut done) = (self.read(|view| selection.targets(view))?, DevicesChanged::default());
        for (turn, targets) in targets.chunks(MOST_AT_ONCE).enumerate() {
            let outcome = self.change_in(mode, |tx| {
                for target in targets {
                    let Some(mut target) = selection.find(tx.store, target)? else { continue };
                    let has_changed = tx.act(&mut target, action).map_err(|error| match selection.only() {
                        Some(_) => error,
                        None => error.context(target.path()),
                    })?;
                    done.changed += usize::from(has_changed);
                    done.selected.push(target.path());
                }
                Ok(())
            });
            let (_, effect) = match outcome {
                Err(error) if turn > 0 && mode == Mode::Commit => {
                    let count = turn * MOST_AT_ONCE;
                    return Err(
                        error.context(format!("only the first {count} devices are done; repeat this for the rest"))
                    );
                }
                outcome => outcome?,
            };
            done.effect.0.extend(effect.0);
        }
        Ok(done)
    }
}

impl StateTransaction<'_> {
    /// Returns whether anything is different.
    pub(super) fn act(&mut self, target: &mut SubmodulePath, action: &DeviceAction) -> Result<bool> {
        let (action, revoked) = match action {
            DeviceAction::Set(change) => return self.set(target, change),
            DeviceAction::Remove => return self.remove(target.clone()).map(|()| true),
            DeviceAction::Revoke => (Action::DeviceRevoke, true),
            DeviceAction::Reinstate => (Action::DeviceReinstate, false),
        };
        self.amend_part(target, action, |device| {
            device.revoked = revoked;
            Ok(())
        })
    }

    pub(super) fn set(&mut self, target: &mut SubmodulePath, change: &DeviceChange) -> Result<bool> {
        let mut digests = Vec::new();
        for (kind, digest) in &change.accept_components {
            digests.push((kind.clone(), digest.clone().map_or_else(|| self.last_digest(target, kind), Ok)?));
        }
        let is_amended = self.amend_part(target, Action::DeviceSet, |device| {
            for (kind, digest) in digests {
                device.own_digests.get_or_insert_default().0.insert(kind, digest);
            }
            change.apply(device)
        })?;
        Ok(self.accept_rollback(target, change)? || is_amended)
    }

    fn last_digest(&self, target: &SubmodulePath, kind: &str) -> Result<Hex> {
        let device = target.path();
        let lacking = || format!("{device} has given no evidence; challenge it first, or give the digest too");
        let evidence = self.store.evidence(target.id)?.with_context(lacking)?;
        let token = target.extract(&evidence.token).with_context(lacking)?;
        let reported =
            reported_release(&target.part().attester(), &token, target.freshness(&evidence.nonce), "", self.now)
                .map_err(|reason| anyhow!("cannot accept a component on the word of its last evidence: {reason}"))?;
        let component = reported.components.into_iter().find(|component| component.kind.as_deref() == Some(kind));
        component
            .and_then(|component| component.digest)
            .with_context(|| format!("the last evidence of {device} has no component {kind}"))
    }

    /// Lets the device go back to a lower boot count or an older release, if `change` says so. Returns whether it had.
    fn accept_rollback(&mut self, target: &SubmodulePath, change: &DeviceChange) -> Result<bool> {
        if !change.reset_boot_count && !change.accept_rollback {
            return Ok(false);
        }
        let part = target.part();
        let marks = |rollback: &RollbackState| {
            let (counts, releases): (Vec<_>, Vec<_>) =
                part.instance_ids().map(|id| (rollback.boot_count(&id.0), rollback.newest_release(&id.0))).unzip();
            json!({"highest_boot_count": counts.into_iter().flatten().max(), "newest_release": releases.into_iter().flatten().next()})
        };
        let marks = self.update(target.id, |device, now| {
            let before = marks(&device.state.rollback);
            for instance_id in part.instance_ids() {
                if change.reset_boot_count {
                    device.state.rollback.forget_boot_count(&instance_id.0);
                }
                if change.accept_rollback {
                    device.state.rollback.forget_release(&instance_id.0);
                }
            }
            device.reappraise(now);
            (before, marks(&device.state.rollback))
        })?;
        let Some((before, after)) = marks.filter(|(before, after)| before != after) else { return Ok(false) };
        self.store.bump_revision(target.id)?;
        self.log(AuditEntry::new(Action::DeviceAccept, &target.path(), part.model.as_deref(), before, after))
            .map(|()| true)
    }
}
