//! `device …`

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use avow_appraisal::input::TrustAnchor;
use avow_appraisal::release::ReferenceValue;
use avow_appraisal::time::Time;
use avow_host::binary::{Hex, digest_from_text};
use avow_host::config::{ByName, Named, choose};
use avow_host::record::KeyHolder;
use avow_host::{duration, output, process};
use avow_transport::Uri;
use serde_json::{Value, json};

use super::enrolment::{Add, Credentials, Fields};
use super::show::{self, cell};
use super::{GlobalOptions, device_list, diff, remark_all};
use crate::fleet::{DeviceReport, RollbackWaiver, SubmodulePath};
use crate::model::{Device, Enrolment, to_key};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Enrol a device from the record that `avow-attester init` printed, or from its key and instance ID
    Add(Box<Add>),
    /// Change a device's name, address or what its tokens must show
    Set {
        /// The device's name or instance ID, or DEVICE/SUBMODULE
        device: String,
        #[command(flatten)]
        fields: Box<Fields>,
        /// Accept a boot count that has fallen, as after a factory reset
        #[arg(long)]
        reset_boot_count: bool,
        /// Accept that it has gone back to an older release
        #[arg(long)]
        accept_rollback: bool,
        /// Accept a per-device component: with this digest, or else as in its last evidence; repeat for more
        #[arg(long, value_name = "TYPE[=HEX]", value_parser = parse_component)]
        accept_component: Vec<(String, Option<Hex>)>,
    },
    /// Give a device a new key, and let the old one work a while longer
    RotateKey {
        /// The device's name or instance ID, or DEVICE/SUBMODULE
        device: String,
        #[command(flatten)]
        credentials: Box<Credentials>,
        /// How long the old key still works; 0 ends that now
        #[arg(long, value_name = "T", default_value = "7d", value_parser = parse_grace)]
        grace: Duration,
        /// What holds the new key [default: what its record says, else software]
        #[arg(long, value_name = "KIND", value_parser = choose::<KeyHolder>)]
        key_holder: Option<KeyHolder>,
    },
    /// Enrol every device in a CSV file, or none if a row is bad
    Import {
        /// It needs the columns instance_id and key; - is standard input
        file: PathBuf,
        /// The code page of a file that is not UTF-8 or UTF-16, such as windows-1252
        #[arg(long, value_name = "NAME")]
        encoding: Option<avow_host::text::CodePage>,
    },
    /// Write the enrolled devices as CSV
    Export {
        /// The file [default: standard output]
        file: Option<PathBuf>,
        /// Include HMAC keys and pre-shared keys
        #[arg(long)]
        secrets: bool,
    },
    /// List the devices that have pushed evidence and are not enrolled
    Unknown,
    /// List the enrolled devices
    List,
    /// Show a device's enrolment, state and last claims
    Show {
        /// The device's name or instance ID, or DEVICE/SUBMODULE
        device: String,
    },
    /// List the files in which a device differs from the nearest release; exits with 1 if anything differs
    Diff {
        /// The device's name or instance ID
        device: String,
    },
    /// Make a device untrusted, whatever evidence it gives
    Revoke {
        /// The device's name or instance ID, or DEVICE/SUBMODULE
        device: String,
    },
    /// Forget a device
    Remove {
        /// The device's name or instance ID, or DEVICE/SUBMODULE
        device: String,
    },
}

fn parse_grace(text: &str) -> Result<Duration> {
    if matches!(text, "0" | "0s") { Ok(Duration::ZERO) } else { duration::parse(text) }
}

fn parse_component(text: &str) -> Result<(String, Option<Hex>)> {
    match text.rsplit_once('=') {
        Some((kind, digest)) => Ok((kind.into(), Some(Hex(digest_from_text(digest)?)))),
        None => Ok((text.into(), None)),
    }
}

