//! `device …`

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use avow_appraisal::input::TrustAnchor;
use avow_appraisal::time::Time;
use avow_host::config::{ByName, Named, choose};
use avow_host::record::KeyHolder;
use avow_host::{output, process};
use serde_json::Value;

use super::device_change::{Set, Targets, remark_on_plain_address};
use super::enrolment::{Add, Credentials};
use super::options::LabelFilter;
use super::show::{self, cell};
use super::{GlobalOptions, device_list, diff, remark_all, waiting};
use crate::fleet::{DeviceAction, DeviceReport, Mode, SubmodulePath, USUAL_GRACE, parse_grace};
use crate::model::{Device, Enrolment, Labels, sort_key, to_key};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Enrol a device from the record that `avow-attester init` printed, or from its key and instance ID
    Add(Box<Add>),
    /// Change a device's name, labels, address or what its tokens must show
    Set(Box<Set>),
    /// Give a device a new key, and let the old one work a while longer
    RotateKey {
        /// The device's name or instance ID, or DEVICE/SUBMODULE
        device: String,
        #[command(flatten)]
        credentials: Box<Credentials>,
        /// How long the old key still works; 0 ends that now
        #[arg(long, value_name = "T", default_value = USUAL_GRACE, value_parser = parse_grace)]
        grace: Duration,
        /// What holds the new key [default: what its record says, else software]
        #[arg(long, value_name = "KIND", value_parser = choose::<KeyHolder>)]
        key_holder: Option<KeyHolder>,
    },
    /// Enrol every device in a CSV file, or in a folder or bundle of factory certificates; or none if one is bad
    Import {
        /// A CSV file needs the columns instance_id and key; - is standard input
        file: PathBuf,
        /// The code page of a file that is not UTF-8 or UTF-16, such as windows-1252
        #[arg(long, value_name = "NAME")]
        encoding: Option<avow_host::text::CodePage>,
        /// For certificates: the authority that must have issued them [default: any]
        #[arg(long, value_name = "NAME")]
        authority: Option<String>,
        /// For certificates: a label for each new device; repeat for more
        #[arg(long, value_name = "KEY=VALUE")]
        label: Vec<Labels>,
    },
    /// List the newcomers that wait for approval
    Waiting {
        /// List the rejected ones too
        #[arg(long)]
        rejected: bool,
    },
    /// Enrol newcomers from the waiting list
    Approve(waiting::Approve),
    /// Turn newcomers away; they do not come back to the list
    Reject(waiting::Newcomers),
    /// Write the enrolled devices as CSV
    Export {
        /// The file [default: standard output]
        file: Option<PathBuf>,
        /// Include HMAC keys and pre-shared keys
        #[arg(long)]
        secrets: bool,
        #[command(flatten)]
        filter: LabelFilter,
    },
    /// List the devices that have pushed evidence and are not enrolled
    Unknown,
    /// List the enrolled devices
    List(LabelFilter),
    /// Show a device's enrolment, state and last claims
    Show {
        /// The device's name or instance ID, or DEVICE/SUBMODULE
        device: String,
    },
    /// Show which secrets and certificates a device would get now, and why not
    Credentials {
        /// The device's name or instance ID
        device: String,
    },
    /// List the files in which a device differs from the nearest release; exits with 1 if anything differs
    Diff {
        /// The device's name or instance ID
        device: String,
    },
    /// Make a device untrusted, whatever evidence it gives
    #[command(mut_args(with_short_aliases))]
    Revoke(Targets),
    /// Undo a revocation; the device is judged by its last evidence again
    #[command(mut_args(with_short_aliases))]
    Reinstate(Targets),
    /// Forget a device
    #[command(mut_args(with_short_aliases))]
    Remove(Targets),
}

