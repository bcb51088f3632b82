//! `maintenance …`

use std::time::Duration;

use anyhow::{Context as _, Result};
use avow_appraisal::time::Time;
use avow_host::{duration, output, process};

use super::GlobalOptions;
use super::options::LabelFilter;
use super::show::cell;
use crate::clock::{Clock, parse_start};
use crate::fleet::Mode;
use crate::model::MaintenanceWindow;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Add a window, for all devices or for some; it quiets the alerts that have quiet_during_maintenance
    #[command(group = clap::ArgGroup::new("end").required(true))]
    Add {
        /// How long it lasts, such as 2h
        #[arg(long = "for", value_name = "T", group = "end", value_parser = duration::parse)]
        length: Option<Duration>,
        /// When it ends: a day or a moment (in UTC), or a time from now
        #[arg(long, value_name = "DATE", group = "end", value_parser = super::parse_end_from_now)]
        until: Option<Time>,
        /// When it begins [default: now]
        #[arg(long, value_name = "DATE", value_parser = |text: &str| parse_start(text, Clock::system().now()))]
        from: Option<Time>,
        #[command(flatten)]
        filter: LabelFilter,
        /// Only devices of this model
        #[arg(long)]
        model: Option<String>,
        /// Only this device; repeat for more
        #[arg(long, conflicts_with_all = ["label", "model"])]
        device: Vec<String>,
    },
    /// List the windows that are open or to come
    List {
        /// List those that are over, too
        #[arg(long)]
        all: bool,
    },
    /// End a window now; what is still wrong is then told
    End {
        /// The window's number
        id: i64,
    },
}

impl Command {
    pub(super) fn run(self, options: &GlobalOptions) -> Result<()> {
        match self {
            Self::Add { length, until, from, filter, model, device } => {
                let mut gateway = options.require()?;
                let from = from.unwrap_or(gateway.now());
                let until = until.or(length.map(|length| from + length)).context("give --for or --until")?;
                let window = MaintenanceWindow {
                    from,
                    until,
                    labels: filter.labels()?,
                    model,
                    devices: device,
                    ..Default::default()
                };
                let window = gateway.add_window(window, Mode::Commit)?;
                if !gateway.config().alerts.iter().any(|alert| alert.quiet_during_maintenance) {
                    process::remark(
                        "No [[alert]] in this folder's verifier.toml has quiet_during_maintenance = true, so it quiets none here.",
                    );
                }
                let sentence =
                    format!("Window {} covers {} from {} to {}.", window.id, window.scope(), window.from, window.until);
                output::report(options.json, &window, &sentence)
            }
            Self::List { all } => list(options, all),
            Self::End { id } => {
                let window = options.open()?.end_window(id, Mode::Commit)?;
                output::report(options.json, &window, &format!("Window {id} ended at {}.", window.until))
            }
        }
    }
}

fn list(options: &GlobalOptions, with_past: bool) -> Result<()> {
    let windows = options.open()?.windows(with_past)?;
    let row = |window: &MaintenanceWindow| {
        let MaintenanceWindow { id, from, until, actor, note, .. } = window;
        [id.to_string(), from.to_string(), until.to_string(), window.scope(), actor.clone(), cell(note.as_ref())]
    };
    match windows[..] {
        _ if options.json => output::json(&windows),
        [] => output::line("No window is open or to come."),
        _ => output::write(
            output::table(["WINDOW", "FROM", "UNTIL", "COVERS", "BY", "NOTE"], windows.iter().map(row)).as_bytes(),
        ),
    }
}
