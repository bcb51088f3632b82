//! `history`

use std::path::PathBuf;

use anyhow::{Context as _, Result};
use avow_host::{files, output, process};

use super::GlobalOptions;
use super::show::{self, cell};
use crate::model::{Event, EventKind};

#[derive(clap::Args)]
pub(super) struct History {
    /// The device's name or instance ID; a removed one's name works too
    device: String,
    /// Show only the last N events
    #[arg(long, value_name = "N", conflicts_with = "evidence")]
    limit: Option<usize>,
    /// Export the token behind the event with this number
    #[arg(long, value_name = "EVENT", requires = "out")]
    evidence: Option<i64>,
    /// Where to write that token; - is standard output
    #[arg(long, value_name = "FILE", requires = "evidence")]
    out: Option<PathBuf>,
}

impl History {
    pub(super) fn run(self, options: &GlobalOptions) -> Result<()> {
        let mut gateway = options.open()?;
        let (events, device) = (gateway.history(&self.device)?, &self.device);
        let Some((number, path)) = self.evidence.zip(self.out) else {
            let events = &events[events.len().saturating_sub(self.limit.unwrap_or(usize::MAX))..];
            return match events {
                _ if options.json => output::json(&events),
                [] => output::line(&format!("Nothing has happened to {device} yet.")),
                _ => output::write(events.iter().map(entry).collect::<String>().as_bytes()),
            };
        };
        let event = events.iter().find(|event| event.id == number);
        let event =
            event.with_context(|| format!("{device} has no event {number}; see `avow-verifier history {device}`"))?;
        let token = gateway
            .read(|view| view.token_of(event))?
            .with_context(|| format!("no evidence lies behind event {number}"))?;
        files::write_output(&path, &token)?;
        let advice = format!(
            "Judge it again with `avow-verifier verify {} --nonce {}`.",
            path.display(),
            cell(event.nonce.as_ref())
        );
        if path.as_os_str() == "-" {
            process::remark(&advice);
            return Ok(());
        }
        output::report(options.json, event, &advice)
    }
}

fn entry(event: &Event) -> String {
    let start = format!("{}  event {}  ", event.time, event.id);
    match (event.kind, event.state) {
        (EventKind::Reboot, _) => start + "rebooted\n",
        (_, None) => format!("{start}removed as {}\n", event.device),
        (_, Some(state)) => {
            let lead = if state == event.previous { "still ".into() } else { format!("{} -> ", event.previous) };
            start
                + &lead
                + &show::headline(None, state.name(), event.release.as_deref())
                + &show::reasons(&event.reasons)
        }
    }
}
