//! `authority …`, and `device import` of certificates.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};
use avow_host::{files, output, process, text};
use serde_json::json;

use super::device_change::add_label_removals;
use super::invite::TermFlags;
use super::show::{self, cell, count};
use super::{DryRun, GlobalOptions};
use crate::fleet::{AuthorityChange, Mode};
use crate::formats::x509;
use crate::model::{AuthorityReport, Labels};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Name a vendor's or your own certificate authority for a model
    #[command(mut_arg("ca", |flag| flag.required(true)))]
    Add {
        /// The model that its devices get
        #[arg(long)]
        model: String,
        #[command(flatten)]
        settings: Settings,
    },
    /// Give an authority new CRLs, certificates, serials or settings
    Set(Settings),
    /// List the authorities
    List,
    /// Remove an authority; its devices become untrusted
    Remove {
        /// The authority's name
        name: String,
        #[command(flatten)]
        dry_run: DryRun,
    },
}

#[derive(clap::Args)]
pub(super) struct Settings {
    /// The authority's name here, such as silabs
    name: String,
    /// Certificates to add, as PEM or DER: the root, and any below it that sign CRLs; repeat for more
    #[arg(long, value_name = "FILE")]
    ca: Vec<PathBuf>,
    /// A certificate revocation list, as PEM or DER; repeat for more. What any has listed stays revoked
    #[arg(long, value_name = "FILE")]
    crl: Vec<PathBuf>,
    /// All your devices, which then need no approval: on each line a certificate's serial number in hex, or CN=NAME
    #[arg(long, value_name = "FILE")]
    serials: Option<PathBuf>,
    /// It certifies no device but yours, so none needs approval; --own=false undoes that
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    own: Option<bool>,
    /// Its devices sign no bound challenge for a caller, so one that joins again gets the same key for DTLS
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    refuses_bound_challenges: Option<bool>,
    #[command(flatten)]
    terms: TermFlags,
    /// Stop giving its devices this label; repeat for more
    #[arg(long, value_name = "KEY")]
    remove_label: Vec<String>,
    #[command(flatten)]
    dry_run: DryRun,
}

pub(super) fn read_all(paths: &[PathBuf], label: &str) -> Result<Vec<Vec<u8>>> {
    let mut values = Vec::new();
    for path in paths {
        values.extend(
            x509::read_file(&files::read(path, x509::MAX_FILE)?, label).with_context(|| path.display().to_string())?,
        );
    }
    Ok(values)
}

fn read_serials(path: &Path) -> Result<Vec<String>> {
    let content = files::read(path, x509::MAX_FILE)?;
    text::decode(&content).and_then(|text| x509::read_serials(&text)).with_context(|| path.display().to_string())
}

impl Command {
    pub(super) fn run(self, options: &GlobalOptions) -> Result<()> {
        match self {
            Self::Add { model, settings } => settings.put(options, Some(model)),
            Self::Set(settings) => settings.put(options, None),
            Self::List => list(options),
            Self::Remove { name, dry_run } => {
                let (effect, details) =
                    (options.open()?.remove_authority(&name, dry_run.mode())?, json!({"name": name}));
                match dry_run.mode() {
                    Mode::DryRun => show::forecast(options, details, effect),
                    Mode::Commit => {
                        show::change(options, details, &format!("Removed the authority {name}"), &effect, true)
                    }
                }
            }
        }
    }
}

impl Settings {
    fn put(self, options: &GlobalOptions, model: Option<String>) -> Result<()> {
        let (mode, TermFlags { label, key_holder, every }) = (self.dry_run.mode(), self.terms);
        let mut labels = Labels::join(&label)?.to_changes();
        add_label_removals(&mut labels, self.remove_label)?;
        let change = AuthorityChange {
            certificates: read_all(&self.ca, "CERTIFICATE")?,
            crls: read_all(&self.crl, "CRL")?,
            serials: self.serials.as_deref().map(read_serials).transpose()?,
            is_own: self.own,
            labels,
            refuses_bound_challenges: self.refuses_bound_challenges,
            model,
            key_holder,
            every: every.map(|every| every.0),
        };
        let mut gateway = if change.model.is_some() { options.create_for(mode)? } else { options.open()? };
        let ((authority, is_new), effect) = gateway.put_authority(&self.name, change, mode)?;
        if mode == Mode::DryRun {
            return show::forecast(options, authority, effect);
        }
        if is_new && !authority.own && self.serials.is_none() {
            process::remark(
                "Its chains prove a genuine chip, not that it is yours. So a newcomer waits for approval, unless --serials lists it.",
            );
        }
        if let Some(due) = authority.next_crl.filter(|due| *due <= gateway.now()) {
            process::remark(&format!("A CRL was to be replaced by {due}. Newcomers wait until you give a newer one."));
        }
        let done = format!(
            "{} the authority {} for model {}",
            if is_new { "Added" } else { "Updated" },
            self.name,
            authority.model
        );
        show::change(options, authority, &done, &effect, !is_new && !self.crl.is_empty())
    }
}

fn list(options: &GlobalOptions) -> Result<()> {
    let authorities = options.open()?.authorities()?;
    let row = |one: &AuthorityReport| {
        let whose = if one.own { "own" } else { "vendor's" };
        let [listed, revoked] = [one.listed_serials, one.revoked_serials].map(|number| number.to_string());
        [one.name.clone(), one.model.clone(), whose.into(), listed, revoked, cell(one.next_crl)]
    };
    let header = ["AUTHORITY", "MODEL", "KIND", "LISTED SERIALS", "REVOKED SERIALS", "NEXT CRL"];
    match authorities[..] {
        _ if options.json => output::json(&authorities),
        [] => output::line("No authorities. Name one with `avow-verifier authority add`."),
        _ => output::write(output::table(header, authorities.iter().map(row)).as_bytes()),
    }
}

/// The certificates in a folder's files, each with the name of its file.
pub(super) fn certificates_in_folder(folder: &Path) -> Result<Vec<(String, Vec<u8>)>> {
    let entries = folder.read_dir().with_context(|| format!("cannot read {}", folder.display()))?;
    let (mut paths, mut found) = (entries.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?, Vec::new());
    paths.sort();
    // Other systems leave hidden files beside each one that they copy.
    paths.retain(|path| !path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b".")));
    for path in paths {
        let content = if path.is_file() { files::read(&path, x509::MAX_FILE)? } else { Vec::new() };
        if x509::has_certificates(&content) && path.extension().is_none_or(|extension| extension != "crl") {
            found.extend(certificates_in(&path, &content)?);
        } else {
            process::remark(&format!("{} is left out, since it is no file of certificates.", path.display()));
        }
    }
    ensure!(!found.is_empty(), "{} has no certificate; check that it is the right folder", folder.display());
    Ok(found)
}

pub(super) fn certificates_in(path: &Path, content: &[u8]) -> Result<Vec<(String, Vec<u8>)>> {
    let place = path.display().to_string();
    let certificates = x509::read_file(content, "CERTIFICATE").with_context(|| place.clone())?;
    Ok(certificates.into_iter().map(|der| (place.clone(), der)).collect())
}

pub(super) fn import(
    options: &GlobalOptions,
    found: &[(String, Vec<u8>)],
    authority: Option<&str>,
    labels: &Labels,
) -> Result<()> {
    let imported = options.open()?.import_certificates(found, authority, labels)?;
    let mut sentence = format!("Enrolled {}; {} there already.", count(imported.added, "device"), imported.unchanged);
    if imported.renewed > 0 {
        sentence += &format!(" Renewed {}.", count(imported.renewed, "certificate"));
    }
    output::report(options.json, &imported, &sentence)
}
