//! What whole rounds and HTTP cost the real verifier: `cargo bench --workspace --bench rounds [-- PART...]`.
//!
//! It exits 1 if a target is missed. docs/performance.md explains the method.

mod database;
mod http;
#[path = "../../../verifier/src/testing/postgres.rs"]
mod postgres;
mod rig;

use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use self::rig::{BOTH_CORES, Fleet, OWN_CORE, Verifier, yardstick};

const TURNS: usize = 7;
const FLEET: u32 = 100_000;

/// A verifier at work, over several turns.
struct Load {
    /// Rounds per second of its processor time, over the yardstick.
    ratio: f64,
    rounds_a_second: f64,
    least_gap: f64,
    worst_gap: f64,
}

/// Turns of `seconds` with the yardstick in between. The gaps are those of the first, before the yardstick takes a share.
fn measure(fleet: &mut Fleet, verifier: &Verifier, turns: usize, seconds: u32) -> Result<Load> {
    let (mut rounds, mut processor, mut wall, mut checks, mut copies) = (0.0, 0.0, 0.0, 0.0, 0.0);
    let (mut least_gap, mut worst_gap, mut rate_before) = (f64::MAX, 0f64, None);
    for turn in 0..turns {
        let (first, started) = (fleet.report()?, verifier.processor_seconds()?);
        let reports = (0..seconds).map(|_| fleet.report()).collect::<Result<Vec<_>>>()?;
        let (last, used) = (reports.last().context("no report")?, verifier.processor_seconds()? - started);
        for (least, worst) in reports.iter().filter_map(|report| report.gaps).filter(|_| turn == 0) {
            (least_gap, worst_gap) = (least_gap.min(least), worst_gap.max(worst));
        }
        let rate = yardstick()?;
        checks += used * (rate + rate_before.replace(rate).unwrap_or(rate)) / 2.0;
        (rounds, processor, wall) =
            (rounds + last.answers - first.answers, processor + used, wall + last.seconds - first.seconds);
        copies += (last.datagrams - first.datagrams) - (last.answers - first.answers);
        // What the yardstick has delayed is made up for outside the turn.
        fleet.report()?;
    }
    println!(
        "    {:.0} rounds/s on {:.0}% of a core, {:.1} µs each; yardstick {:.0}/s; {copies} other datagrams",
        rounds / wall,
        100.0 * processor / wall,
        1e6 * processor / rounds,
        checks / processor
    );
    Ok(Load { ratio: rounds / checks, rounds_a_second: rounds / wall, least_gap, worst_gap })
}

/// The interval at which `devices` ask for this share of the yardstick.
fn interval(devices: u32, share: f64) -> Result<Duration> {
    Ok(Duration::from_secs_f64(f64::from(devices) / (share * yardstick()?)))
}

/// A verifier that is past its first rounds, which write each device's evidence.
fn warmed(fleet: &mut Fleet, cores: &str, every: Duration) -> Result<Verifier> {
    let verifier = fleet.verifier(cores, every)?;
    fleet.await_trust()?;
    fleet.await_laps(1.0)?;
    Ok(verifier)
}

#[derive(Default)]
struct Targets {
    missed: u32,
}

impl Targets {
    fn check(&mut self, is_met: bool, finding: String, target: &str) {
        self.missed += u32::from(!is_met);
        println!("{} {finding} (target: {target})", if is_met { "met   " } else { "MISSED" });
    }

    fn check_trusted(&mut self, fleet: &Fleet, verifier: &Verifier) -> Result<()> {
        let (log, summary) = (verifier.log()?, fleet.summary()?);
        let blamed = log.lines().filter(|line| line.contains(" is un")).count();
        let is_met = blamed == 0 && summary == format!("{0} devices: {0} trusted", fleet.devices);
        self.check(is_met, format!("{summary}; {blamed} were ever blamed"), "all trusted");
        Ok(())
    }
}