impl Command {
    /// Returns the exit code.
    pub(super) fn run(self, options: &GlobalOptions) -> Result<u8> {
        let report = |device: &Enrolment, done: &str| {
            output::report(options.json, &device.describe(), &format!("{done} {}.", device.name))
        };
        let done = match self {
            Self::Diff { device } => return diff::run(options, &device),
            Self::Add(add) => {
                let (parent, device) = (add.submodule_of.clone(), Device(add.enrolment()?));
                device.0.check()?;
                let mut gateway = if parent.is_some() { options.open()? } else { options.create()? };
                let (is_new, path) = match &parent {
                    Some(parent) => {
                        let is_new = gateway.add_submodule(parent, &device)?;
                        (is_new, format!("{}/{}", gateway.path_of(parent)?, device.name()))
                    }
                    None => (gateway.add_device(&device)?, device.name().into()),
                };
                if device.0.address.is_none() && parent.is_none() {
                    process::remark(
                        "It has no address, so it must push. To have it challenged, use `device set --address`.",
                    );
                }
                remark_on_plain_address(&device.0);
                remark_all(gateway.device_warnings(&path)?);
                report(&device.0, if is_new { "Enrolled" } else { "Already enrolled:" })
            }
            Self::Set { device, fields, reset_boot_count, accept_rollback, accept_component } => {
                let mut gateway = options.open()?;
                for (kind, digest) in accept_component {
                    let digest = gateway.accept_component(&device, &kind, digest)?;
                    process::remark(&format!("Its own {kind} is now {digest}."));
                    let releases = gateway.read(|view| view.releases())?;
                    if !releases.iter().any(|release| release.components.contains(&ReferenceValue::per_device(&kind))) {
                        process::remark(&format!("That has no effect yet, since no release has --per-device {kind}."));
                    }
                }
                if reset_boot_count || accept_rollback {
                    gateway.accept(
                        &device,
                        RollbackWaiver { fallen_boot_count: reset_boot_count, rollback: accept_rollback },
                    )?;
                }
                let changed = gateway.amend_device(&device, |device| fields.apply(device))?;
                remark_on_plain_address(&changed);
                report(&changed, "Changed")
            }
            Self::RotateKey { device, credentials, grace, key_holder } => {
                rotate_key(options, &device, *credentials, key_holder, grace)
            }
            Self::Import { file, encoding } => device_list::import(options, &file, encoding),
            Self::Export { file, secrets } => device_list::export(options, &file.unwrap_or("-".into()), secrets),
            Self::Unknown => list_unknown(options),
            Self::List => list(options),
            Self::Show { device } => show::details(options, &details(options, &device)?),
            Self::Revoke { device } => {
                let mut gateway = options.open()?;
                gateway.revoke_device(&device)?;
                remark_all(gateway.device_warnings(&device)?);
                report(&gateway.enrolment(&device)?, "Revoked")
            }
            Self::Remove { device } => {
                let mut gateway = options.open()?;
                let enrolment = gateway.enrolment(&device)?;
                gateway.remove_device(&device)?;
                report(&enrolment, "Removed")
            }
        };
        done.map(|()| 0)
    }
}

fn remark_on_plain_address(device: &Enrolment) {
    let is_local =
        |address: &Uri| address.literal().is_some_and(|socket| socket.ip().is_loopback() && socket.port() != 5684);
    if device.psk.is_some() && device.address.as_ref().is_some_and(|address| !address.is_secure() && !is_local(address))
    {
        process::remark(
            "Its address is plain CoAP, which an attester answers only with --allow. For DTLS, use coaps://.",
        );
    }
}

