//! `policy …`

use std::path::PathBuf;

use anyhow::{Context as _, Result, ensure};
use avow_appraisal::policy::Policy;
use avow_host::{files, output, process};
use serde_json::json;

use super::GlobalOptions;
use super::show::count;
use crate::config::policy_file;
use crate::model::State;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Print the policy that is in force
    Show,
    /// Put a policy in force and judge every device by it; with a database, only this changes it
    Apply {
        /// The file; - is standard input [default: the folder's policy.toml]
        file: Option<PathBuf>,
        /// Accept a file with no rules, which lifts them all
        #[arg(long)]
        allow_empty: bool,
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
            Self::Apply { file, allow_empty } => {
                let path = file.map_or_else(|| options.dir().map(|dir| dir.join(policy_file::FILE)), Ok)?;
                let text = files::read_toml(&path)?;
                let policy = Policy::parse(&text).with_context(|| path.display().to_string())?;
                // A failed download or export leaves such a file.
                ensure!(
                    allow_empty || !policy.is_empty(),
                    "{} has no rules; --allow-empty lifts them all",
                    path.display()
                );
                // No store opens beside a policy.toml with a mistake, and this is the way to repair one.
                if !options.is_shared()? && policy_file::read(&options.dir()?).is_err() {
                    policy_file::replace(&options.dir()?, policy_file::never_blank(&text))?;
                }
                let mut gateway = options.create()?;
                let changes = gateway.apply_policy(&text)?;
                super::remark_all(gateway.policy_warnings(&policy)?);
                let gained = changes
                    .iter()
                    .filter(|event| !event.previous.is_pass() && event.state.is_some_and(State::is_pass))
                    .count();
                let lost = changes.iter().filter(|event| event.is_distrust()).count();
                let sentence = format!(
                    "The policy is in force. It makes {} untrusted, and lets {gained} pass again.",
                    count(lost, "device")
                );
                output::report(options.json, &json!({"untrusted": lost, "passing": gained}), &sentence)
            }
        }
    }
}