fn load(targets: &mut Targets) -> Result<()> {
    let mut fleet = Fleet::start(FLEET, "")?;
    let verifier = warmed(&mut fleet, OWN_CORE, interval(FLEET, 1.2)?)?;
    let full = measure(&mut fleet, &verifier, TURNS, 5)?;
    targets.check(full.ratio >= 0.8, format!("saturated: {:.2} of the yardstick", full.ratio), "0.8");
    let memory = verifier.peak_memory()?;
    targets.check(memory <= 128.0, format!("100,000 devices: {memory:.0} MiB at most"), "128");
    targets.check_trusted(&fleet, &verifier)?;
    drop(verifier);

    let lap = f64::from(FLEET) / full.rounds_a_second;
    let verifier = warmed(&mut fleet, OWN_CORE, Duration::from_secs_f64(2.0 * lap))?;
    fleet.await_laps(1.0)?;
    let half = measure(&mut fleet, &verifier, TURNS, 5)?;
    targets.check(half.ratio >= 0.6, format!("half load: {:.2} of the yardstick", half.ratio), "0.6");
    Ok(())
}

fn overload(targets: &mut Targets) -> Result<()> {
    let mut fleet = Fleet::start(FLEET, "")?;
    let verifier = warmed(&mut fleet, OWN_CORE, interval(FLEET, 1.2)?)?;
    let lap = f64::from(FLEET) / measure(&mut fleet, &verifier, 1, 10)?.rounds_a_second;
    drop(verifier);
    // A restart cuts the passes to its own interval, so it begins afresh.
    let mut fleet = Fleet::start(FLEET, "")?;
    let verifier = warmed(&mut fleet, OWN_CORE, Duration::from_secs_f64(lap / 2.0))?;
    let (early, earlier_log) = (verifier.peak_memory()?, verifier.log()?);
    let (mut least, mut worst) = (f64::MAX, 0f64);
    for _ in 0..60 {
        let gaps = fleet.report()?.gaps.context("no device was challenged for a second")?;
        (least, worst) = (least.min(gaps.0), worst.max(gaps.1));
    }
    let late = verifier.peak_memory()?;
    targets.check(late < early * 1.05, format!("twice the load: {early:.0} MiB, and {late:.0} a minute later"), "flat");
    let finding = format!("intervals of {:.1} s stretch to between {least:.1} and {worst:.1} s", lap / 2.0);
    targets.check(worst < 1.5 * least, finding, "evenly");
    let warnings = earlier_log.matches("overloaded: each device").count();
    targets.check(warnings > 0, format!("{warnings} warning in the log"), "1");
    targets.check_trusted(&fleet, &verifier)
}

fn cores(targets: &mut Targets) -> Result<()> {
    let mut fleet = Fleet::start(FLEET, "")?;
    let verifier = warmed(&mut fleet, BOTH_CORES, interval(FLEET, 1.5)?)?;
    let (first, before) = (fleet.report()?, verifier.threads()?);
    fleet.await_laps(3.0)?;
    let (last, after) = (fleet.report()?, verifier.threads()?);
    let seconds = last.seconds - first.seconds;
    let shares: Vec<_> = after.iter().zip(before).map(|(now, then)| (&now.0, (now.1 - then.1) / seconds)).collect();
    let listed: Vec<_> = shares.iter().map(|(name, share)| format!("{name} {:.0}%", 100.0 * share)).collect();
    let busy = shares.iter().filter(|(name, share)| *name == "appraiser" && *share > 0.3).count();
    let rate = (last.answers - first.answers) / seconds;
    targets.check(
        busy == 2,
        format!("two cores, shared with the fleet: {rate:.0} rounds/s; {}", listed.join(", ")),
        "both",
    );
    Ok(())
}

fn dtls(targets: &mut Targets) -> Result<()> {
    let run = |flags: &str| -> Result<(f64, f64)> {
        let mut fleet = Fleet::start(15_000, flags)?;
        let verifier = warmed(&mut fleet, OWN_CORE, interval(15_000, 1.1)?)?;
        Ok((measure(&mut fleet, &verifier, 2 * TURNS, 2)?.ratio, verifier.peak_memory()?))
    };
    let ((plain, plain_memory), (secure, memory)) = (run("")?, run("--dtls")?);
    let finding = format!(
        "DTLS: {secure:.2} of the yardstick against {plain:.2}, {:.0}% less; {:.1} KiB for each session",
        100.0 * (1.0 - secure / plain),
        (memory - plain_memory) * 1024.0 / 15_000.0
    );
    targets.check(secure >= 0.85 * plain, finding, "15%");
    Ok(())
}

