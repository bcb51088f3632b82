//! `device set`, `revoke`, `reinstate` and `remove`.

use anyhow::{Result, ensure};
use avow_appraisal::release::ReferenceValue;
use avow_host::binary::{Hex, digest_from_text};
use avow_host::process;
use avow_transport::Uri;
use serde_json::json;

use super::enrolment::Fields;
use super::show::{self, count};
use super::{DryRun, GlobalOptions, remark_all};
use crate::fleet::{DeviceAction, Gateway, Mode, Selection};
use crate::model::{DeviceChange, Enrolment, LabelChanges, Labels};

#[derive(clap::Args)]
pub(super) struct Targets {
    /// The device's name or instance ID, or DEVICE/SUBMODULE; give several for more
    #[arg(value_name = "DEVICE", conflicts_with_all = ["with_label", "of_model"])]
    devices: Vec<String>,
    /// Every device with this label; repeat for those that have all
    #[arg(long, value_name = "KEY=VALUE")]
    with_label: Vec<Labels>,
    /// Every device of this model
    #[arg(long, value_name = "MODEL")]
    of_model: Option<String>,
    #[command(flatten)]
    dry_run: DryRun,
}

#[derive(clap::Args)]
pub(super) struct Set {
    #[command(flatten)]
    targets: Targets,
    #[command(flatten)]
    fields: Fields,
    /// Take the label with this key away; repeat for more
    #[arg(long, value_name = "KEY")]
    remove_label: Vec<String>,
    /// Approve a device that has enrolled itself, for grants that have --require-approval
    #[arg(long)]
    approve: bool,
    /// Accept a boot count that has fallen, as after a factory reset
    #[arg(long)]
    reset_boot_count: bool,
    /// Accept that it has gone back to an older release
    #[arg(long)]
    accept_rollback: bool,
    /// Accept a per-device component: with this digest, or else as in its last evidence; repeat for more
    #[arg(long, value_name = "TYPE[=HEX]", value_parser = parse_component)]
    accept_component: Vec<(String, Option<Hex>)>,
}

fn parse_component(text: &str) -> Result<(String, Option<Hex>)> {
    match text.rsplit_once('=') {
        Some((kind, digest)) => Ok((kind.into(), Some(Hex(digest_from_text(digest)?)))),
        None => Ok((text.into(), None)),
    }
}

/// `keys` are those of --remove-label.
pub(super) fn add_label_removals(changes: &mut LabelChanges, keys: Vec<String>) -> Result<()> {
    for key in keys {
        ensure!(
            changes.insert(key.clone(), None).flatten().is_none(),
            "the label {key} cannot be both set and removed"
        );
    }
    Ok(())
}

impl Set {
    pub(super) fn run(self, options: &GlobalOptions) -> Result<()> {
        let Self { targets, fields, remove_label, approve, reset_boot_count, accept_rollback, accept_component } = self;
        let mut change = DeviceChange {
            approve,
            reset_boot_count,
            accept_rollback,
            accept_components: accept_component,
            ..fields.into_change()?
        };
        add_label_removals(&mut change.labels, remove_label)?;
        targets.run(options, &DeviceAction::Set(change.into()))
    }
}

impl Targets {
    pub(super) fn run(self, options: &GlobalOptions, action: &DeviceAction) -> Result<()> {
        let (labels, mode) = (Labels::join(&self.with_label)?, self.dry_run.mode());
        ensure!(
            !self.devices.is_empty() || !labels.is_empty() || self.of_model.is_some(),
            "name a device, or choose some with --with-label KEY=VALUE or --of-model MODEL"
        );
        let (mut gateway, selection) = (options.open()?, Selection::new(self.devices, labels, self.of_model)?);
        let before = selection.only().map(|device| gateway.enrolment(device)).transpose()?;
        let done = gateway.change_devices(&selection, action, mode)?;
        let (verb, restores_trust) = match action {
            DeviceAction::Set(change) => {
                ("Changed", change.accept_rollback || change.reset_boot_count || !change.accept_components.is_empty())
            }
            DeviceAction::Revoke => ("Revoked", false),
            DeviceAction::Reinstate => ("Reinstated", true),
            DeviceAction::Remove => ("Removed", false),
        };
        let counts = json!({"selected": done.selected, "changed": done.changed});
        if mode == Mode::DryRun {
            process::remark(&format!(
                "This selects {}, and would change {}.",
                count(done.selected.len(), "device"),
                done.changed
            ));
            return show::forecast(options, counts, done.effect);
        }
        let (Some(before), [path]) = (before, &done.selected[..]) else {
            let same = done.selected.len() - done.changed;
            let same = if same > 0 { format!(" ({same} more needed no change)") } else { String::new() };
            return show::change(
                options,
                counts,
                &format!("{verb} {}{same}", count(done.changed, "device")),
                &done.effect,
                restores_trust,
            );
        };
        let after = if let DeviceAction::Remove = action { before } else { gateway.enrolment(path)? };
        match action {
            DeviceAction::Set(change) => remark_on_change(&mut gateway, change, &after)?,
            DeviceAction::Revoke | DeviceAction::Reinstate => remark_all(gateway.device_warnings(path)?),
            DeviceAction::Remove if after.revoked => {
                process::remark("It was revoked. Its key can now be enrolled again, also by an invite that is open.");
            }
            DeviceAction::Remove => {}
        }
        let sentence =
            if done.changed == 0 { format!("{path} needed no change") } else { format!("{verb} {}", after.name) };
        show::change(options, after.describe(), &sentence, &done.effect, restores_trust && done.changed > 0)
    }
}

fn remark_on_change(gateway: &mut Gateway, change: &DeviceChange, device: &Enrolment) -> Result<()> {
    for (kind, _) in &change.accept_components {
        remark_all(
            device.own_digests.iter().filter_map(|own| Some(format!("Its own {kind} is now {}.", own.0.get(kind)?))),
        );
        let releases = gateway.read(|view| view.releases())?;
        if !releases.iter().any(|release| release.components.contains(&ReferenceValue::per_device(kind))) {
            process::remark(&format!("That has no effect yet, since no release has --per-device {kind}."));
        }
    }
    remark_on_plain_address(device);
    Ok(())
}

pub(super) fn remark_on_plain_address(device: &Enrolment) {
    let is_local =
        |address: &Uri| address.literal().is_some_and(|socket| socket.ip().is_loopback() && socket.port() != 5684);
    if device.psk.is_some() && device.address.as_ref().is_some_and(|address| !address.is_secure() && !is_local(address))
    {
        process::remark(
            "Its address is plain CoAP, which an attester answers only with --allow. For DTLS, use coaps://.",
        );
    }
}
