//! `corim …`

use std::collections::BTreeSet;
use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail, ensure};
use avow_host::key::Key;
use avow_host::{binary, files, output, process};
use avow_proto::cose::Verifier;
use serde_json::{Value, json};

use super::Context;
use super::show::count;
use crate::formats::corim::{self, Corim, Wrapping};
use crate::gateway::Tally;
use crate::time::Time;

/// Longer lists are cut short for people. JSON has them whole.
const MOST_LISTED: usize = 20;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Enrol the keys and approve the reference values in a CoRIM or CoMID
    Import {
        /// The file; - is standard input
        file: PathBuf,
        /// The public key of whoever signed it
        #[arg(long, value_name = "KEY")]
        signer: Option<PathBuf>,
        /// The model of its devices and releases [default: their implementation ID]
        #[arg(long)]
        model: Option<String>,
    },
    /// Write the PSA devices' keys and the approved releases as an unsigned CoRIM
    Export {
        /// The file [default: standard output]
        file: Option<PathBuf>,
        /// Only this model's
        #[arg(long)]
        model: Option<String>,
    },
}

impl Command {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Import { file, signer, model } => import(context, &file, signer.as_deref(), model.as_deref()),
            Self::Export { file, model } => export(context, &file.unwrap_or("-".into()), model),
        }
    }
}

fn listing(lead: &str, entries: &[String]) -> String {
    let lines = entries.iter().take(MOST_LISTED).map(|entry| format!("{lead} {}\n", output::printable(entry)));
    lines
        .chain((entries.len() > MOST_LISTED).then(|| format!("{lead} {} more\n", entries.len() - MOST_LISTED)))
        .collect()
}

fn import(context: &Context, file: &Path, signer: Option<&Path>, model: Option<&str>) -> Result<()> {
    let signer =
        signer.map(|path| Key::load(path, None)?.public().context("--signer must be a public key")).transpose()?;
    let content = files::read(file, corim::MAX_SIZE)?;
    let read = || {
        let bytes = binary::decode(&content)?;
        let mut offered = Corim::parse(&bytes)?.verify(signer.as_ref().map(|key| key as &dyn Verifier), Time::now())?;
        model.iter().try_for_each(|model| offered.name_model(model))?;
        let has_any = !offered.devices.is_empty() || !offered.releases.is_empty();
        ensure!(
            has_any,
            "it has no PSA key or reference value that can be used\n{}",
            listing("  skipped", &offered.skipped)
        );
        Ok(offered)
    };
    let offered = read().with_context(|| file.display().to_string())?;
    let models: BTreeSet<_> = offered.releases.iter().map(|release| release.model.clone()).collect();
    let mut gateway = context.create()?;
    let import = gateway.import_endorsements(offered)?;
    if import.devices.total() + import.releases.total() == 0 {
        bail!("{}: nothing in it can be used\n{}", file.display(), listing("  skipped", &import.skipped));
    }
    models.iter().take(MOST_LISTED).try_for_each(|model| super::release::remark_if_unused(&mut gateway, model))?;
    if context.json {
        return output::json(&import);
    }
    let lines = |tally: &Tally, noun: &str| {
        listing(&format!("  added {noun}"), &tally.added) + &listing(&format!("  renewed {noun}"), &tally.renewed)
    };
    let (devices, releases) = (&import.devices, &import.releases);
    let summary = format!(
        "Added {} and {}; {} there already, {} skipped.\n",
        count(devices.added.len(), "device"),
        count(releases.added.len(), "release"),
        devices.total() + releases.total() - devices.added.len() - releases.added.len(),
        import.skipped.len()
    );
    output::write(
        [summary, lines(devices, "device"), lines(releases, "release"), listing("  skipped", &import.skipped)]
            .concat()
            .as_bytes(),
    )
}

fn export(context: &Context, file: &Path, model: Option<String>) -> Result<()> {
    let to_stdout = file == Path::new("-");
    ensure!(!to_stdout || !(context.json || std::io::stdout().is_terminal()), "a CoRIM is binary; name a file for it");
    let (mut devices, mut releases) = context.open()?.store.read(|view| Ok((view.devices()?, view.releases()?)))?;
    devices.retain(|device| model.is_none() || device.model == model);
    releases.retain(|release| model.as_ref().is_none_or(|model| release.model == *model));
    let export = corim::export(&devices, &releases, Time::now())?;
    let skipped = listing("  skipped", &export.skipped);
    ensure!(export.keys + export.releases > 0, "there is nothing that a CoRIM can hold\n{skipped}");
    files::write_output(file, &export.bytes)?;
    if context.json {
        return output::json(&json!({"keys": export.keys, "releases": export.releases, "skipped": export.skipped}));
    }
    process::remark(&format!(
        "Wrote {} and {}.\n{skipped}",
        count(export.keys, "key"),
        count(export.releases, "release")
    ));
    Ok(())
}

/// For `inspect`.
pub(super) fn describe(corim: &Corim<'_>) -> Value {
    let (kind, form, signature) = match corim.wrapping {
        Wrapping::Signed(_) => ("corim", "signed CoRIM", "not checked"),
        Wrapping::Unsigned => ("corim", "unsigned CoRIM", "none"),
        Wrapping::Bare => ("comid", "bare CoMID", "none"),
    };
    let mut description = json!({"kind": kind, "form": form, "signature": signature});
    let mut fill = || {
        description["profile"] = json!(corim.profile()?);
        let (start, end) = corim.validity()?;
        (description["not_before"], description["not_after"]) = (json!(start), json!(end));
        let content = corim.unverified_content()?;
        let keys = content.devices.iter().map(|device| {
            json!({"implementation_id": device.implementation_id, "instance_id": device.instance_id, "key": device.key.describe()})
        });
        let releases = content
            .releases
            .iter()
            .map(|release| json!({"implementation_id": release.model, "components": release.components}));
        (description["keys"], description["releases"]) = (keys.collect(), releases.collect());
        description["skipped"] = json!(content.skipped);
        anyhow::Ok(())
    };
    if let Err(error) = fill() {
        description["problem"] = format!("{error:#}").into();
    }
    description
}