fn silence(targets: &mut Targets) -> Result<()> {
    let (mut fleet, every) = (Fleet::start(FLEET, "--silent 50000 --silent-after 65s")?, 30.0);
    let verifier = fleet.verifier(OWN_CORE, Duration::from_secs_f64(every))?;
    // The first lap writes every device in full, and may run late. The second makes up for that.
    fleet.await_laps(2.0)?;
    let Load { least_gap, worst_gap, .. } = measure(&mut fleet, &verifier, 1, 105)?;
    let finding = format!("half silent: the others are asked every {least_gap:.2} to {worst_gap:.2} s");
    targets.check(least_gap > every * 0.95 && worst_gap < every * 1.05, finding, "30 s");
    let finding = format!("{}; {:.0} MiB at most", fleet.summary()?, verifier.peak_memory()?);
    targets.check(finding.contains("50000 trusted, 50000 unreachable"), finding, "half and half");
    Ok(())
}

/// The seconds from its start until it has read the fleet, which it has when it falls idle. The median of three.
fn start_up(fleet: &Fleet) -> Result<f64> {
    let mut times = Vec::new();
    for _ in 0..3 {
        let (started, verifier) = (Instant::now(), fleet.verifier(OWN_CORE, Duration::from_secs(30 * 86_400))?);
        let (mut used, mut last_busy) = (0.0, started);
        while last_busy.elapsed() < Duration::from_secs(1) {
            std::thread::sleep(Duration::from_millis(10));
            let earlier = std::mem::replace(&mut used, verifier.processor_seconds()?);
            last_busy = if used - earlier > 0.004 { Instant::now() } else { last_busy };
        }
        times.push((last_busy - started).as_secs_f64());
        verifier.stop()?;
    }
    times.sort_by(f64::total_cmp);
    Ok(times[1])
}

fn million(targets: &mut Targets) -> Result<()> {
    let run = |devices: u32| -> Result<[f64; 3]> {
        let mut fleet = Fleet::start(devices, "")?;
        let (started, verifier) = (Instant::now(), fleet.verifier(OWN_CORE, interval(devices, 1.2)?)?);
        fleet.await_trust()?;
        println!("    {devices} new devices were all trusted within {:.0} s", started.elapsed().as_secs_f64());
        // A turn holds a whole batch of writes.
        let (ratio, memory) = (measure(&mut fleet, &verifier, 3, 30)?.ratio, verifier.peak_memory()?);
        verifier.stop()?;
        Ok([memory, start_up(&fleet)?, 1.0 / ratio])
    };
    let (small, large) = (run(FLEET)?, run(10 * FLEET)?);
    let measures = [("MiB", 11.0), ("seconds to start", 11.0), ("yardstick checks for a round", 1.2)];
    for ((small, large), (unit, limit)) in small.into_iter().zip(large).zip(measures) {
        let finding = format!("a million devices: {large:.2} {unit} against {small:.2}, {:.2} times", large / small);
        targets.check(large <= limit * small, finding, &limit.to_string());
    }
    Ok(())
}

type Part = (&'static str, fn(&mut Targets) -> Result<()>);
const PARTS: [Part; 10] = [
    ("load", load),
    ("dtls", dtls),
    ("cores", cores),
    ("silence", silence),
    ("overload", overload),
    ("million", million),
    ("sessions", http::sessions),
    ("dashboard", http::dashboard),
    ("database", database::database),
    ("database-sessions", database::sessions),
];

fn main() -> Result<ExitCode> {
    let wanted: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let names = PARTS.map(|(name, _)| name);
    ensure!(wanted.iter().all(|name| names.contains(&&**name)), "the parts are {}", names.join(", "));
    let mut targets = Targets::default();
    for (name, part) in PARTS.iter().filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|one| one == name)) {
        println!("== {name}");
        part(&mut targets)?;
    }
    Ok(ExitCode::from(u8::from(targets.missed > 0)))
}
