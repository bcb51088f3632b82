//! `release …`

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use avow_appraisal::Release;
use avow_appraisal::release::ReferenceValue;
use avow_appraisal::time::Time;
use avow_host::{files, output, process};
use serde_json::json;

use super::release_add::Add;
use super::show::{self, cell};
use super::{DryRun, GlobalOptions, remark_all};
use crate::fleet::{Gateway, Mode, ReleaseAction};
use crate::formats::fleet_file;
use crate::model::{ReleaseCounts, ReleaseReport};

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
        args: ChangeArgs,
        /// The last day (in UTC), a moment or a time from now: 2027-01-31, 2027-01-31T18:00:00Z or 14d
        #[arg(long, value_name = "DATE", value_parser = super::parse_end_from_now)]
        until: Time,
    },
    /// Make every device that runs a release untrusted
    Revoke(ChangeArgs),
    /// Undo a release's revocation; or if it is not revoked, its deprecation
    Reinstate(ChangeArgs),
    /// Forget a release
    Remove(ChangeArgs),
    /// Write the releases and the policy as a file for `apply`
    Export {
        /// The file [default: standard output]
        file: Option<PathBuf>,
    },
}

#[derive(clap::Args)]
pub(super) struct ChangeArgs {
    #[command(flatten)]
    release: ReleaseArgs,
    #[command(flatten)]
    dry_run: DryRun,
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
        match self {
            Self::Add(flags) => add(options, &flags),
            Self::List { model } => list(options, model.as_deref()),
            Self::Show(args) => {
                let mut gateway = options.open()?;
                let release = gateway.release(args.model.as_deref(), &args.name)?;
                show::details(options, &json!(report(&mut gateway, &release, true)?))
            }
            Self::Deprecate { args, until } => change(options, args, ReleaseAction::Deprecate(until)),
            Self::Revoke(args) => change(options, args, ReleaseAction::Revoke),
            Self::Reinstate(args) => change(options, args, ReleaseAction::Reinstate),
            Self::Remove(args) => change(options, args, ReleaseAction::Remove),
            Self::Export { file } => {
                ensure!(!options.json, "this writes TOML; for JSON, use `release list --json`");
                let text = options.open()?.read(|view| fleet_file::write(&view.releases()?, &view.policy()?))?;
                files::write_output(&file.unwrap_or("-".into()), text.as_bytes())
            }
        }
    }
}

/// Counting the devices reads the whole fleet, so it is done only where the number is shown.
fn report(gateway: &mut Gateway, release: &Release, with_count: bool) -> Result<ReleaseReport> {
    let counts = if with_count { gateway.read(|view| view.release_counts())? } else { ReleaseCounts::new() };
    Ok(gateway.release_table()?.report(release, &counts, gateway.now()))
}

fn add(options: &GlobalOptions, flags: &Add) -> Result<()> {
    let ((release, listing), mode) = (flags.release(options)?, flags.dry_run.mode());
    release.check()?;
    let mut gateway = options.create_for(mode)?;
    let (is_new, effect) = gateway.change_in(mode, |tx| tx.approve(&release))?;
    remark_all(gateway.release_warnings(&release)?);
    if mode == Mode::DryRun {
        return show::forecast(options, (), effect);
    }
    gateway.add_listing(&release, &listing).context("the release is approved, but its listing is not stored")?;
    let done = format!(
        "{} release {} of model {}",
        if is_new { "Approved" } else { "Already approved:" },
        release.name,
        release.model
    );
    show::change(options, report(&mut gateway, &release, options.json)?, &done, &effect, false)?;
    if !options.json {
        output::write(components(&release).as_bytes())?;
    }
    // This comes last, since a large tree takes a while and the release is in force already.
    if let Some(Err(error)) = flags.from_device.as_ref().map(|device| gateway.pull_listings(device, &release)) {
        process::remark(&format!("Note: {error:#}."));
    }
    Ok(())
}

fn change(options: &GlobalOptions, ChangeArgs { release, dry_run }: ChangeArgs, action: ReleaseAction) -> Result<()> {
    let mut gateway = options.open()?;
    let before = gateway.release(release.model.as_deref(), &release.name)?;
    let (release, effect) = gateway.change_release(Some(&before.model), &before.name, action, dry_run.mode())?;
    if !matches!(action, ReleaseAction::Remove) {
        remark_all(gateway.release_warnings(&release)?);
    }
    if dry_run.mode() == Mode::DryRun {
        return show::forecast(options, (), effect);
    }
    let name = format!("release {} of model {}", release.name, release.model);
    let (done, is_effect_expected) = match action {
        ReleaseAction::Remove => (format!("Removed {name}"), false),
        _ if release == before => (format!("The {name} is {} already", release.approval(gateway.now()).name()), false),
        ReleaseAction::Deprecate(until) => {
            if until <= gateway.now() {
                process::remark(
                    "That is in the past, so its devices are untrusted now. `release reinstate` undoes this.",
                );
            }
            (format!("Deprecated {name} until {until}"), false)
        }
        ReleaseAction::Revoke => (format!("Revoked {name}"), true),
        ReleaseAction::Reinstate | ReleaseAction::LiftRevocation => {
            if let Some(until) = release.deprecated_until {
                process::remark(&format!(
                    "It is deprecated until {until}, as it was before. Reinstating it once more lifts that."
                ));
            }
            remark_all(release.expires.map(|end| format!("Its endorsement still ends at {end}.")));
            (format!("Reinstated {name}"), true)
        }
    };
    show::change(options, report(&mut gateway, &release, options.json)?, &done, &effect, is_effect_expected)
}

fn components(release: &Release) -> String {
    let row = |reference: &ReferenceValue| {
        [cell(reference.kind.as_ref()), cell(reference.version.as_ref()), reference.demand()]
    };
    output::table(["COMPONENT", "VERSION", "DIGEST"], release.components.iter().map(row))
}

fn list(options: &GlobalOptions, model: Option<&str>) -> Result<()> {
    let mut gateway = options.open()?;
    let (table, counts) = (gateway.release_table()?, gateway.read(|view| view.release_counts())?);
    let mut reports = Vec::new();
    for release in model.map_or(&table.releases[..], |model| table.of_model(model)) {
        remark_all(crate::fleet::same_software_warnings(release, table.of_model(&release.model)));
        reports.push(table.report(release, &counts, gateway.now()));
    }
    if options.json {
        return output::json(&reports);
    }
    let row = |report: ReleaseReport| {
        let kinds: Vec<_> = report.components.iter().map(|reference| cell(reference.kind.as_ref())).collect();
        let status = match &report.overruled_by {
            Some(twin) => format!("{} as {}", twin.status.name(), twin.name),
            None => report.status.name().into(),
        };
        let ReleaseReport { model, name, until, devices, approved_by, approved_at, .. } = report;
        [model, name, status, cell(until), devices.to_string(), kinds.join(", "), cell(approved_by), cell(approved_at)]
    };
    let header = ["MODEL", "RELEASE", "STATUS", "UNTIL", "DEVICES", "COMPONENTS", "APPROVED BY", "AT"];
    output::write(output::table(header, reports.into_iter().map(row)).as_bytes())
}
