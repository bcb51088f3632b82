//! `device waiting`, `device approve` and `device reject`.

use anyhow::Result;
use avow_host::output;

use super::show::{self, count};
use super::{DryRun, GlobalOptions, remark_all};
use crate::fleet::{ApproveAs, Decided, Mode, NewcomerSelection, SHORT_NEWCOMER_ID};
use crate::model::NewcomerReport;

#[derive(clap::Args)]
#[group(id = "newcomers", required = true, multiple = false)]
pub(super) struct Newcomers {
    /// Each one's ID in `device waiting`, or its name
    #[arg(value_name = "DEVICE")]
    devices: Vec<String>,
    /// All that wait
    #[arg(long)]
    all: bool,
    /// All that have come by this invite
    #[arg(long, value_name = "NAME")]
    invite: Option<String>,
    /// All that have come by this authority
    #[arg(long, value_name = "NAME")]
    authority: Option<String>,
}

#[derive(clap::Args)]
pub(super) struct Approve {
    #[command(flatten)]
    newcomers: Newcomers,
    /// Enrol it under this name
    #[arg(long, group = "role")]
    name: Option<String>,
    /// Let it take the place of the device that has its name, with that one's labels and history; the old key ends now
    #[arg(long, group = "role")]
    successor: bool,
    /// Likewise, for a device of another name
    #[arg(long, value_name = "DEVICE", group = "role")]
    successor_of: Option<String>,
    #[command(flatten)]
    dry_run: DryRun,
}

impl Newcomers {
    fn selection(self) -> Result<NewcomerSelection> {
        let by =
            self.invite.map(|name| format!("invite:{name}")).or(self.authority.map(|name| format!("authority:{name}")));
        NewcomerSelection::new(self.devices, self.all, by)
    }

    pub(super) fn reject(self, options: &GlobalOptions) -> Result<()> {
        let decided = options.open()?.reject_newcomers(&self.selection()?, Mode::Commit)?;
        output::report(options.json, &decided, &format!("Rejected {}.", subject(&decided)))
    }
}

impl Approve {
    pub(super) fn run(self, options: &GlobalOptions) -> Result<()> {
        let role = ApproveAs::new(self.name, self.successor, self.successor_of)?;
        let mode = self.dry_run.mode();
        let (decided, effect) = options.open()?.approve_newcomers(&self.newcomers.selection()?, &role, mode)?;
        remark_all(decided.skipped.iter().map(|cause| format!("One still waits: {cause}.")));
        remark_all(decided.warnings.clone());
        if mode == Mode::DryRun {
            return show::forecast(options, decided, effect);
        }
        let done = match role {
            ApproveAs::Successor(_) => {
                format!("{} now has the newcomer's key, and is untrusted until it pushes", subject(&decided))
            }
            _ => format!("Enrolled {}", subject(&decided)),
        };
        output::report(options.json, &show::merged(&decided, effect.counts()), &format!("{done}."))
    }
}

fn subject(decided: &Decided) -> String {
    match &decided.devices[..] {
        [name] => name.clone(),
        names => count(names.len(), "device"),
    }
}

pub(super) fn list(options: &GlobalOptions, with_rejected: bool) -> Result<()> {
    let newcomers = options.open()?.newcomers(with_rejected)?;
    let row = |one: &NewcomerReport| {
        let why = if one.rejected { "rejected" } else { one.cause.phrase() };
        let id = one.id[..SHORT_NEWCOMER_ID].into();
        [
            id,
            one.name.clone(),
            one.joined_by.clone(),
            one.source.clone(),
            one.software.clone(),
            why.into(),
            one.first_seen.to_string(),
        ]
    };
    let header = ["ID (OF ITS KEY)", "NAME", "BY", "FROM", "SOFTWARE", "WHY", "SINCE"];
    match newcomers[..] {
        _ if options.json => output::json(&newcomers),
        [] => output::line("No device waits."),
        _ => output::write(output::table(header, newcomers.iter().map(row)).as_bytes()),
    }
}
