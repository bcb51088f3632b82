//! `policy …`

use std::path::PathBuf;

use anyhow::{Context as _, Result};
use avow_host::{files, output};
use serde_json::json;

use super::Context;
use super::show::count;
use crate::policy::{self, Policy};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Print the policy that is in force
    Show,
    /// Put a policy in force and judge every device by it; with a database, only this changes it
    Apply {
        /// The file; - is standard input [default: the folder's policy.toml]
        file: Option<PathBuf>,
    },
}

impl Command {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Show => {
                let text = context.open()?.store.read(|view| view.policy())?;
                if context.json { output::json(&json!({"policy": text})) } else { output::write(text.as_bytes()) }
            }
            Self::Apply { file } => {
                let path = file.map_or_else(|| context.dir().map(|dir| dir.join(policy::FILE)), Ok)?;
                let text = files::read_text(&path)?;
                Policy::parse(&text).with_context(|| path.display().to_string())?;
                let changes = context.create()?.apply_policy(&text)?.len();
                let sentence =
                    format!("The policy is in force. It has changed the state of {}.", count(changes, "device"));
                output::report(context.json, &json!({"changed": changes}), &sentence)
            }
        }
    }
}
