//! `corim …`

use std::collections::BTreeSet;
use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail, ensure};
use avow_host::key::Key;
use avow_host::{binary, files, output, process};
use avow_proto::cose::Verifier;
use serde_json::{Value, json};

use super::GlobalOptions;
use super::show::count;
use crate::clock::Clock;
use crate::fleet::{ImportCounts, any_caller_warning};
use crate::formats::corim;
use crate::formats::corim::{Corim, Wrapping};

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
    pub(super) fn run(self, options: &GlobalOptions) -> Result<()> {
        match self {
            Self::Import { file, signer, model } => import(options, &file, signer.as_deref(), model.as_deref()),
            Self::Export { file, model } => export(options, &file.unwrap_or("-".into()), model),
        }
    }
}

fn listing(lead: &str, entries: &[String]) -> String {
    let lines = entries.iter().take(MOST_LISTED).map(|entry| format!("{lead} {}\n", output::printable(entry)));
    lines
        .chain((entries.len() > MOST_LISTED).then(|| format!("{lead} {} more\n", entries.len() - MOST_LISTED)))
        .collect()
}

fn import(options: &GlobalOptions, file: &Path, signer: Option<&Path>, model: Option<&str>) -> Result<()> {
    let signer =
        signer.map(|path| Key::load(path, None)?.public().context("--signer must be a public key")).transpose()?;
    let content = files::read(file, corim::MAX_SIZE)?;
    let read = || {
        let bytes = binary::decode(&content)?;
        let mut offered =
            Corim::parse(&bytes)?.verify(signer.as_ref().map(|key| key as &dyn Verifier), Clock::system().now())?;
        if let Some(model) = model {
            offered.name_model(model)?;
        }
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
    let mut gateway = options.create()?;
    let any_caller = any_caller_warning(&offered.devices, &gateway.policy_in_force()?);
    let import = gateway.import_endorsements(offered)?;
    if import.devices.total() + import.releases.total() == 0 {
        bail!("{}: nothing in it can be used\n{}", file.display(), listing("  skipped", &import.skipped));
    }
    for model in models.iter().take(MOST_LISTED) {
        super::remark_all(gateway.model_warning(model)?);
    }
    if !import.devices.added.is_empty() {
        super::remark_all(gateway.shared_key_warning()?.into_iter().chain(any_caller));
    }
    if options.json {
        return output::json(&import);
    }
    let lines = |counts: &ImportCounts, noun: &str| {
        listing(&format!("  added {noun}"), &counts.added) + &listing(&format!("  renewed {noun}"), &counts.renewed)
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

fn export(options: &GlobalOptions, file: &Path, model: Option<String>) -> Result<()> {
    let to_stdout = file == Path::new("-");
    ensure!(!to_stdout || !(options.json || std::io::stdout().is_terminal()), "a CoRIM is binary; name a file for it");
    let mut gateway = options.open()?;
    let (mut devices, mut releases) = gateway.read(|view| Ok((view.devices()?, view.releases()?)))?;
    devices.retain(|device| model.is_none() || device.model == model);
    releases.retain(|release| model.as_ref().is_none_or(|model| release.model == *model));
    let devices: Vec<_> = devices.into_iter().map(crate::model::Enrolment::without_certificate).collect();
    let export = corim::export(&devices, &releases, gateway.now())?;
    let skipped = listing("  skipped", &export.skipped);
    ensure!(export.keys + export.releases > 0, "there is nothing that a CoRIM can hold\n{skipped}");
    files::write_output(file, &export.bytes)?;
    if options.json {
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
        description["not_before"] = json!(start);
        description["not_after"] = json!(end);
        let content = corim.unverified_content()?;
        let keys = content.devices.iter().map(|device| {
            json!({"implementation_id": device.implementation_id, "instance_id": device.instance_id, "key": device.key.describe()})
        });
        let releases = content
            .releases
            .iter()
            .map(|release| json!({"implementation_id": release.model, "components": release.components}));
        description["keys"] = keys.collect();
        description["releases"] = releases.collect();
        description["skipped"] = json!(content.skipped);
        anyhow::Ok(())
    };
    if let Err(error) = fill() {
        description["problem"] = format!("{error:#}").into();
    }
    description
}
