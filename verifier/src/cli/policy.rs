//! `policy …`

use std::path::PathBuf;

use anyhow::{Context as _, Result, ensure};
use avow_host::{files, output};
use serde_json::json;

use super::Context;
use super::show::count;
use crate::model::State;
use crate::policy::{self, Policy};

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
    pub(super) fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Show => {
                let text = context.open()?.store.read(|view| view.policy())?;
                if context.json { output::json(&json!({"policy": text})) } else { output::write(text.as_bytes()) }
            }
            Self::Apply { file, allow_empty } => {
                let path = file.map_or_else(|| context.dir().map(|dir| dir.join(policy::FILE)), Ok)?;
                let text = files::read_toml(&path)?;
                let is_empty = Policy::parse(&text).with_context(|| path.display().to_string())?.is_empty();
                // A failed download or export leaves such a file.
                ensure!(allow_empty || !is_empty, "{} has no rules; --allow-empty lifts them all", path.display());
                let changes = context.create()?.apply_policy(&text)?;
                let gained = changes
                    .iter()
                    .filter(|event| !event.previous.is_pass() && event.state.is_some_and(State::is_pass))
                    .count();
                let lost = changes.iter().filter(|event| event.is_distrust()).count();
                let sentence = format!(
                    "The policy is in force. It makes {} untrusted, and lets {gained} pass again.",
                    count(lost, "device")
                );
                output::report(context.json, &json!({"untrusted": lost, "passing": gained}), &sentence)
            }
        }
    }
}