/// In `device set`, `--label` and `--model` give a value. Elsewhere they choose by one.
fn with_short_aliases(flag: clap::Arg) -> clap::Arg {
    match flag.get_id().as_str() {
        "with_label" => flag.visible_alias("label"),
        "of_model" => flag.visible_alias("model"),
        _ => flag,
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
            Self::Credentials { device } => super::secret::show_credentials(options, &device),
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
                if parent.is_none() {
                    remark_all(gateway.remark_on_grants(&path)?);
                }
                report(&device.0, if is_new { "Enrolled" } else { "Already enrolled:" })
            }
            Self::Set(set) => set.run(options),
            Self::RotateKey { device, credentials, grace, key_holder } => {
                rotate_key(options, &device, *credentials, key_holder, grace)
            }
            Self::Import { file, encoding, authority, label } => {
                device_list::import(options, &file, encoding, authority.as_deref(), &Labels::join(&label)?)
            }
            Self::Waiting { rejected } => waiting::list(options, rejected),
            Self::Approve(approve) => approve.run(options),
            Self::Reject(newcomers) => newcomers.reject(options),
            Self::Export { file, secrets, filter } => {
                device_list::export(options, &file.unwrap_or("-".into()), secrets, &filter.labels()?)
            }
            Self::Unknown => list_unknown(options),
            Self::List(filter) => list(options, &filter.labels()?),
            Self::Show { device } => show::details(options, &details(options, &device)?),
            Self::Revoke(targets) => targets.run(options, &DeviceAction::Revoke),
            Self::Reinstate(targets) => targets.run(options, &DeviceAction::Reinstate),
            Self::Remove(targets) => targets.run(options, &DeviceAction::Remove),
        };
        done.map(|()| 0)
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
    let (after, effect) =
        gateway.rotate(device, &successor, has_token.then_some(successor.profile.0), grace, Mode::Commit)?;
    remark_all(gateway.device_warnings(&path)?);
    remark_on_rotation(&before, &after, gateway.now());
    let until = after.former_key.as_ref().map(|former| former.until).filter(|until| *until > gateway.now());
    let ending = until.map_or("No other key works".into(), |until| format!("The old one works until {until}"));
    let sentence = format!("{} has this key, with instance ID {}. {ending}", after.name, after.instance_id);
    show::change(options, after.describe(), &sentence, &effect, false)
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

fn list(options: &GlobalOptions, labels: &Labels) -> Result<()> {
    let mut devices = options.open()?.read(|view| view.devices())?;
    devices.retain(|device| labels.are_in(device.labels.as_str()));
    if options.json {
        return output::json(&devices.iter().map(Enrolment::describe).collect::<Value>());
    }
    devices.sort_by_cached_key(|device| sort_key(&device.name));
    let row = |device: Enrolment| {
        let status = if device.revoked { "revoked" } else { "enrolled" };
        let (profile, instance_id) = (device.accepted_profile().label().to_string(), device.instance_id.to_string());
        [
            device.name,
            cell(device.model),
            profile,
            cell(device.address),
            status.into(),
            instance_id,
            cell(Some(device.labels).filter(|labels| !labels.is_empty())),
        ]
    };
    let header = ["DEVICE", "MODEL", "PROFILE", "ADDRESS", "STATUS", "INSTANCE ID", "LABELS"];
    output::write(output::table(header, devices.into_iter().map(row)).as_bytes())
}

fn details(options: &GlobalOptions, device: &str) -> Result<Value> {
    let mut gateway = options.open()?;
    let target = gateway.read(|view| SubmodulePath::find(view, device))?;
    if target.part().instance_id != target.root.instance_id {
        return Ok(target.part().describe());
    }
    let DeviceReport { device, standing, verdict, .. } = gateway.device_report(device)?;
    let mut details = show::merged(device.describe(), standing);
    // A tree would show an empty heading.
    if device.labels.is_empty() && !options.json {
        details["labels"] = Value::Null;
    }
    details["claims"] = verdict.map(|verdict| verdict.claims()).into();
    Ok(details)
}
