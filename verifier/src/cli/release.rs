//! `release …`

use anyhow::Result;
use avow_host::{output, process};
use serde_json::{Value, json};

use super::Context;
use super::release_add::Add;
use super::show::{self, cell, count};
use crate::gateway::Gateway;
use crate::model::{Event, Reference, Release, ReleaseCounts, ReleaseReport};
use crate::time::Time;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Approve a whole set of components for a model
    Add(Add),
    /// List the releases, and how many devices run each
    List {
        /// Only this model's
        #[arg(long)]
        model: Option<String>,
    },
    /// Show a release's components
    Show(Which),
    /// Warn of every device that runs a release, and make it untrusted after a date
    Deprecate {
        #[command(flatten)]
        which: Which,
        /// The last day (in UTC), a moment or a time from now: 2027-01-31, 2027-01-31T18:00:00Z or 14d
        #[arg(long, value_name = "DATE", value_parser = Time::parse_end)]
        until: Time,
    },
    /// Make every device that runs a release untrusted
    Revoke {
        #[command(flatten)]
        which: Which,
        /// Only list the devices whose state would change
        #[arg(long)]
        dry_run: bool,
    },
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

impl Command {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        let report = |gateway: &mut Gateway, release: &Release, done: &str, ending: &str| {
            let sentence = format!("{done} release {} of model {}{ending}.", release.name, release.model);
            // Counting reads the whole fleet, and only JSON shows it.
            let counts = if context.json { counts(gateway)? } else { ReleaseCounts::new() };
            output::report(context.json, &describe(release, &counts), &sentence)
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
                let mut gateway = context.create()?;
                let is_new = gateway.add_release(&release)?;
                remark_if_unused(&mut gateway, &release.model)?;
                report(&mut gateway, &release, if is_new { "Approved" } else { "Already approved:" }, "")?;
                if context.json { Ok(()) } else { output::write(components(&release).as_bytes()) }
            }
            Self::List { model } => list(context, model.as_deref()),
            Self::Show(which) => {
                let (mut gateway, release) = find(which)?;
                show::details(context, &describe(&release, &counts(&mut gateway)?))
            }
            Self::Deprecate { which, until } => {
                let (mut gateway, release) = find(which)?;
                gateway.deprecate_release(&release.model, &release.name, until.into())?;
                if until <= Time::now() {
                    process::remark(
                        "That is in the past, so its devices are untrusted now. A later --until undoes this.",
                    );
                }
                report(
                    &mut gateway,
                    &Release { deprecated_until: Some(until), ..release },
                    "Deprecated",
                    &format!(" until {until}"),
                )
            }
            Self::Revoke { which, dry_run: true } => {
                let (mut gateway, release) = find(which)?;
                forecast(context, &gateway.rehearse(|ledger| ledger.revoke(&release.model, &release.name).map(drop))?)
            }
            Self::Revoke { which, dry_run: false } => {
                let (mut gateway, release) = find(which)?;
                let affected = gateway.change(Time::now, |ledger| ledger.revoke(&release.model, &release.name))?;
                let ending = format!("; {} became untrusted", count(affected, "device"));
                report(&mut gateway, &Release { revoked: true, ..release }, "Revoked", &ending)
            }
            Self::Remove(which) => {
                let (mut gateway, release) = find(which)?;
                gateway.remove_release(&release.model, &release.name)?;
                report(&mut gateway, &release, "Removed", "")
            }
        }
    }
}

pub(super) fn remark_if_unused(gateway: &mut Gateway, model: &str) -> Result<()> {
    if gateway.store.read(|view| view.lacks_model(model))? {
        process::remark(&format!("No enrolled device is of model {model}; check --model."));
    }
    Ok(())
}

fn counts(gateway: &mut Gateway) -> Result<ReleaseCounts> {
    gateway.store.read(|view| view.release_counts())
}

fn describe(release: &Release, counts: &ReleaseCounts) -> Value {
    json!(release.report(counts, Time::now()))
}

fn forecast(context: &Context, changes: &[Event]) -> Result<()> {
    let affected: Vec<_> = changes.iter().filter(|event| event.is_distrust()).collect();
    if context.json {
        let devices = affected
            .iter()
            .map(|event| json!({"name": event.device, "state": event.previous, "would_be": event.state}));
        return output::json(&json!({"dry_run": true, "affected": devices.collect::<Value>()}));
    }
    output::line(&format!("{} would become untrusted. Nothing was changed.", count(affected.len(), "device")))?;
    let rows = affected.iter().map(|event| [event.device.clone(), event.previous.to_string()]);
    if affected.is_empty() { Ok(()) } else { output::write(output::table(["DEVICE", "STATE NOW"], rows).as_bytes()) }
}

fn components(release: &Release) -> String {
    let row =
        |reference: &Reference| [cell(reference.kind.as_ref()), cell(reference.version.as_ref()), reference.demand()];
    output::table(["COMPONENT", "VERSION", "DIGEST"], release.components.iter().map(row))
}

fn list(context: &Context, model: Option<&str>) -> Result<()> {
    let (mut releases, counts) = context.open()?.store.read(|view| Ok((view.releases()?, view.release_counts()?)))?;
    releases.retain(|release| model.is_none_or(|model| model == release.model));
    if context.json {
        return output::json(&releases.iter().map(|release| describe(release, &counts)).collect::<Value>());
    }
    let row = |release: &Release| {
        let kinds: Vec<_> = release.components.iter().map(|reference| cell(reference.kind.as_ref())).collect();
        let ReleaseReport { model, name, status, until, devices, .. } = release.report(&counts, Time::now());
        [model, name, status.name().into(), cell(until), devices.to_string(), kinds.join(", ")]
    };
    output::write(
        output::table(["MODEL", "RELEASE", "STATUS", "UNTIL", "DEVICES", "COMPONENTS"], releases.iter().map(row))
            .as_bytes(),
    )
}
