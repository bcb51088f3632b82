//! What whole rounds and HTTP cost the real verifier: `cargo bench --workspace --bench rounds [-- PART...]`.
//!
//! It exits 1 if a target is missed. docs/reference/performance.md explains the method.

mod callers;
mod certificates;
mod changes;
mod database;
mod dtls;
mod http;
mod overload;
#[path = "../../../verifier/src/testing/ports.rs"]
mod ports;
#[path = "../../../verifier/src/testing/postgres.rs"]
mod postgres;
mod pushes;
mod reports;
mod rig;

use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use self::rig::{BOTH_CORES, Fleet, OWN_CORE, Verifier, yardstick};

const TURNS: usize = 5;
const FLEET: u32 = 100_000;

/// A verifier at work, over several turns.
struct Load {
    /// Rounds per second of its processor time, over the yardstick. It is the median of the turns.
    ratio: f64,
    /// Of processor time.
    seconds_a_round: f64,
    rounds_a_second: f64,
    least_gap: f64,
    worst_gap: f64,
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Turns of `seconds` with the yardstick in between. The gaps are those of the first, before the yardstick takes a share.
fn measure(fleet: &mut Fleet, verifier: &Verifier, turns: usize, seconds: u32) -> Result<Load> {
    let (mut rounds, mut processor, mut wall, mut checks, mut copies) = (0.0, 0.0, 0.0, 0.0, 0.0);
    let (mut least_gap, mut worst_gap, mut rate_before) = (f64::MAX, 0f64, None);
    let mut ratios = Vec::new();
    for turn in 0..turns {
        let (first, started) = (fleet.report()?, verifier.processor_seconds()?);
        let reports = (0..seconds).map(|_| fleet.report()).collect::<Result<Vec<_>>>()?;
        let (last, used) = (reports.last().context("no report")?, verifier.processor_seconds()? - started);
        for (least, worst) in reports.iter().filter_map(|report| report.gaps).filter(|_| turn == 0) {
            (least_gap, worst_gap) = (least_gap.min(least), worst_gap.max(worst));
        }
        let rate = yardstick()?;
        let bare_checks = used * (rate + rate_before.replace(rate).unwrap_or(rate)) / 2.0;
        ratios.push((last.answers - first.answers) / bare_checks);
        checks += bare_checks;
        (rounds, processor, wall) =
            (rounds + last.answers - first.answers, processor + used, wall + last.seconds - first.seconds);
        copies += (last.datagrams - first.datagrams) - (last.answers - first.answers);
        // What the yardstick has delayed is made up for outside the turn.
        fleet.report()?;
    }
    println!(
        "    {:.0} rounds/s on {:.0}% of a core, {:.1} µs each; yardstick {:.0}/s; {copies} other datagrams; {:.2} over all of {ratios:.2?}",
        rounds / wall,
        100.0 * processor / wall,
        1e6 * processor / rounds,
        checks / processor,
        rounds / checks
    );
    Ok(Load {
        ratio: median(ratios),
        seconds_a_round: processor / rounds,
        rounds_a_second: rounds / wall,
        least_gap,
        worst_gap,
    })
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
    targets.check(full.ratio >= 0.85, format!("saturated: {:.2} of the yardstick", full.ratio), "0.85");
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

/// Two fleets take turns, since the machine's speed drifts. All releases share their boot loader.
fn releases(targets: &mut Targets) -> Result<()> {
    let devices = 20_000;
    let (mut one, mut many) = (Fleet::start(devices, "")?, Fleet::unenrolled(devices, "")?);
    for number in 1..1000 {
        many.write("other.bin", &number.to_string())?;
        many.command(&format!(
            "release add 0.{number} --model sensor --component BL=BL.bin --component App=other.bin"
        ))?;
    }
    many.enrol()?;
    let (every, mut factors) = (interval(devices, 1.2)?, Vec::new());
    for _ in 0..TURNS {
        let mut ratios = Vec::new();
        for fleet in [&mut one, &mut many] {
            let verifier = warmed(fleet, OWN_CORE, every)?;
            ratios.push(measure(fleet, &verifier, 1, 3)?.ratio);
            verifier.stop()?;
        }
        factors.push(ratios[0] / ratios[1]);
    }
    let factor = median(factors);
    targets.check(factor <= 1.15, format!("a round with 1,000 releases costs {factor:.2} times that with one"), "1.15");
    Ok(())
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

fn silence(targets: &mut Targets) -> Result<()> {
    let (mut fleet, every) = (Fleet::start(FLEET, "--silent 50000 --silent-after 65s")?, 30.0);
    let verifier = fleet.verifier(OWN_CORE, Duration::from_secs_f64(every))?;
    // The first lap writes every device in full, and may run late. The second makes up for that.
    fleet.await_laps(2.0)?;
    let Load { least_gap, worst_gap, .. } = measure(&mut fleet, &verifier, 1, 105)?;
    let finding = format!("half silent: the others are asked every {least_gap:.2} to {worst_gap:.2} s");
    targets.check(least_gap > every * 0.95 && worst_gap < every * 1.05, finding, "30 s");
    let (summary, memory) = (fleet.summary()?, verifier.peak_memory()?);
    targets.check(summary.contains("50000 trusted, 50000 unreachable"), summary, "half and half");
    targets.check(memory <= 128.0, format!("half silent: {memory:.0} MiB at most"), "128");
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
    Ok(median(times))
}

fn million(targets: &mut Targets) -> Result<()> {
    let mut run = |devices: u32| -> Result<[f64; 3]> {
        let mut fleet = Fleet::start(devices, "")?;
        let (rate_before, every) = (yardstick()?, interval(devices, 1.2)?);
        let (started, verifier) = (Instant::now(), fleet.verifier(OWN_CORE, every)?);
        // Asking for the status all along would take much of the fleet's core.
        fleet.await_laps(1.0)?;
        fleet.await_trust()?;
        let seconds = started.elapsed().as_secs_f64();
        let factor = seconds * (rate_before + yardstick()?) / 2.0 / f64::from(devices);
        let finding =
            format!("{devices} new devices were all trusted in {seconds:.0} s, {factor:.1} times their bare checks");
        targets.check(factor <= 3.0, finding, "3");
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
const PARTS: [Part; 19] = [
    ("load", load),
    ("dtls", dtls::rounds),
    ("reconnect", dtls::reconnect),
    ("cores", cores),
    ("silence", silence),
    ("releases", releases),
    ("overload", overload::twice_the_load),
    ("passes", overload::passes_kept),
    ("changes", changes::bytes_written),
    ("revocation", changes::revocation),
    ("pushes", pushes::pushes),
    ("certificates", certificates::cost),
    ("renewals", certificates::renewals),
    ("million", million),
    ("sessions", http::sessions),
    ("dashboard", http::dashboard),
    ("report", reports::month),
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
        // The parts take over an hour together, so one that fails must not cost the rest.
        if let Err(error) = part(&mut targets) {
            targets.check(false, format!("it failed: {error:#}"), "a whole run");
        }
    }
    Ok(ExitCode::from(u8::from(targets.missed > 0)))
}
