//! `secret …` and `device credentials`

use std::path::PathBuf;

use anyhow::Result;
use avow_host::binary::Hex;
use avow_host::{files, output, process};
use serde_json::json;

use super::show::{self, count};
use super::storage_key::with_storage_key_remark;
use super::{GlobalOptions, remark_all};
use crate::fleet::{Mode, NamedScope, NewSecret, Recovered};
use crate::model::{Conditions, Denial, LARGEST_SECRET, Labels, SecretReport};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Store a secret for some devices; a name can have another value for other devices
    Add(Add),
    /// List the secrets and who gets them, without their values
    List,
    /// Stop giving out a secret; a device that has got it keeps it
    Remove {
        /// The secret's name
        name: String,
        #[command(flatten)]
        scope: ScopeFlags,
        /// Remove it for all devices
        #[arg(long, conflicts_with_all = ["model", "label", "device"])]
        all: bool,
    },
    /// Print one device's value of a generated secret; the audit log records that
    Recover {
        /// The secret's name
        name: String,
        /// The device, even if it has been removed
        #[arg(long)]
        device: String,
        /// Choose another device that has had it, by its secret_id in the audit log
        #[arg(long, value_name = "HEX")]
        secret_id: Option<Hex>,
    },
    /// Give up the storage key, after `secret remove` and `ca remove`, if it is lost; no generated value can be recovered then
    Reset,
}

#[derive(clap::Args)]
pub(super) struct ScopeFlags {
    /// The devices of this model
    #[arg(long)]
    model: Option<String>,
    /// The devices with this label; repeat for those that have all
    #[arg(long, value_name = "KEY=VALUE")]
    label: Vec<Labels>,
    /// This one device
    #[arg(long, conflicts_with_all = ["model", "label"])]
    device: Option<String>,
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("who").required(true).multiple(true).args(["model", "label", "device"]))]
#[command(group = clap::ArgGroup::new("value").required(true).args(["file", "generate"]))]
pub(super) struct Add {
    /// What devices ask for, such as disk
    name: String,
    #[command(flatten)]
    scope: ScopeFlags,
    /// The value: this file's exact bytes, up to 16 KiB; - is standard input
    #[arg(long, value_name = "FILE")]
    file: Option<PathBuf>,
    /// Give each device a value of its own: 64 hex digits
    #[arg(long)]
    generate: bool,
    /// Also give it to a device in the state warning
    #[arg(long)]
    allow_warning: bool,
    /// Give it only to a device whose key is in hardware
    #[arg(long)]
    require_hardware_key: bool,
    /// Give it only to a device that an operator has enrolled or approved
    #[arg(long)]
    require_approval: bool,
    /// Replace the value that these devices have under this name; repeat its conditions
    #[arg(long)]
    replace: bool,
}

impl ScopeFlags {
    fn into_scope(self) -> Result<NamedScope> {
        Ok(NamedScope { device: self.device, model: self.model, labels: Labels::join(&self.label)? })
    }
}

impl Command {
    pub(super) fn run(self, options: &GlobalOptions) -> Result<()> {
        match self {
            Self::Add(add) => add.run(options),
            Self::List => list(options),
            Self::Remove { name, scope, all } => {
                let removed = options.open()?.remove_secret(&name, &scope.into_scope()?, all, Mode::Commit)?;
                if removed.iter().any(|grant| grant.generated) {
                    process::remark(
                        "If you generate it again under this name, each device gets the value that it had.",
                    );
                }
                let audiences: Vec<_> = removed.iter().map(SecretReport::audience).collect();
                output::report(options.json, &removed, &format!("Removed {name} for {}.", audiences.join(", and ")))
            }
            Self::Reset => {
                options.open()?.reset_data_key()?;
                output::report(options.json, &json!({"reset": true}), "The store needs no storage key now.")
            }
            Self::Recover { name, device, secret_id } => {
                let Recovered { value, namesakes } =
                    options.require()?.recover_secret(&name, &device, secret_id.as_ref())?;
                for (id, at) in namesakes.iter().filter(|_| secret_id.is_none()) {
                    process::remark(&format!(
                        "An earlier {device} had another value until {at}; for that, add --secret-id {id}"
                    ));
                }
                if options.json {
                    return output::json(&json!({"name": name, "device": device, "hex": hex::encode(&value)}));
                }
                output::write(&value)
            }
        }
    }
}

impl Add {
    fn run(self, options: &GlobalOptions) -> Result<()> {
        let Self { name, scope, file, allow_warning, require_hardware_key, require_approval, replace, .. } = self;
        let value = file.map(|path| files::read_past(&path, LARGEST_SECRET)).transpose()?.map(Into::into);
        let (scope, conditions) =
            (scope.into_scope()?, Conditions { allow_warning, require_hardware_key, require_approval });
        let mut gateway = options.create()?;
        let new = NewSecret { name, scope: scope.clone(), conditions, value, replace };
        let added = with_storage_key_remark(&mut gateway, |gateway| gateway.add_secret(new, Mode::Commit))?;
        remark_all(gateway.grant_warnings(&[NamedScope { device: added.device.clone(), ..scope }])?);
        output::report(options.json, &added, &format!("Stored {} for {}.", added.name, added.audience()))
    }
}

fn list(options: &GlobalOptions) -> Result<()> {
    let secrets = options.open()?.secrets()?;
    let row = |secret: &SecretReport| {
        let conditions = Some(secret.conditions.phrases().join(", ")).filter(|text| !text.is_empty());
        let value = if secret.generated { "generated" } else { "stored" };
        [secret.name.clone(), secret.audience(), value.into(), show::cell(conditions)]
    };
    match secrets[..] {
        _ if options.json => output::json(&secrets),
        [] => output::line("No secrets. Store one with `avow-verifier secret add`."),
        _ => output::write(output::table(["SECRET", "FOR", "VALUE", "CONDITIONS"], secrets.iter().map(row)).as_bytes()),
    }
}

pub(super) fn show_credentials(options: &GlobalOptions, device: &str) -> Result<()> {
    let report = options.open()?.credentials_of(device)?;
    if options.json {
        return output::json(&report);
    }
    let outlook = |refusal: Option<Denial>| refusal.map_or("yes".into(), |denial| format!("no: {}", denial.phrase()));
    let secrets = report.secrets.iter().map(|secret| [format!("secret {}", secret.name), outlook(secret.refusal)]);
    let certificate = match report.certificate_refusal {
        Some(Denial::NotGranted) => "no: its model gets none; see `ca init` or `ca set`".into(),
        other => outlook(other),
    };
    let rows = secrets.chain([["certificate".into(), certificate]]);
    output::write(output::table(["CREDENTIAL", "WOULD GET IT NOW"], rows).as_bytes())?;
    match report.certificates.iter().map(|certificate| certificate.until).max() {
        Some(end) => {
            output::line(&format!("It holds {}, until {end}.", count(report.certificates.len(), "certificate")))
        }
        None => Ok(()),
    }
}
