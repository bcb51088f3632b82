//! `device …`

use std::path::PathBuf;

use anyhow::{Context as _, Result, bail, ensure};
use avow_host::binary::Hex;
use avow_host::config::{ByName, choose};
use avow_host::key::Key;
use avow_host::record::{KeyHolder, Record};
use avow_host::watermark::Uuid;
use avow_host::{command, files, output, process};
use avow_proto::Profile;
use avow_proto::cose::Algorithm;
use avow_proto::eat::Labels;
use avow_transport::Uri;
use serde_json::{Value, json};

use super::Context;
use super::show::{self, cell};
use crate::gateway::{Place, find_device};
use crate::model::{Device, Enrolment, WatermarkCheck, WatermarkSource};
use crate::time::Time;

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
    },
    /// List the enrolled devices
    List,
    /// Show a device's enrolment, state and last claims
    Show {
        /// The device's name or instance ID, or DEVICE/SUBMODULE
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

#[derive(clap::Args)]
pub(super) struct Add {
    /// The enrolment record; - is standard input
    #[arg(required_unless_present = "key", conflicts_with_all = ["key", "instance_id"])]
    record: Option<PathBuf>,
    /// The file with the key that checks its tokens
    #[arg(long)]
    key: Option<PathBuf>,
    /// The key's algorithm, where its file does not say [default for a raw secret: HS256]
    #[arg(long = "alg", value_name = "ALG", requires = "key", value_parser = choose::<Algorithm>)]
    algorithm: Option<Algorithm>,
    /// The ID that its tokens carry [default: derived from the key, as PSA recommends]
    #[arg(long, value_name = "HEX")]
    instance_id: Option<Hex>,
    /// Enrol it as a part of this EAT device, whose tokens must then carry one of its
    #[arg(long, value_name = "DEVICE", conflicts_with = "address")]
    submodule_of: Option<String>,
    #[command(flatten)]
    fields: Fields,
}

#[derive(clap::Args)]
pub(super) struct Fields {
    /// The device's name
    #[arg(long)]
    name: Option<String>,
    /// The model whose releases it must run [default: its implementation ID]
    #[arg(long)]
    model: Option<String>,
    /// The kind of token that it sends [default: psa]
    #[arg(long, value_parser = choose::<Profile>)]
    profile: Option<Profile>,
    /// Where it is challenged, such as coap://192.0.2.7
    #[arg(long, value_name = "URI")]
    address: Option<Uri>,
    /// The implementation ID that its tokens must carry
    #[arg(long, value_name = "HEX")]
    implementation_id: Option<Hex>,
    /// The client ID that its tokens must carry
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    client_id: Option<i32>,
    /// What holds its private key: software, hardware-key or root-of-trust [default: software]
    #[arg(long, value_name = "KIND", value_parser = choose::<KeyHolder>)]
    key_holder: Option<KeyHolder>,
    /// For EAT: the file with the key that its tokens are encrypted with
    #[arg(long, value_name = "KEY")]
    encryption_key: Option<PathBuf>,
    /// For AISS: the UUID of the watermark that its tokens must carry
    #[arg(long, value_name = "UUID")]
    watermark_id: Option<Uuid>,
    /// The program that gets a nonce and prints the right watermark
    #[arg(long, value_name = "PROGRAM")]
    watermark_command: Option<PathBuf>,
    /// The file with the key of a software stand-in for the watermark
    #[arg(long, value_name = "KEY", conflicts_with = "watermark_command")]
    watermark_stand_in_key: Option<PathBuf>,
}

impl Fields {
    fn watermark_command(&self) -> Result<Option<command::Command>> {
        let Some(path) = &self.watermark_command else { return Ok(None) };
        ensure!(path.is_file(), "there is no program {}; give its path", path.display());
        let program = std::path::absolute(path)?.to_str().context("the program's path is not UTF-8")?.to_string();
        Ok(command::Command::try_from(vec![program]).ok())
    }

    fn apply_watermark(&self, device: &mut Enrolment) -> Result<()> {
        let stand_in =
            self.watermark_stand_in_key.as_deref().map(Key::load_symmetric).transpose()?.map(WatermarkSource::StandIn);
        let (id, source) = device.watermark.take().map(|check| (check.id, check.source)).unzip();
        device.watermark = match (
            self.watermark_id.or(id),
            self.watermark_command()?.map(WatermarkSource::Command).or(stand_in).or(source),
        ) {
            (Some(id), Some(source)) => Some(WatermarkCheck { id, source }.into()),
            (None, None) => None,
            _ => bail!("a watermark needs --watermark-id, and --watermark-command or --watermark-stand-in-key"),
        };
        Ok(())
    }

    fn apply(self, device: &mut Enrolment) -> Result<()> {
        self.apply_watermark(device)?;
        device.encryption_key =
            self.encryption_key.as_deref().map(Key::load_symmetric).transpose()?.or(device.encryption_key.take());
        // What the new profile has no claim for is dropped with the old one.
        device.client_id.take_if(|_| self.profile.is_some_and(|profile| !profile.is_psa()));
        device.implementation_id.take_if(|_| self.profile.and_then(Labels::of_profile).is_some());
        device.name = self.name.unwrap_or(std::mem::take(&mut device.name));
        device.model = self.model.or(device.model.take());
        device.profile = self.profile.map_or(device.profile, ByName);
        device.address = self.address.or(device.address.take());
        device.implementation_id = self.implementation_id.or(device.implementation_id.take());
        device.client_id = self.client_id.or(device.client_id);
        device.key_holder = self.key_holder.map_or(device.key_holder, ByName);
        Ok(())
    }
}

impl Command {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        let report = |device: &Enrolment, done: &str| {
            output::report(context.json, &device.describe(), &format!("{done} {}.", device.name))
        };
        match self {
            Self::Add(mut add) => {
                let (parent, device) = (add.submodule_of.take(), Device(add.enrolment()?));
                device.0.check()?;
                let is_new = match &parent {
                    Some(parent) => context.open()?.add_submodule(parent, &device)?,
                    None => context.create()?.add_device(&device)?,
                };
                if device.0.address.is_none() && parent.is_none() {
                    process::remark(
                        "It has no address, so it is not challenged. Give it one with `device set --address`.",
                    );
                }
                report(&device.0, if is_new { "Enrolled" } else { "Already enrolled:" })
            }
            Self::Set { device, fields, reset_boot_count } => {
                let mut gateway = context.open()?;
                if reset_boot_count {
                    gateway.reset_boot_count(&device)?;
                }
                report(&gateway.amend_device(&device, |device| fields.apply(device))?, "Changed")
            }
            Self::List => list(context),
            Self::Show { device } => show::details(context, &details(context, &device)?),
            Self::Revoke { device } => {
                let mut gateway = context.open()?;
                gateway.revoke_device(&device)?;
                report(&gateway.enrolment(&device)?, "Revoked")
            }
            Self::Remove { device } => {
                let mut gateway = context.open()?;
                let enrolment = gateway.enrolment(&device)?;
                gateway.remove_device(&device)?;
                report(&enrolment, "Removed")
            }
        }
    }
}

