//! What an operator does with the waiting list.

use std::mem::replace;

use anyhow::{Context, Result, bail, ensure};
use avow_host::binary::SecretHex;
use serde::Serialize;
use serde_json::{Value, json};

use super::authorities::Authorities;
use super::devices::{holder_of_id, may_pass_for_another};
use super::joining::is_id_from_key;
use super::{Gateway, Mode, NotFound, StateTransaction, SubmodulePath};
use crate::model::{Action, AuditEntry, Effect, Enrolment, FormerKey, Newcomer, NewcomerReport, key_digest};

/// An ID may be cut to this many digits. Fewer could be matched by a key made for the purpose.
pub(crate) const SHORT_NEWCOMER_ID: usize = 16;

pub(crate) enum NewcomerSelection {
    /// Each is an ID of the list, a name or an instance ID.
    Named(Vec<String>),
    /// All that wait, or those of one `invite:NAME` or `authority:NAME`.
    All(Option<String>),
}

#[derive(Default)]
pub(crate) enum ApproveAs {
    /// A new device, with the name that it has asked for.
    #[default]
    Itself,
    Named(String),
    /// In the place of the device that has its name, or of this one.
    Successor(Option<String>),
}

#[derive(Debug, Default, Serialize, utoipa::ToSchema)]
pub(crate) struct Decided {
    /// The names of those that were approved or rejected.
    pub(crate) devices: Vec<String>,
    /// Of all that were selected at once, those that still wait, each with why.
    pub(crate) skipped: Vec<String>,
    /// What is allowed, and yet needs a second look.
    pub(crate) warnings: Vec<String>,
}

impl ApproveAs {
    pub(crate) fn new(name: Option<String>, successor: bool, successor_of: Option<String>) -> Result<Self> {
        match (name, successor || successor_of.is_some()) {
            (None, false) => Ok(Self::Itself),
            (Some(name), false) => Ok(Self::Named(name)),
            (None, true) => Ok(Self::Successor(successor_of)),
            (Some(_), true) => bail!("a successor keeps the name of the device that it follows; give no other"),
        }
    }
}

impl NewcomerSelection {
    /// From a command's flags or a request's fields, of which one kind must be given.
    pub(crate) fn new(devices: Vec<String>, all: bool, by: Option<String>) -> Result<Self> {
        match (devices.is_empty(), all || by.is_some()) {
            (false, false) => Ok(Self::Named(devices)),
            (true, true) => Ok(Self::All(by)),
            _ => bail!("either name the newcomers, or choose all, or those of one invite or authority"),
        }
    }

    fn among(&self, newcomers: Vec<Newcomer>) -> Result<Vec<Newcomer>> {
        let missing = |what: String| NotFound { what, hint: "`avow-verifier device waiting`" };
        let keys = match self {
            Self::Named(keys) => keys,
            Self::All(by) => {
                let is_wanted = |one: &Newcomer| !one.is_rejected && by.as_ref().is_none_or(|by| by == one.source());
                let selected: Vec<_> = newcomers.into_iter().filter(is_wanted).collect();
                // With none, the name of the invite or the authority may be mistyped.
                ensure!(by.is_none() || !selected.is_empty(), missing("no such newcomer waits".into()));
                return Ok(selected);
            }
        };
        let (ids, mut selected) = (newcomers.iter().map(Newcomer::id).collect::<Vec<_>>(), Vec::new());
        for key in keys {
            // A caller chooses its instance ID, so an ID of the list goes first.
            let has_id = |index: &usize| key.len() >= SHORT_NEWCOMER_ID && ids[*index].starts_with(key);
            let has_name = |index: &usize| {
                let device = &newcomers[*index].device;
                device.name == *key || device.instance_id.to_string() == *key
            };
            let mut found: Vec<_> = (0..ids.len()).filter(has_id).collect();
            if found.is_empty() {
                found.extend((0..ids.len()).filter(has_name));
            }
            ensure!(found.len() <= 1, "{} newcomers go by {key}; name one by its ID in `device waiting`", found.len());
            selected.push(*found.first().with_context(|| missing(format!("no newcomer {key:?} waits")))?);
        }
        selected.sort_unstable();
        selected.dedup();
        Ok(selected.into_iter().map(|index| newcomers[index].clone()).collect())
    }
}

impl Gateway {
    pub(crate) fn newcomers(&mut self, with_rejected: bool) -> Result<Vec<NewcomerReport>> {
        let newcomers = self.read(|view| view.newcomers())?;
        Ok(newcomers.iter().filter(|one| with_rejected || !one.is_rejected).map(Newcomer::report).collect())
    }

