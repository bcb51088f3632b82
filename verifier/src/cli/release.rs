//! `release …`

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, anyhow, ensure};
use avow_host::measure::{Meter, parse_assignment};
use avow_host::{output, process};
use serde_json::{Value, json};

use super::{Context, read_token, show};
use crate::appraisal::{Freshness, reported_release};
use crate::gateway::{Gateway, Place};
use crate::model::{Reason, Reference, Release};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Approve a whole set of components for a model
    Add(Add),
    /// List the releases
    List {
        /// Only this model's
        #[arg(long)]
        model: Option<String>,
    },
    /// Show a release's components
    Show(Which),
    /// Make every device that runs a release untrusted
    Revoke(Which),
    /// Forget a release
    Remove(Which),
}

#[derive(clap::Args)]
pub(super) struct Which {
    /// The release's name
    name: String,
    /// Its model; needed if several have a release of this name
    #[arg(long)]
    model: Option<String>,
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("source").required(true))]
pub(super) struct Add {
    /// The release's name, such as 1.4.2
    name: String,
    /// The model that may run it [default: that of the device whose token is used]
    #[arg(long, required_unless_present_any = ["from_device", "from_token"])]
    model: Option<String>,
    /// Challenge this device, and approve what it runs
    #[arg(long, value_name = "DEVICE", group = "source")]
    from_device: Option<String>,
    /// Approve what this token of an enrolled device lists
    #[arg(long, value_name = "FILE", group = "source")]
    from_token: Option<PathBuf>,
    /// A file or directory, measured as the attester does; repeat for each component
    #[arg(long, value_name = "TYPE=PATH", group = "source", value_parser = parse_assignment)]
    component: Vec<(String, PathBuf)>,
}

impl Command {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        let report = |release: &Release, done: &str| {
            let sentence = format!("{done} release {} of model {}.", release.name, release.model);
            output::report(context.json, &describe(release), &sentence)
        };
        let find = |which: Which| -> Result<(Gateway, Release)> {
            let mut gateway = context.open()?;
            let release = gateway.release(which.model.as_deref(), &which.name)?;
            Ok((gateway, release))
        };
        match self {
            Self::Add(add) => {
                let release = add.release(context)?;
                release.check()?;
                let is_new = context.create()?.add_release(&release)?;
                report(&release, if is_new { "Approved" } else { "Already approved:" })?;
                if context.json { Ok(()) } else { output::write(components(&release).as_bytes()) }
            }
            Self::List { model } => list(context, model.as_deref()),
            Self::Show(which) => show::details(context, &describe(&find(which)?.1)),
            Self::Revoke(which) => {
                let (mut gateway, release) = find(which)?;
                gateway.revoke_release(&release.model, &release.name)?;
                report(&Release { revoked: true, ..release }, "Revoked")
            }
            Self::Remove(which) => {
                let (mut gateway, release) = find(which)?;
                gateway.remove_release(&release.model, &release.name)?;
                report(&release, "Removed")
            }
        }
    }
}

impl Add {
    fn release(&self, context: &Context) -> Result<Release> {
        let reported = match (&self.from_device, &self.from_token) {
            (Some(device), _) => process::block_on(ask_device(context, device, &self.name))?,
            (_, Some(path)) => read_signed(context, path, &self.name)?,
            (None, None) => return self.measured(),
        };
        let mut release =
            reported.map_err(|doubt| anyhow!("cannot approve software on the word of this token: {doubt}"))?;
        if let Some(model) = self.model.clone().filter(|model| *model != release.model) {
            process::remark(&format!(
                "The device is of model {}, so this release does not apply to it.",
                release.model
            ));
            release.model = model;
        }
        Ok(release)
    }

    fn measured(&self) -> Result<Release> {
        let mut release = Release::new(self.model.as_deref().unwrap_or_default(), &self.name);
        for (kind, path) in &self.component {
            ensure!(release.components.iter().all(|other| other.label() != kind), "--component names {kind} twice");
            let digest = Meter::default().measure(path);
            release =
                release.with_component(kind, &digest.with_context(|| format!("cannot measure {}", path.display()))?);
        }
        Ok(release)
    }
}

async fn ask_device(context: &Context, device: &str, name: &str) -> Result<Result<Release, Reason>> {
    let mut gateway = context.open()?;
    let place = gateway.store.read(|view| Place::find(view, device))?;
    let round = gateway.ask(&place.root.name).await?;
    gateway.conclude(round.clone())?;
    let token = round.answer.map_err(|trouble| anyhow!("cannot ask {device} what it runs: {trouble}"))?;
    let token = place
        .extract(&token)
        .with_context(|| format!("the token of {} has none of {device} in it", place.root.name))?;
    Ok(reported_release(place.part(), &token, Freshness::Given(&round.nonce), name))
}

fn read_signed(context: &Context, path: &Path, name: &str) -> Result<Result<Release, Reason>> {
    let token = read_token(path)?.map_err(|reason| anyhow!("{reason}"))?;
    Ok(context
        .open()?
        .author_of(&token)?
        .and_then(|(device, _)| reported_release(&device, &token, Freshness::Unchecked, name)))
}

fn describe(release: &Release) -> Value {
    json!({"name": release.name, "model": release.model, "status": release.status(), "components": release.components})
}

fn components(release: &Release) -> String {
    let row = |reference: &Reference| {
        [show::cell(reference.kind.as_ref()), show::cell(reference.version.as_ref()), reference.digest.to_string()]
    };
    output::table(["COMPONENT", "VERSION", "DIGEST"], release.components.iter().map(row))
}

fn list(context: &Context, model: Option<&str>) -> Result<()> {
    let mut releases = context.open()?.store.read(|view| view.releases())?;
    releases.retain(|release| model.is_none_or(|model| model == release.model));
    if context.json {
        return output::json(&releases.iter().map(describe).collect::<Value>());
    }
    let row = |release: &Release| {
        let kinds: Vec<_> = release.components.iter().map(|reference| show::cell(reference.kind.as_ref())).collect();
        [release.model.clone(), release.name.clone(), release.status().into(), kinds.join(", ")]
    };
    output::write(output::table(["MODEL", "RELEASE", "STATUS", "COMPONENTS"], releases.iter().map(row)).as_bytes())
}
