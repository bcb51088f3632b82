//! `run`: plays a scenario on a virtual clock, and scores the verifier against the truth.

mod credentials;
mod detection;
mod event_queue;
mod intruder;
mod network;
mod node;
mod pcap;
mod report;
mod scenario;
mod score;
mod sim_device;
mod stats;
#[cfg(test)]
mod tests;
mod verdicts;
mod world;

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use avow_host::files::{self, Draft};
use avow_host::{output, process};
use avow_transport::DtlsEngine;

use self::report::Report;
use self::scenario::{MAX_DEVICES, Scenario};
use self::world::World;

#[derive(clap::Args)]
pub(crate) struct Run {
    /// A TOML file that describes the fleet, its links and what happens to them
    scenario: PathBuf,
    /// The same seed gives the same report
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Grow or shrink all groups to this many devices in all
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_DEVICES)))]
    devices: Option<u32>,
    /// The DTLS engine of the verifier and the devices: dimpl or mbedtls [default: mbedtls if the build has it]
    #[arg(long, value_name = "NAME", value_parser = parse_engine)]
    dtls_engine: Option<DtlsEngine>,
    /// Also write the report as a page with charts
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Write what crosses the verifier's interface, for Wireshark or tshark
    #[arg(long, value_name = "FILE")]
    pcap: Option<PathBuf>,
}

fn parse_engine(name: &str) -> Result<DtlsEngine> {
    match DtlsEngine::ALL.iter().find(|engine| engine.name() == name) {
        Some(engine) => Ok(*engine),
        None if name == "mbedtls" => bail!("this build lacks Mbed TLS; build it with `--features mbedtls`"),
        None => bail!("choose dimpl or mbedtls"),
    }
}

impl Run {
    pub(crate) async fn run(self, as_json: bool) -> Result<u8> {
        let text = files::read_toml(&self.scenario)?;
        let mut scenario = Scenario::parse(&text).with_context(|| self.scenario.display().to_string())?;
        if let Some(devices) = self.devices {
            scenario.resize(devices);
        }
        scenario.verifier.dtls_engine = self.dtls_engine.unwrap_or_default();
        self.check_outputs()?;
        let interrupted = process::stop_signal()?;
        let [page, capture] = [&self.html, &self.pcap].map(|path| path.as_deref().map(Draft::begin).transpose());
        let (page, capture) = (page?, capture?);
        let dir = scratch()?;
        let name = self.scenario.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        let (store, file) = (dir.path().to_owned(), capture.as_ref().map(Draft::file).transpose()?);
        // On another thread, so that a signal leaves no file behind.
        let simulation = tokio::task::spawn_blocking(move || simulate(&name, &scenario, self.seed, &store, file));
        let report = tokio::select! {
            report = simulation => report??,
            () = interrupted => bail!("interrupted; nothing was written"),
        };
        if as_json { output::json(&report) } else { output::write(report.text().as_bytes()) }?;
        if let Some(capture) = capture {
            capture.finish()?;
        }
        if let Some(page) = page {
            page.finish_with(report.html().as_bytes())?;
        }
        Ok(u8::from(!report.correct))
    }

    fn check_outputs(&self) -> Result<()> {
        let resolved = |path: &Path| path.canonicalize().or_else(|_| std::path::absolute(path)).ok();
        let mut taken = vec![resolved(&self.scenario)];
        for path in self.html.iter().chain(&self.pcap) {
            ensure!(path != Path::new("-"), "standard output has the report; give --html and --pcap a file each");
            ensure!(!taken.contains(&resolved(path)), "{} is named twice; choose another file", path.display());
            taken.push(resolved(path));
        }
        Ok(())
    }
}

/// Plays the scenario in this TOML text, and returns the report that `avow-netsim run --json` prints.
pub fn play(scenario: &str, seed: u64) -> Result<String> {
    let report = simulate("scenario", &Scenario::parse(scenario)?, seed, scratch()?.path(), None)?;
    Ok(serde_json::to_string_pretty(&report)?)
}

fn scratch() -> Result<tempfile::TempDir> {
    tempfile::tempdir().context("cannot make a folder for the verifier's store; set TMPDIR")
}

/// The verifier gets the empty folder `dir`.
fn simulate(name: &str, scenario: &Scenario, seed: u64, dir: &Path, capture: Option<File>) -> Result<Report> {
    let mut capture = capture.map(BufWriter::new);
    let results = World::new(scenario, seed, dir, capture.as_mut().map(|file| file as &mut dyn Write))?.run()?;
    if let Some(capture) = &mut capture {
        capture.flush().context("cannot write the capture")?;
    }
    Ok(Report::new(name, scenario, seed, results))
}