    /// Each device gets its pre-shared key at its next call.
    pub(crate) fn approve_newcomers(
        &mut self,
        selection: &NewcomerSelection,
        role: &ApproveAs,
        mode: Mode,
    ) -> Result<(Decided, Effect)> {
        self.change_in(mode, |tx| {
            let (selected, stored) = (selection.among(tx.store.newcomers()?)?, tx.store.authorities()?);
            let (is_bulk, authorities) = (matches!(selection, NewcomerSelection::All(_)), Authorities::new(&stored)?);
            ensure!(
                matches!(role, ApproveAs::Itself) || (selected.len() == 1 && !is_bulk),
                "a name or a succession is for one newcomer; name that one alone"
            );
            let mut decided = Decided::default();
            for newcomer in selected {
                if newcomer.is_rejected {
                    tx.refuse_revoked_invite(&newcomer)?;
                    decided.warnings.push(format!("You had rejected {}, which is now approved.", newcomer.device.name));
                }
                let mut device = newcomer.device;
                if let ApproveAs::Named(name) = role {
                    device.name.clone_from(name);
                }
                // The authority's settings may have changed while it waited.
                if let Some(authority) = device.certificate.as_ref().and_then(|own| authorities.of(own)) {
                    authority.apply(&mut device);
                }
                if is_bulk && device.certificate.is_none() && !is_id_from_key(&device) {
                    decided.skipped.push(format!("{} has chosen its instance ID; approve it by name", device.name));
                    continue;
                }
                match authorities.require_valid(&device, tx.now).and_then(|()| tx.check_room_for(&device, role)) {
                    Err(error) if is_bulk && !crate::store::is_store_error(&error) => {
                        decided.skipped.push(format!("{error:#}"))
                    }
                    outcome => {
                        outcome?;
                        tx.enrol_newcomer(device, role, &mut decided)?;
                    }
                }
            }
            Ok(decided)
        })
    }

    /// They stay on the list as rejected for as long as they call, so that they do not come back as new.
    pub(crate) fn reject_newcomers(&mut self, selection: &NewcomerSelection, mode: Mode) -> Result<Decided> {
        let rejected = self.change_in(mode, |tx| {
            let mut decided = Decided::default();
            for newcomer in selection.among(tx.store.newcomers()?)? {
                let Enrolment { name, model, .. } = newcomer.device.clone();
                if !newcomer.is_rejected {
                    let described =
                        json!({"id": newcomer.id(), "joined_by": newcomer.source(), "address": newcomer.address});
                    tx.log(AuditEntry::new(Action::DeviceReject, &name, model.as_deref(), described, Value::Null))?;
                    tx.store.put_newcomer(&Newcomer { is_rejected: true, ..newcomer })?;
                }
                decided.devices.push(name);
            }
            Ok(decided)
        });
        Ok(rejected?.0)
    }
}

impl StateTransaction<'_> {
    /// Revoking an invite drops its newcomers, except those that stay on the list as rejected.
    fn refuse_revoked_invite(&self, newcomer: &Newcomer) -> Result<()> {
        let Some(name) = newcomer.source().strip_prefix("invite:") else { return Ok(()) };
        ensure!(
            self.store.invite_named(name)?.is_none_or(|invite| !invite.revoked),
            "{} was rejected, and its invite {name} is revoked; give it a new key and another invite",
            newcomer.device.name
        );
        Ok(())
    }

    fn check_room_for(&self, device: &Enrolment, role: &ApproveAs) -> Result<()> {
        let name = &device.name;
        ensure!(
            self.store.key_holders(key_digest(&device.key), None)?.is_empty(),
            "{name} has the key of an enrolled device; reject it"
        );
        ensure!(!self.store.is_key_replaced(key_digest(&device.key))?, "{name} has a key that was replaced; reject it");
        if !matches!(role, ApproveAs::Successor(_)) {
            ensure!(
                self.store.device_named(name)?.is_none(),
                "another device is enrolled as {name}; approve this one with --successor to take its place, or with another --name"
            );
            ensure!(
                !may_pass_for_another(self.store, device)?,
                "{name} could be taken for an enrolled device, by its name or its instance ID; give it another --name, or reject it"
            );
        }
        Ok(())
    }

    fn enrol_newcomer(&mut self, mut device: Enrolment, role: &ApproveAs, decided: &mut Decided) -> Result<()> {
        device.give_psk(SecretHex(rand::random::<[u8; 16]>().into()));
        if let Some(joined) = &mut device.joined {
            joined.is_approved = true;
        }
        let ApproveAs::Successor(of) = role else {
            self.enrol(&device)?;
            decided.devices.push(device.name);
            return Ok(());
        };
        let (id, root) = super::find_device(self.store, of.as_ref().unwrap_or(&device.name))?;
        let (name, now) = (root.name.clone(), self.now);
        ensure!(
            root.model == device.model,
            "{name} is of another model than the newcomer; approve that with another --name"
        );
        let is_id_free = holder_of_id(self.store, &device.instance_id.0)?.is_none_or(|holder| holder == id);
        ensure!(is_id_free, "another device has the newcomer's instance ID; reject it");
        // A revoked device may be in other hands, so its successor gets generated secrets of its own.
        if root.revoked || root.is_on_a_crl() {
            device.first_secret_id = Some(device.secret_id().into());
            decided.warnings.push(format!("{name} was revoked. Its successor is not, and gets new generated secrets."));
        }
        self.amend_part(&mut SubmodulePath { id, root, indices: Vec::new() }, Action::DeviceSucceed, |enrolled| {
            let old = replace(enrolled, device);
            // The old key stays on record, so that what it signs is told apart from a stranger's.
            let former = FormerKey {
                key: old.key,
                instance_id: old.instance_id,
                until: now,
                key_shared_until: None,
                key_holder: None,
                psk: None,
                profile: None,
            };
            enrolled.former_key = Some(former.into());
            enrolled.labels = enrolled.labels.changed_by(&old.labels.to_changes())?;
            enrolled.name = old.name;
            enrolled.site = old.site;
            enrolled.every = old.every.filter(|_| old.address.is_none()).or(enrolled.every);
            enrolled.submodules = old.submodules;
            Ok(())
        })?;
        decided.devices.push(name);
        Ok(())
    }
}
