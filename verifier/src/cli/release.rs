//! `release …`

use anyhow::{Context, Result};
use avow_appraisal::Release;
use avow_appraisal::release::ReferenceValue;
use avow_appraisal::time::Time;
use avow_host::{output, process};
use serde_json::{Value, json};

use super::release_add::Add;
use super::show::{self, cell, count};
use super::{GlobalOptions, remark_all};
use crate::fleet::Gateway;
use crate::model::{Event, ReleaseCounts, ReleaseReport};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Approve a whole set of components for a model
    Add(Box<Add>),
    /// List the releases, and how many devices run each
    List {
        /// Only this model's
        #[arg(long)]
        model: Option<String>,
    },
    /// Show a release's components
    Show(ReleaseArgs),
    /// Warn of every device that runs a release, and make it untrusted after a date
    Deprecate {
        #[command(flatten)]
        args: ReleaseArgs,
        /// The last day (in UTC), a moment or a time from now: 2027-01-31, 2027-01-31T18:00:00Z or 14d
        #[arg(long, value_name = "DATE", value_parser = super::parse_end_from_now)]
        until: Time,
    },
    /// Make every device that runs a release untrusted
    Revoke {
        #[command(flatten)]
        args: ReleaseArgs,
        /// Only list the devices whose state would change
        #[arg(long)]
        dry_run: bool,
    },
    /// Forget a release
    Remove(ReleaseArgs),
}

#[derive(clap::Args)]
pub(super) struct ReleaseArgs {
    /// The release's name
    name: String,
    /// Its model; needed if several have a release of this name
    #[arg(long)]
    model: Option<String>,
}

impl Command {
    pub(super) fn run(self, options: &GlobalOptions) -> Result<()> {
        let report = |gateway: &mut Gateway, release: &Release, done: &str, ending: &str| {
            let sentence = format!("{done} release {} of model {}{ending}.", release.name, release.model);
            // Counting reads the whole fleet, and only JSON shows it.
            let counts = if options.json { counts(gateway)? } else { ReleaseCounts::new() };
            output::report(options.json, &ReleaseReport::new(release, &counts, gateway.now()), &sentence)
        };
        let find = |args: ReleaseArgs| -> Result<(Gateway, Release)> {
            let mut gateway = options.open()?;
            let release = gateway.release(args.model.as_deref(), &args.name)?;
            Ok((gateway, release))
        };
        match self {
            Self::Add(add) => {
                let (release, listing) = add.release(options)?;
                release.check()?;
                let mut gateway = options.create()?;
                let is_new = gateway.approve_release(&release)?;
                gateway
                    .add_listing(&release, &listing)
                    .context("the release is approved, but its listing is not stored")?;
                remark_all(gateway.release_warnings(&release)?);
                report(&mut gateway, &release, if is_new { "Approved" } else { "Already approved:" }, "")?;
                if !options.json {
                    output::write(components(&release).as_bytes())?;
                }
                // This comes last, since a large tree takes a while and the release is in force already.
                if let Some(Err(error)) = add.from_device.map(|device| gateway.pull_listings(&device, &release)) {
                    process::remark(&format!("Note: {error:#}."));
                }
                Ok(())
            }
            Self::List { model } => list(options, model.as_deref()),
            Self::Show(args) => {
                let (mut gateway, release) = find(args)?;
                show::details(options, &json!(ReleaseReport::new(&release, &counts(&mut gateway)?, gateway.now())))
            }
            Self::Deprecate { args, until } => {
                let (mut gateway, release) = find(args)?;
                gateway.deprecate_release(&release.model, &release.name, until.into())?;
                if until <= gateway.now() {
                    process::remark(
                        "That is in the past, so its devices are untrusted now. A later --until undoes this.",
                    );
                }
                let release = Release { deprecated_until: Some(until), ..release };
                remark_all(gateway.release_warnings(&release)?);
                report(&mut gateway, &release, "Deprecated", &format!(" until {until}"))
            }
            Self::Revoke { args, dry_run: true } => {
                let (mut gateway, release) = find(args)?;
                forecast(options, &gateway.dry_run(|tx| tx.revoke(&release.model, &release.name).map(drop))?)
            }
            Self::Revoke { args, dry_run: false } => {
                let (mut gateway, release) = find(args)?;
                let affected = gateway.change(|tx| tx.revoke(&release.model, &release.name))?;
                let ending = format!("; {} became untrusted", count(affected, "device"));
                let release = Release { revoked: true, ..release };
                remark_all(gateway.release_warnings(&release)?);
                report(&mut gateway, &release, "Revoked", &ending)
            }
            Self::Remove(args) => {
                let (mut gateway, release) = find(args)?;
                gateway.remove_release(&release.model, &release.name)?;
                report(&mut gateway, &release, "Removed", "")
            }
        }
    }
}

fn counts(gateway: &mut Gateway) -> Result<ReleaseCounts> {
    gateway.read(|view| view.release_counts())
}

fn forecast(options: &GlobalOptions, changes: &[Event]) -> Result<()> {
    let affected: Vec<_> = changes.iter().filter(|event| event.is_distrust()).collect();
    if options.json {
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
    let row = |reference: &ReferenceValue| {
        [cell(reference.kind.as_ref()), cell(reference.version.as_ref()), reference.demand()]
    };
    output::table(["COMPONENT", "VERSION", "DIGEST"], release.components.iter().map(row))
}

fn list(options: &GlobalOptions, model: Option<&str>) -> Result<()> {
    let mut gateway = options.open()?;
    let now = gateway.now();
    let (mut releases, counts) = gateway.read(|view| Ok((view.releases()?, view.release_counts()?)))?;
    releases.retain(|release| model.is_none_or(|model| model == release.model));
    for release in &releases {
        remark_all(crate::fleet::same_software_warnings(release, &releases));
    }
    if options.json {
        return output::json(
            &releases.iter().map(|release| ReleaseReport::new(release, &counts, now)).collect::<Vec<_>>(),
        );
    }
    let row = |release: &Release| {
        let kinds: Vec<_> = release.components.iter().map(|reference| cell(reference.kind.as_ref())).collect();
        let ReleaseReport { model, name, status, until, devices, .. } = ReleaseReport::new(release, &counts, now);
        [model, name, status.name().into(), cell(until), devices.to_string(), kinds.join(", ")]
    };
    output::write(
        output::table(["MODEL", "RELEASE", "STATUS", "UNTIL", "DEVICES", "COMPONENTS"], releases.iter().map(row))
            .as_bytes(),
    )
}
