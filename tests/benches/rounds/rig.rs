//! The real verifier against `avow-netsim fleet`, each in a process of its own.

use std::fs::File;
use std::io::{BufRead, BufReader, Lines};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

const VERIFIER: &str = env!("CARGO_BIN_EXE_verifier-under-test");
pub const NETSIM: &str = env!("CARGO_BIN_EXE_netsim-under-test");
/// The verifier shares its core with the yardstick alone.
pub const OWN_CORE: &str = "0";
pub const BOTH_CORES: &str = "0,1";
const FLEET_CORE: &str = "1";

/// It is killed when this is dropped.
struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _already_ended = self.0.kill().and_then(|()| self.0.wait());
    }
}

fn pinned(cores: &str, program: &str, arguments: &str, dir: &Path) -> Command {
    let mut command = Command::new("taskset");
    command
        .args(["-c", cores, program])
        .args(arguments.split_whitespace())
        .current_dir(dir)
        .env("AVOW_DIR", "gw")
        .env_remove("AVOW_DATABASE");
    command
}

/// Keeps this thread, and those that it starts, off the verifier's core.
pub fn stand_aside() -> Result<()> {
    let mut cores = rustix::thread::CpuSet::new();
    cores.set(FLEET_CORE.parse()?);
    Ok(rustix::thread::sched_setaffinity(None, &cores)?)
}

/// The verify rate of `openssl speed`, per second of its own processor time.
pub fn yardstick() -> Result<f64> {
    let output = pinned(OWN_CORE, "openssl", "speed -mr -seconds 1 ecdsap256", Path::new("/")).output();
    let text = String::from_utf8(output.context("this benchmark needs the programs taskset and openssl")?.stdout)?;
    let rate = text.lines().find(|line| line.starts_with("+F4:")).and_then(|line| line.rsplit(':').next());
    Ok(rate.context("openssl printed no verify rate; this benchmark needs it, and two cores")?.parse()?)
}

pub struct Fleet {
    _process: Process,
    reports: Lines<BufReader<ChildStdout>>,
    started: Instant,
    pub devices: u32,
    dir: tempfile::TempDir,
    /// The flag that names the store, if that is a database.
    store: String,
}

/// What the devices have seen in one second.
pub struct Report {
    pub seconds: f64,
    pub answers: f64,
    pub datagrams: f64,
    /// The least and the longest time between two challenges of one device.
    pub gaps: Option<(f64, f64)>,
}

impl Fleet {
    /// Starts the devices, and enrols them. The store is on the disk that holds the build.
    pub fn start(devices: u32, flags: &str) -> Result<Self> {
        let fleet = Self::unenrolled(devices, flags)?;
        fleet.enrol().map(|()| fleet)
    }

    pub fn unenrolled(devices: u32, flags: &str) -> Result<Self> {
        let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
        let arguments = format!("fleet --json --dir . --devices {devices} {flags}");
        let mut child = pinned(FLEET_CORE, NETSIM, &arguments, dir.path()).stdout(Stdio::piped()).spawn()?;
        let mut reports = BufReader::new(child.stdout.take().context("no pipe")?).lines();
        let process = Process(child);
        reports.next().context("the fleet did not start; this benchmark needs two cores")??;
        Ok(Self { _process: process, reports, started: Instant::now(), devices, dir, store: String::new() })
    }

    pub fn enrol(&self) -> Result<()> {
        self.command("device import devices.csv")?;
        self.command("release add 1.0 --model sensor --component BL=BL.bin --component App=App.bin").map(drop)
    }

    /// From now on, commands and verifiers use this database, or with none the file.
    pub fn use_database(&mut self, url: Option<&str>) {
        self.store = url.map(|url| format!("--database {url}")).unwrap_or_default();
    }

    pub fn command(&self, arguments: &str) -> Result<String> {
        self.command_on(FLEET_CORE, arguments)
    }

    pub fn command_on(&self, cores: &str, arguments: &str) -> Result<String> {
        let output = pinned(cores, VERIFIER, &format!("{arguments} {}", self.store), self.dir.path()).output()?;
        ensure!(output.status.success(), "{arguments}: {}", String::from_utf8_lossy(&output.stderr));
        Ok(String::from_utf8(output.stdout)?)
    }

    /// The first line of `status`.
    pub fn summary(&self) -> Result<String> {
        Ok(self.command("status --limit 1")?.lines().next().unwrap_or_default().into())
    }

    /// Waits for the next report, and passes over those that are old.
    pub fn report(&mut self) -> Result<Report> {
        let now = self.started.elapsed().as_secs_f64();
        loop {
            let report: Value = serde_json::from_str(&self.reports.next().context("the fleet has ended")??)?;
            let number = |name: &str| report[name].as_f64().context("a report lacks a number");
            if number("seconds")? > now + 0.05 {
                let gaps = report["gap"]["least"].as_f64().zip(report["gap"]["worst"].as_f64());
                let (seconds, answers, datagrams) = (number("seconds")?, number("answers")?, number("datagrams")?);
                return Ok(Report { seconds, answers, datagrams, gaps });
            }
        }
    }

    /// Waits until there have been `laps` more challenges for each device.
    pub fn await_laps(&mut self, laps: f64) -> Result<()> {
        let (goal, started) = (self.report()?.answers + laps * f64::from(self.devices), Instant::now());
        while self.report()?.answers < goal {
            ensure!(started.elapsed() < Duration::from_secs(900), "the verifier does not challenge the fleet");
        }
        Ok(())
    }

