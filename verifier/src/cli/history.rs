//! `history`

use std::path::PathBuf;

use anyhow::{Context as _, Result};
use avow_appraisal::time::Time;
use avow_host::output::printable;
use avow_host::{files, output, process};

use super::GlobalOptions;
use super::options::LabelFilter;
use super::show::{self, cell};
use crate::fleet::HistoryFilter;
use crate::model::{Event, EventKind};

/// A large fleet keeps millions of events.
const USUAL_FLEET_LIMIT: usize = 100;

#[derive(clap::Args)]
pub(super) struct History {
    /// The device's name or instance ID, or one that it once had [default: the whole fleet]
    #[arg(conflicts_with_all = ["label", "model"])]
    device: Option<String>,
    /// From this day or moment (in UTC), or this long ago: 2027-01-01, 2027-01-01T08:00:00Z or 7d
    #[arg(long, value_name = "T", conflicts_with = "evidence", value_parser = super::parse_since_now)]
    since: Option<Time>,
    /// Up to the end of this day, to this moment, or to this long ago
    #[arg(long, value_name = "T", conflicts_with = "evidence", value_parser = super::parse_until_now)]
    until: Option<Time>,
    #[command(flatten)]
    filter: LabelFilter,
    /// Only devices of this model
    #[arg(long)]
    model: Option<String>,
    /// Show only the last N events [default: all; for the fleet with no --since, 100]
    #[arg(long, value_name = "N", conflicts_with = "evidence")]
    limit: Option<usize>,
    /// Export the token behind the event with this number
    #[arg(long, value_name = "EVENT", requires_all = ["out", "device"])]
    evidence: Option<i64>,
    /// Where to write that token; - is standard output
    #[arg(long, value_name = "FILE", requires = "evidence")]
    out: Option<PathBuf>,
}

impl History {
    pub(super) fn run(self, options: &GlobalOptions) -> Result<()> {
        let mut gateway = options.open()?;
        let filter = HistoryFilter {
            since: self.since,
            until: self.until,
            labels: self.filter.labels()?,
            model: self.model,
            before: None,
        };
        let Some(device) = &self.device else {
            let usual = self.since.map_or(USUAL_FLEET_LIMIT, |_| usize::MAX);
            let mut events = gateway.fleet_history(&filter, self.limit.unwrap_or(usual))?;
            if self.limit.is_none() && events.len() == usual {
                process::remark(&format!("These are the last {usual} events. For more, pass --since or --limit."));
            }
            events.reverse();
            return list(options, &events, None);
        };
        let mut events = gateway.history(device)?;
        let Some((number, path)) = self.evidence.zip(self.out) else {
            if events.is_empty() && !options.json {
                return output::line(&format!("Nothing has happened to {device} yet."));
            }
            events.retain(|event| filter.matches(event));
            let events = &events[events.len().saturating_sub(self.limit.unwrap_or(usize::MAX))..];
            return list(options, events, events.first());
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

/// `first` is given if the events are those of one device.
fn list<'a>(options: &GlobalOptions, events: &'a [Event], first: Option<&'a Event>) -> Result<()> {
    if options.json {
        return output::json(&events);
    }
    let (mut text, mut previous) = (String::new(), first);
    for event in events {
        if previous.is_some_and(|previous| previous.instance_id != event.instance_id) {
            text += &format!("From here on, its instance ID is {}.\n", event.instance_id);
        }
        previous = previous.map(|_| event);
        let name = if first.is_some() { String::new() } else { format!("{}  ", printable(&event.device)) };
        text += &format!("{}  event {}  {name}{}", event.time, event.id, news(event));
    }
    if text.is_empty() { output::line("No such event is on record.") } else { output::write(text.as_bytes()) }
}

fn news(event: &Event) -> String {
    match (event.kind, event.state, &event.renamed_to) {
        (EventKind::Reboot, ..) => "rebooted\n".into(),
        (_, None, Some(name)) => format!("renamed from {} to {name}\n", event.device),
        (_, None, None) => format!("removed as {}\n", event.device),
        _ if event.previous_labels.is_some() && event.labels.is_empty() => "has no labels any more\n".into(),
        _ if event.previous_labels.is_some() => format!("labelled {}\n", event.labels),
        (_, Some(state), _) => {
            let lead = if state == event.previous { "still ".into() } else { format!("{} -> ", event.previous) };
            lead + &show::headline(None, state.name(), event.release.as_deref()) + &show::reasons(&event.reasons)
        }
    }
}