fn rotate_key(
    options: &GlobalOptions,
    device: &str,
    credentials: Credentials,
    holder: Option<KeyHolder>,
    grace: Duration,
) -> Result<()> {
    let mut gateway = options.open()?;
    let (before, lacks_instance_id) = (gateway.enrolment(device)?, credentials.lacks_instance_id());
    let reader = TrustAnchor {
        profile: Some(before.accepted_profile()),
        encryption_key: before.encryption_key.clone(),
        ..TrustAnchor::default()
    };
    let has_token = credentials.has_token();
    let mut successor = credentials.enrolment(before.watermark_command().cloned(), reader)?;
    if lacks_instance_id {
        // An ID that came from the old key follows the new one, at the same length.
        let follows_key = to_key(&before.key)?.instance_id()?.starts_with(&before.instance_id.0);
        successor.instance_id.0.truncate(before.instance_id.0.len());
        let derivations = before.key.derived_instance_ids().zip(successor.key.derived_instance_ids());
        match derivations {
            Some(([_, old], [_, new])) if before.instance_id.0 == old => successor.instance_id.0 = new.into(),
            _ if follows_key => {}
            _ => successor.instance_id = before.instance_id.clone(),
        }
    }
    successor.key_holder = holder.map_or(successor.key_holder, ByName);
    let path = gateway.path_of(device)?;
    let after = gateway.rotate(device, &successor, has_token.then_some(successor.profile.0), grace)?;
    remark_all(gateway.device_warnings(&path)?);
    remark_on_rotation(&before, &after, gateway.now());
    let until = after.former_key.as_ref().map(|former| former.until).filter(|until| *until > gateway.now());
    let ending = until.map_or("No other key works.".into(), |until| format!("The old one works until {until}."));
    output::report(
        options.json,
        &after.describe(),
        &format!("{} has this key, with instance ID {}. {ending}", after.name, after.instance_id),
    )
}

fn remark_on_rotation(before: &Enrolment, after: &Enrolment, now: Time) {
    let is_new = before.key != after.key;
    if is_new && before.former_key.as_ref().is_some_and(|former| former.until > now && former.key != after.key) {
        process::remark("The key before the last no longer works: a device has two at most.");
    }
    if before.profile != after.profile {
        process::remark(&format!("Its profile is now {}, as in the token.", after.profile.0));
    }
    if before.key_holder != after.key_holder {
        process::remark(&format!(
            "Its key holder is now {}; `device set --key-holder` changes that.",
            after.key_holder.0.label()
        ));
    }
    if before.psk.is_some() && before.psk != after.psk && before.instance_id == after.instance_id {
        process::remark("Its instance ID is the same, so a push over DTLS needs the new pre-shared key from now on.");
    }
}

fn list_unknown(options: &GlobalOptions) -> Result<()> {
    let unknown_callers = options.open()?.read(|view| view.unknown_callers())?;
    if options.json {
        return output::json(&unknown_callers);
    }
    let rows = unknown_callers
        .into_iter()
        .map(|one| [one.instance_id.to_string(), one.source, one.calls.to_string(), one.last_seen.to_string()]);
    output::write(output::table(["CLAIMED INSTANCE ID", "FROM", "CALLS", "LAST"], rows).as_bytes())
}

fn list(options: &GlobalOptions) -> Result<()> {
    let devices = options.open()?.read(|view| view.devices())?;
    if options.json {
        return output::json(&devices.iter().map(Enrolment::describe).collect::<Value>());
    }
    let row = |device: Enrolment| {
        let status = if device.revoked { "revoked" } else { "enrolled" };
        let (profile, instance_id) = (device.accepted_profile().label().to_string(), device.instance_id.to_string());
        [device.name, cell(device.model), profile, cell(device.address), status.into(), instance_id]
    };
    let header = ["DEVICE", "MODEL", "PROFILE", "ADDRESS", "STATUS", "INSTANCE ID"];
    output::write(output::table(header, devices.into_iter().map(row)).as_bytes())
}

fn details(options: &GlobalOptions, device: &str) -> Result<Value> {
    let mut gateway = options.open()?;
    let target = gateway.read(|view| SubmodulePath::find(view, device))?;
    if target.part().instance_id != target.root.instance_id {
        return Ok(target.part().describe());
    }
    let DeviceReport { device, standing, verdict, .. } = gateway.device_report(device)?;
    let mut details = device.describe();
    if let (Value::Object(details), Value::Object(standing)) = (&mut details, json!(standing)) {
        details.extend(standing);
    }
    details["claims"] = verdict.map(|verdict| verdict.claims()).into();
    Ok(details)
}
