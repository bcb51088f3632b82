//! `policy …`

use std::path::PathBuf;

use anyhow::{Context as _, Result};
use avow_host::{files, output, process};
use serde_json::json;

use super::show::{self, count};
use super::{DryRun, GlobalOptions};
use crate::config::policy_file;
use crate::fleet::{Mode, check_new_policy};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Print the policy that is in force
    Show,
    /// Put a policy in force and judge every device by it; with a database, editing policy.toml has no effect without this
    Apply {
        /// The file; - is standard input [default: the folder's policy.toml]
        file: Option<PathBuf>,
        /// Accept a file with no rules, which lifts them all
        #[arg(long)]
        allow_empty: bool,
        #[command(flatten)]
        dry_run: DryRun,
    },
}

impl Command {
    pub(super) fn run(self, options: &GlobalOptions) -> Result<()> {
        match self {
            Self::Show => {
                let mut gateway = options.open()?;
                let text = gateway.read(|view| view.policy())?;
                if gateway.unadopted_policy()?.is_some() {
                    process::remark("policy.toml differs from this; `policy apply` puts it in force.");
                }
                if options.json { output::json(&json!({"policy": text})) } else { output::write(text.as_bytes()) }
            }
            Self::Apply { file, allow_empty, dry_run } => {
                let path = file.map_or_else(|| options.dir().map(|dir| dir.join(policy_file::FILE)), Ok)?;
                let (text, mode) = (files::read_toml(&path)?, dry_run.mode());
                let policy = check_new_policy(&text, allow_empty).with_context(|| path.display().to_string())?;
                // No store opens beside a policy.toml with a mistake, and this is the way to repair one.
                if mode == Mode::Commit && !options.is_shared()? && policy_file::read(&options.dir()?).is_err() {
                    policy_file::replace(&options.dir()?, policy_file::never_blank(&text))?;
                }
                let mut gateway = options.create_for(mode)?;
                let effect = gateway.apply_policy(&text, mode)?;
                let warnings = gateway.policy_warnings(&policy)?;
                let details = json!({"warnings": warnings});
                super::remark_all(warnings);
                if mode == Mode::DryRun {
                    return show::forecast(options, details, effect);
                }
                let sentence = format!(
                    "The policy is in force. It makes {} untrusted, and lets {} pass again.",
                    count(effect.untrusted(), "device"),
                    effect.passing()
                );
                output::report(options.json, &show::merged(effect.counts(), details), &sentence)
            }
        }
    }
}
