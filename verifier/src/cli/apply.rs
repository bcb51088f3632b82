//! `apply`

use std::path::PathBuf;

use anyhow::{Context as _, Result};
use avow_host::{files, output};

use super::show::{self, cell, count};
use super::{DryRun, GlobalOptions, remark_all};
use crate::fleet::{ApplyOptions, Mode};
use crate::formats::fleet_file::FleetFile;

#[derive(clap::Args)]
pub(super) struct Apply {
    /// The file, such as `release export` writes; - is standard input
    file: PathBuf,
    /// Let the file approve a release that is revoked or has expired
    #[arg(long)]
    reinstate: bool,
    /// Accept a policy with no rules, which lifts them all
    #[arg(long)]
    allow_empty: bool,
    #[command(flatten)]
    dry_run: DryRun,
}

impl Apply {
    pub(super) fn run(self, options: &GlobalOptions) -> Result<()> {
        let (mode, failed) = (self.dry_run.mode(), || format!("nothing of {} was applied", self.file.display()));
        let file = FleetFile::parse(&files::read_toml(&self.file)?).with_context(failed)?;
        let allowed = ApplyOptions { reinstate: self.reinstate, allow_empty: self.allow_empty };
        let (applied, effect) = options.create_for(mode)?.apply(&file, allowed, mode).with_context(failed)?;
        remark_all(applied.warnings.clone());
        if !options.json {
            if applied.changes.is_empty() {
                return output::line("Everything is as the file says. Nothing was changed.");
            }
            let rows = applied
                .changes
                .iter()
                .map(|change| [change.action.to_string(), cell(change.model.as_ref()), change.subject.clone()]);
            output::write((output::table(["CHANGE", "MODEL", "NAME"], rows) + "\n").as_bytes())?;
        }
        match mode {
            Mode::DryRun => show::forecast(options, &applied, effect),
            Mode::Commit => show::change(
                options,
                &applied,
                &format!("Made {}", count(applied.changes.len(), "change")),
                &effect,
                true,
            ),
        }
    }
}