    pub fn await_trust(&mut self) -> Result<()> {
        let started = Instant::now();
        while self.summary()? != format!("{0} devices: {0} trusted", self.devices) {
            ensure!(started.elapsed() < Duration::from_secs(1800), "the fleet stays at {}", self.summary()?);
            self.await_laps(0.1)?;
        }
        Ok(())
    }

    pub fn verifier(&self, cores: &str, every: Duration) -> Result<Verifier> {
        self.verifier_with(cores, &format!("--every {}ms", every.as_millis()))
    }

    pub fn write(&self, name: &str, content: &str) -> Result<()> {
        Ok(std::fs::write(self.dir.path().join(name), content)?)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Makes a gateway's folder from a backup.
    pub fn restore(&self, backup: &str, dir: &str) -> Result<()> {
        let (backup, dir) = (self.dir.path().join(backup), self.dir.path().join(dir));
        avow_host::files::create_private_dir(&dir)?;
        std::fs::copy(backup, dir.join("store.db"))?;
        Ok(File::open(dir.join("store.db"))?.sync_all()?)
    }

    pub fn verifier_with(&self, cores: &str, flags: &str) -> Result<Verifier> {
        let (arguments, log) = (format!("run {flags} {}", self.store), self.dir.path().join("log"));
        let child = pinned(cores, VERIFIER, &arguments, self.dir.path()).stderr(File::create(&log)?).spawn()?;
        Ok(Verifier { folder: format!("/proc/{}", child.id()).into(), process: Process(child), log })
    }
}

pub struct Verifier {
    process: Process,
    folder: PathBuf,
    log: PathBuf,
}

impl Verifier {
    /// The name and the processor seconds of each thread, with the kernel's time.
    pub fn threads(&self) -> Result<Vec<(String, f64)>> {
        let of_thread = |thread: std::io::Result<std::fs::DirEntry>| {
            let path = thread?.path();
            let (name, times) =
                (std::fs::read_to_string(path.join("comm"))?, std::fs::read_to_string(path.join("schedstat"))?);
            let nanoseconds: f64 = times.split(' ').next().unwrap_or_default().parse()?;
            Ok((if name.starts_with("verifier") { "socket" } else { name.trim() }.into(), nanoseconds / 1e9))
        };
        self.folder.join("task").read_dir()?.map(of_thread).collect()
    }

    pub fn processor_seconds(&self) -> Result<f64> {
        Ok(self.threads()?.iter().map(|(_, seconds)| seconds).sum())
    }

    /// The most that has been resident, in MiB.
    pub fn peak_memory(&self) -> Result<f64> {
        let status = std::fs::read_to_string(self.folder.join("status"))?;
        let kib = status.split("VmHWM:").nth(1).and_then(|rest| rest.split_whitespace().next());
        Ok(kib.context("the verifier has ended")?.parse::<f64>()? / 1024.0)
    }

    /// What it has sent to the disk, with its log.
    pub fn bytes_written(&self) -> Result<f64> {
        let counts = std::fs::read_to_string(self.folder.join("io"))?;
        let bytes = counts.lines().find_map(|line| line.strip_prefix("write_bytes: "));
        Ok(bytes.context("the kernel does not count writes")?.parse()?)
    }

    /// Stops it whenever it has had more than this share of a core, as a control group's quota would.
    pub fn hold_to(&self, share: f64, is_over: &AtomicBool) -> Result<()> {
        let (id, mut allowed, mut last) = (Pid::from_child(&self.process.0), self.processor_seconds()?, Instant::now());
        while !is_over.load(Ordering::Relaxed) {
            std::thread::sleep(Duration::from_millis(20));
            let (used, step) = (self.processor_seconds()?, std::mem::replace(&mut last, Instant::now()).elapsed());
            // Time that it leaves unused is not saved up for long.
            allowed = (allowed + share * step.as_secs_f64()).min(used + share / 10.0);
            kill_process(id, if used > allowed { Signal::STOP } else { Signal::CONT })?;
        }
        Ok(kill_process(id, Signal::CONT)?)
    }

    pub fn pause(&self) -> Result<()> {
        Ok(kill_process(Pid::from_child(&self.process.0), Signal::STOP)?)
    }

    pub fn resume(&self) -> Result<()> {
        Ok(kill_process(Pid::from_child(&self.process.0), Signal::CONT)?)
    }

    /// Waits for `text` in its log, and returns the rest of that line.
    pub fn logged_after(&self, text: &str) -> Result<String> {
        for _ in 0..600 {
            if let Some(rest) = self.log()?.split(text).nth(1).and_then(|rest| rest.lines().next()) {
                return Ok(rest.into());
            }
            std::thread::sleep(Duration::from_millis(100));
        }
        anyhow::bail!("the verifier does not log {text:?}")
    }

    /// Ends it cleanly, so that the next start has no journal to recover.
    pub fn stop(mut self) -> Result<()> {
        kill_process(Pid::from_child(&self.process.0), Signal::TERM)?;
        ensure!(self.process.0.wait()?.success(), "the verifier has failed");
        Ok(())
    }

    pub fn log(&self) -> Result<String> {
        Ok(std::fs::read_to_string(&self.log)?)
    }
}
