//! `audit`

use std::path::PathBuf;

use anyhow::Result;
use avow_appraisal::time::Time;
use avow_host::output::{self, printable};
use avow_host::{files, process};

use super::GlobalOptions;
use super::show::count;
use crate::formats::report::audit_csv;
use crate::model::AuditEntry;
use crate::store::AuditFilter;

/// For people. JSON and CSV have everything.
const MOST_NAMES: usize = 10;

#[derive(clap::Args)]
pub(super) struct Audit {
    /// From this day or moment (in UTC), or this long ago: 2027-01-01, 2027-01-01T08:00:00Z or 7d
    #[arg(long, value_name = "T", value_parser = super::parse_since_now)]
    since: Option<Time>,
    /// Up to the end of this day, to this moment, or to this long ago
    #[arg(long, value_name = "T", value_parser = super::parse_until_now)]
    until: Option<Time>,
    /// Only this user's or token's changes
    #[arg(long, value_name = "NAME")]
    actor: Option<String>,
    /// Only this action, such as release.revoke, or all of one kind, such as release
    #[arg(long)]
    action: Option<String>,
    /// Only changes to the device, release or token of this name
    #[arg(long, value_name = "NAME", visible_alias = "device")]
    subject: Option<String>,
    /// Only changes to this model's devices and releases
    #[arg(long)]
    model: Option<String>,
    /// Only the last N entries
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// Write the entries to this file as CSV; - is standard output
    #[arg(long, value_name = "FILE", conflicts_with = "json")]
    csv: Option<PathBuf>,
}

impl Audit {
    pub(super) fn run(self, options: &GlobalOptions) -> Result<()> {
        let Self { since, until, actor, action, subject, model, limit, csv } = self;
        let filter = AuditFilter { since, until, actor, action, model, subject, before: None };
        filter.check()?;
        let mut entries = options.open()?.audit_entries(&filter, limit.unwrap_or(usize::MAX))?;
        entries.reverse();
        match csv {
            Some(path) => {
                files::write_output(&path, &audit_csv(&entries)?)?;
                process::remark(&format!("Wrote {}.", count(entries.len(), "change")));
                Ok(())
            }
            None if options.json => output::json(&entries),
            None if entries.is_empty() => output::line("No such change is on record."),
            None => output::write(entries.iter().map(text).collect::<String>().as_bytes()),
        }
    }
}

fn text(entry: &AuditEntry) -> String {
    let model = entry.model.as_ref().map(|model| format!(" of model {model}")).unwrap_or_default();
    let mut lines = vec![format!("{}  {}  {}  {}{model}", entry.time, entry.actor, entry.action, entry.subject)];
    if !entry.devices.is_empty() {
        let more = if entry.devices.len() > MOST_NAMES { ", …" } else { "" };
        lines.push(format!("  {}{more}", entry.devices[..entry.devices.len().min(MOST_NAMES)].join(", ")));
    }
    lines.extend(entry.changes().into_iter().map(|change| format!("  {}", change)));
    lines.extend(
        entry
            .became
            .iter()
            .filter(|counts| !counts.0.is_empty())
            .map(|counts| format!("  {}", counts.phrase("became"))),
    );
    lines.extend(entry.note.iter().map(|note| format!("  note: {note}")));
    lines.iter().map(|line| format!("{}\n", printable(line))).collect()
}
