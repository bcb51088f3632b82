//! Invites, by which devices enrol themselves.

use anyhow::{Context, Result, ensure};
use avow_appraisal::time::Time;
use avow_host::binary::SecretHex;
use avow_host::text::check_name;
use avow_proto::binding::answer::fingerprint;
use avow_proto::binding::invite::InviteLine;
use avow_transport::Uri;
use serde::Serialize;
use serde_json::{Value, json};

use super::{DeviceAction, Gateway, Mode, NotFound, SubmodulePath};
use crate::model::{Action, AuditEntry, Effect, Invite, InviteReport, Terms, check_address};

/// How long an invite is good for, unless the operator says.
pub(crate) const USUAL_INVITE_LIFETIME: &str = "90d";

pub(crate) struct NewInvite {
    pub(crate) name: String,
    pub(crate) address: Uri,
    pub(crate) terms: Terms,
    pub(crate) uses: u32,
    pub(crate) until: Time,
    pub(crate) hold: bool,
}

#[derive(Serialize, utoipa::ToSchema)]
pub(crate) struct RevokedInvite {
    pub(crate) name: String,
    /// How many devices it has enrolled that were not revoked. With `devices`, they are now.
    pub(crate) enrolled: usize,
    /// How many newcomers have left the waiting list.
    pub(crate) dropped: usize,
}

impl Gateway {
    /// Returns the line for the devices, too. `secret` must be random.
    pub(crate) fn add_invite(
        &mut self,
        new: NewInvite,
        secret: [u8; 16],
        mode: Mode,
    ) -> Result<(InviteReport, String)> {
        let NewInvite { name, address, terms, uses, until, hold } = new;
        check_name("invite's name", &name)?;
        check_address(&address)?;
        ensure!(!address.has_resource(), "{address}: a verifier's address takes no path");
        let is_wildcard = address.literal().is_some_and(|socket| socket.ip().is_unspecified());
        ensure!(
            !is_wildcard,
            "no device can call {address}; give the name or address at which they reach the verifier"
        );
        ensure!(uses > 0, "an invite needs at least one use");
        let (address, secret) = (address.to_string(), SecretHex(secret.into()));
        let invite = Invite { name, secret, address, terms, uses, used: 0, until, hold, revoked: false };
        let fingerprint = fingerprint(self.read_result_keys()?.public_key.as_bytes());
        let added = self.change_as(self.actor(), mode, |tx| {
            let name = &invite.name;
            ensure!(tx.now < until, "the invite would end at {until}, which is past; give a later date");
            ensure!(tx.store.invite_named(name)?.is_none(), "there is an invite {name} already; choose another name");
            tx.store.put_invite(&invite)?;
            let report = invite.report(tx.now);
            tx.log(AuditEntry::new(Action::InviteAdd, name, Some(&report.model), Value::Null, json!(report)))?;
            Ok(report)
        })?;
        Ok((added.0, InviteLine { secret: invite.secret()?, address: invite.address, fingerprint }.to_line()))
    }

    pub(crate) fn invites(&mut self) -> Result<Vec<InviteReport>> {
        let now = self.now();
        Ok(self.read(|view| view.invites())?.iter().map(|invite| invite.report(now)).collect())
    }

    /// Ends an invite and drops its newcomers from the waiting list. `with_devices`, it revokes what it has enrolled.
    pub(crate) fn revoke_invite(
        &mut self,
        name: &str,
        with_devices: bool,
        mode: Mode,
    ) -> Result<(RevokedInvite, Effect)> {
        self.change_in(mode, |tx| {
            let missing =
                || NotFound { what: format!("there is no invite {name:?}"), hint: "`avow-verifier invite list`" };
            let invite = tx.store.invite_named(name)?.with_context(missing)?;
            let source = invite.source();
            if !invite.revoked {
                let (before, after) = (json!({"revoked": false}), json!({"revoked": true}));
                tx.log(AuditEntry::new(Action::InviteRevoke, name, Some(&invite.terms.model), before, after))?;
                tx.store.put_invite(&Invite { revoked: true, ..invite })?;
            }
            let enrolled = tx.store.newcomers_enrolled(|device| {
                !device.revoked && device.joined.as_ref().is_some_and(|joined| joined.by == source)
            })?;
            for id in enrolled.iter().filter(|_| with_devices) {
                tx.act(&mut SubmodulePath::of(tx.store, *id)?, &DeviceAction::Revoke)?;
            }
            Ok(RevokedInvite {
                name: name.into(),
                enrolled: enrolled.len(),
                dropped: tx.store.delete_waiting_of(&source)?,
            })
        })
    }
}
