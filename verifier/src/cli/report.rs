//! `report`

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use avow_appraisal::time::Time;
use avow_host::{files, output, process};

use super::GlobalOptions;
use super::options::LabelFilter;
use super::show::count;
use crate::fleet::ReportRequest;
use crate::formats::report;

const MOST_GAPS_SHOWN: usize = 10;

#[derive(clap::Args)]
pub(super) struct Report {
    /// From this day or moment (in UTC), or this long ago: 2027-01-01, 2027-01-01T08:00:00Z or 30d
    #[arg(long, value_name = "T", value_parser = super::parse_since_now)]
    since: Time,
    /// Up to the end of this day, to this moment, or to this long ago [default: now]
    #[arg(long, value_name = "T", value_parser = super::parse_until_now)]
    until: Option<Time>,
    #[command(flatten)]
    filter: LabelFilter,
    /// Only devices of this model
    #[arg(long)]
    model: Option<String>,
    /// Write a row for each device to this file [default with no other output: standard output]
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,
    /// Write a row for each incident to this file, as CSV
    #[arg(long, value_name = "FILE")]
    incidents: Option<PathBuf>,
    /// Write both as one page to this file
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

impl Report {
    pub(super) fn run(self, options: &GlobalOptions) -> Result<()> {
        let Self { since, until, filter, model, csv, incidents, html } = self;
        let paths: Vec<_> = [&csv, &incidents, &html]
            .into_iter()
            .flatten()
            .map(PathBuf::as_path)
            .chain(options.json.then_some(Path::new("-")))
            .collect();
        let is_distinct = paths.iter().enumerate().all(|(index, path)| !paths[..index].contains(path));
        ensure!(is_distinct, "two outputs would go to the same place; give each a file of its own");
        let has_output = !paths.is_empty();
        let report =
            options.require()?.period_report(ReportRequest { since, until, labels: filter.labels()?, model })?;
        if let Some(path) = csv.or((!has_output).then(|| "-".into())) {
            files::write_output(&path, &report::devices_csv(&report)?)?;
        }
        if let Some(path) = incidents {
            files::write_output(&path, &report::incidents_csv(&report)?)?;
        }
        if let Some(path) = html {
            files::write_output(&path, report::page(&report).as_bytes())?;
        }
        if options.json {
            output::json(&report)?;
        }
        let incidents = count(report.devices.iter().map(|device| device.incidents.len()).sum(), "incident");
        process::remark(&format!(
            "From {} to {}: {}, {incidents}.",
            report.since,
            report.until,
            count(report.devices.len(), "device")
        ));
        if report.devices.is_empty() {
            process::remark("The report is empty; check the period, and the spelling of any --label and --model.");
        }
        for gap in report.gaps.iter().take(MOST_GAPS_SHOWN) {
            process::remark(&format!("Gap: {gap}"));
        }
        if report.gaps.len() > MOST_GAPS_SHOWN {
            process::remark(&format!("There are {} gaps in all; --html and --json list them.", report.gaps.len()));
        }
        Ok(())
    }
}