impl Add {
    fn enrolment(self) -> Result<Enrolment> {
        let mut device = match (&self.record, &self.key) {
            (Some(path), _) => {
                let record = Record::parse(&files::read(path, files::MAX_SMALL_FILE)?)
                    .with_context(|| path.display().to_string())?;
                Enrolment::from_record(record, self.fields.watermark_command()?)?
            }
            (None, path) => {
                let key = Key::load(path.as_ref().context("give a record or --key")?, self.algorithm)?;
                Enrolment::new(None, self.instance_id.unwrap_or(Hex(key.instance_id()?.into())), &key)
            }
        };
        self.fields.apply(&mut device)?;
        device.model = device.model.or_else(|| device.implementation_id.as_ref().map(Hex::to_string));
        Ok(device)
    }
}

fn list(context: &Context) -> Result<()> {
    let devices = context.open()?.store.read(|view| view.devices())?;
    if context.json {
        return output::json(&devices.iter().map(Enrolment::describe).collect::<Value>());
    }
    let row = |device: Enrolment| {
        let status = if device.revoked { "revoked" } else { "enrolled" };
        let (profile, instance_id) = (device.profile.0.to_string(), device.instance_id.to_string());
        [device.name, cell(device.model), profile, cell(device.address), status.into(), instance_id]
    };
    let header = ["DEVICE", "MODEL", "PROFILE", "ADDRESS", "STATUS", "INSTANCE ID"];
    output::write(output::table(header, devices.into_iter().map(row)).as_bytes())
}

fn details(context: &Context, device: &str) -> Result<Value> {
    let mut gateway = context.open()?;
    let place = gateway.store.read(|view| Place::find(view, device))?;
    if place.part().instance_id != place.root.instance_id {
        return Ok(place.part().describe());
    }
    let (device, standing, verdict) = gateway.review(Time::now(), |ledger| {
        let (id, device) = find_device(ledger.store, device)?;
        let verdict = ledger.store.evidence(id)?.map(|evidence| ledger.judge(&device, &evidence, None)).transpose()?;
        Ok((device, ledger.store.standing(id, ledger.now)?, verdict))
    })?;
    let mut details = device.describe();
    if let (Value::Object(details), Value::Object(standing)) = (&mut details, json!(standing)) {
        details.extend(standing);
    }
    details["claims"] = verdict.map(|verdict| verdict.claims()).into();
    Ok(details)
}
