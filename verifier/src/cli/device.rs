//! `device …`

use std::path::PathBuf;

use anyhow::{Context as _, Result};
use avow_host::binary::Hex;
use avow_host::config::{ByName, choose};
use avow_host::key::Key;
use avow_host::record::{KeyHolder, Record};
use avow_host::{files, output, process};
use avow_proto::Profile;
use avow_proto::cose::Algorithm;
use avow_transport::Uri;
use serde_json::{Value, json};

use super::Context;
use super::show::{self, cell};
use crate::gateway::find_device;
use crate::model::{Device, Enrolment};
use crate::time::Time;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Enrol a device from the record that `avow-attester init` printed, or from its key and instance ID
    Add(Add),
    /// Change a device's name, address or what its tokens must show
    Set {
        /// The device's name or instance ID
        device: String,
        #[command(flatten)]
        fields: Fields,
    },
    /// List the enrolled devices
    List,
    /// Show a device's enrolment, state and last claims
    Show {
        /// The device's name or instance ID
        device: String,
    },
    /// Make a device untrusted, whatever evidence it gives
    Revoke {
        /// The device's name or instance ID
        device: String,
    },
    /// Forget a device
    Remove {
        /// The device's name or instance ID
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
}

impl Fields {
    fn apply(self, device: &mut Enrolment) {
        device.name = self.name.unwrap_or(std::mem::take(&mut device.name));
        device.model = self.model.or(device.model.take());
        device.profile = self.profile.map_or(device.profile, ByName);
        device.address = self.address.or(device.address.take());
        device.implementation_id = self.implementation_id.or(device.implementation_id.take());
        device.client_id = self.client_id.or(device.client_id);
        device.key_holder = self.key_holder.map_or(device.key_holder, ByName);
    }
}

impl Command {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        let report = |device: &Enrolment, done: &str| {
            output::report(context.json, &device.describe(), &format!("{done} {}.", device.name))
        };
        match self {
            Self::Add(add) => {
                let device = Device(add.enrolment()?);
                device.0.check()?;
                let is_new = context.create()?.add_device(&device)?;
                if device.0.address.is_none() {
                    process::remark(
                        "It has no address, so it is not challenged. Give it one with `device set --address`.",
                    );
                }
                report(&device.0, if is_new { "Enrolled" } else { "Already enrolled:" })
            }
            Self::Set { device, fields } => {
                report(&context.open()?.amend_device(&device, |device| fields.apply(device))?, "Changed")
            }
            Self::List => list(context),
            Self::Show { device } => show::details(context, &details(context, &device)?),
            Self::Revoke { device } => {
                report(&context.open()?.amend_device(&device, |device| device.revoked = true)?, "Revoked")
            }
            Self::Remove { device } => {
                let mut gateway = context.open()?;
                let (_, enrolment) = gateway.store.read(|view| find_device(view, &device))?;
                gateway.remove_device(&device)?;
                report(&enrolment, "Removed")
            }
        }
    }
}

impl Add {
    fn enrolment(self) -> Result<Enrolment> {
        let mut device = match (&self.record, &self.key) {
            (Some(path), _) => Record::parse(&files::read(path, files::MAX_SMALL_FILE)?)
                .with_context(|| path.display().to_string())?
                .into(),
            (None, path) => {
                let key = Key::load(path.as_ref().context("give a record or --key")?, self.algorithm)?;
                Enrolment::new(None, self.instance_id.unwrap_or(Hex(key.instance_id()?.into())), &key)
            }
        };
        self.fields.apply(&mut device);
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
    let (device, standing, verdict) = context.open()?.review(Time::now(), |ledger| {
        let (id, device) = find_device(ledger.store, device)?;
        let verdict = ledger.store.evidence(id)?.map(|evidence| ledger.judge(&device, &evidence)).transpose()?;
        Ok((device, ledger.store.standing(id, ledger.now)?, verdict))
    })?;
    let mut details = device.describe();
    if let (Value::Object(details), Value::Object(standing)) = (&mut details, json!(standing)) {
        details.extend(standing);
    }
    details["claims"] = verdict.map(|verdict| verdict.claims()).into();
    Ok(details)
}
