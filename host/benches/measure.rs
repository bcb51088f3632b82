//! An unchanged tree of 100,000 small files, against a bare `stat` walk in the same run.

use std::path::Path;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use avow_host::measure::{DEFAULT_REREAD_PERIOD, Measurer, Rules};
use rustix::time::{ClockId, clock_gettime};

const FILES: usize = 100_000;
const TURNS: usize = 9;
/// Stands for the minute between two challenges. The period of rereading shrinks with it.
const INTERVAL: Duration = Duration::from_secs(1);

fn stat_walk(path: &Path) -> Result<u64> {
    let mut bytes = 0;
    for entry in std::fs::read_dir(path)? {
        let entry = entry?;
        let found = entry.metadata()?;
        bytes += if found.is_dir() { stat_walk(&entry.path())? } else { found.len() };
    }
    Ok(bytes)
}

fn cpu_seconds<T>(work: impl FnOnce() -> Result<T>) -> Result<f64> {
    let now = || Duration::try_from(clock_gettime(ClockId::ThreadCPUTime));
    let started = now()?;
    std::hint::black_box(work()?);
    Ok((now()? - started).as_secs_f64())
}

fn counter(file: &str, name: &str) -> Result<f64> {
    let text = std::fs::read_to_string(format!("/proc/self/{file}"))?;
    Ok(text.split(name).nth(1).and_then(|rest| rest.split_whitespace().next()).context("no such counter")?.parse()?)
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Returns whether the targets are met.
fn run(files_in_a_folder: usize) -> Result<bool> {
    let tree = tempfile::tempdir()?;
    for number in 0..FILES {
        let folder = tree.path().join(format!("package_{}", number / files_in_a_folder));
        std::fs::create_dir_all(&folder)?;
        std::fs::write(folder.join(format!("module_{number}.py")), number.to_string().repeat(820))?;
    }
    std::thread::sleep(Duration::from_secs(4));
    stat_walk(tree.path())?;

    let before = counter("status", "VmRSS:")?;
    let rules = Rules::new(&["__pycache__/", "*.log"], false)?;
    let mut measurer = Measurer::new(rules).with_reread_period(DEFAULT_REREAD_PERIOD / 60);
    let first = cpu_seconds(|| Ok(measurer.measure(tree.path())?))?;
    measurer.measure(tree.path())?;
    let (mut ratios, mut costs, read_before) = (Vec::new(), Vec::new(), counter("io", "rchar:")?);
    for _ in 0..TURNS {
        let started = Instant::now();
        let cost = cpu_seconds(|| Ok(measurer.measure(tree.path())?))?;
        ratios.push(cost / cpu_seconds(|| stat_walk(tree.path()))?);
        costs.push(cost);
        std::thread::sleep(INTERVAL.saturating_sub(started.elapsed()));
    }
    let read = (counter("io", "rchar:")? - read_before) / TURNS as f64 / 1e6;
    let (ratio, memory) = (median(ratios), (counter("status", "VmHWM:")? - before) * 1024.0 / FILES as f64);
    println!("{files_in_a_folder} files in a folder: the first measurement takes {first:.2} CPU seconds");
    println!("    then {:.3} s and {read:.1} MB of reads: {ratio:.2} times a bare walk (target: 2)", median(costs));
    println!("    {memory:.0} bytes of memory for a file, at the peak (target: 150)");
    Ok(ratio <= 2.0 && memory <= 150.0)
}

/// Each shape has a process of its own, since a peak of memory cannot be taken back.
fn main() -> Result<ExitCode> {
    if let Some(size) = std::env::args().nth(1).and_then(|argument| argument.parse().ok()) {
        return Ok(ExitCode::from(u8::from(!run(size)?)));
    }
    let mut is_met = true;
    for size in [20, FILES] {
        is_met &= std::process::Command::new(std::env::current_exe()?).arg(size.to_string()).status()?.success();
    }
    Ok(ExitCode::from(u8::from(!is_met)))
}
