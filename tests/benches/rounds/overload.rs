//! A verifier that is asked for more rounds than it can run.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::rig::{Fleet, OWN_CORE, stand_aside};
use crate::{FLEET, Targets, interval, measure, warmed};

const DEVICES: u32 = 30_000;
const EVERY: Duration = Duration::from_secs(5);
const HELD_FOR: Duration = Duration::from_secs(60);

pub fn twice_the_load(targets: &mut Targets) -> Result<()> {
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
    let warnings = earlier_log.matches("the verifier is overloaded").count();
    targets.check(warnings > 0, format!("{warnings} warning in the log"), "1");
    targets.check_trusted(&fleet, &verifier)
}

/// A trusted fleet whose verifier is then held to a third, or a fifth, of the processor time that it needs.
pub fn passes_kept(targets: &mut Targets) -> Result<()> {
    stand_aside()?;
    let mut fleet = Fleet::start(DEVICES, "")?;
    let saturated = warmed(&mut fleet, OWN_CORE, interval(DEVICES, 1.2)?)?;
    let seconds_a_round = measure(&mut fleet, &saturated, 1, 10)?.seconds_a_round;
    saturated.stop()?;
    for factor in [3.0, 5.0] {
        let verifier = warmed(&mut fleet, OWN_CORE, EVERY)?;
        let capacity = f64::from(DEVICES) / EVERY.as_secs_f64() / factor;
        let (first, is_over) = (fleet.report()?, AtomicBool::new(false));
        let counts = std::thread::scope(|scope| {
            let holder = scope.spawn(|| verifier.hold_to(capacity * seconds_a_round, &is_over));
            let counts = trusted_counts(&fleet);
            is_over.store(true, Ordering::Relaxed);
            holder.join().ok().context("the verifier could not be held")?.and(counts)
        })?;
        let last = fleet.report()?;
        let renewable = (3.0 * EVERY.as_secs_f64() * capacity).min(DEVICES.into());
        let (fewest, alerts) =
            (counts.iter().copied().fold(f64::MAX, f64::min), verifier.log()?.matches(" is un").count());
        println!(
            "    {:.0} rounds/s of {capacity:.0}; {} counts, the last {:.0}; {alerts} passes lost",
            (last.answers - first.answers) / (last.seconds - first.seconds),
            counts.len(),
            counts.last().unwrap_or(&0.0),
        );
        let share = 100.0 * fewest / renewable;
        let finding =
            format!("{factor} times its capacity: at worst {fewest:.0} passes of {renewable:.0}, {share:.0}%");
        targets.check(share >= 80.0, finding, "80%");
        verifier.stop()?;
    }
    Ok(())
}

fn trusted_counts(fleet: &Fleet) -> Result<Vec<f64>> {
    let (started, mut counts) = (Instant::now(), Vec::new());
    while started.elapsed() < HELD_FOR {
        let summary = fleet.summary()?;
        let before_word = summary.split_once(" trusted").and_then(|(before, _)| before.rsplit(' ').next());
        counts.push(before_word.unwrap_or("0").parse()?);
        std::thread::sleep(Duration::from_millis(250));
    }
    Ok(counts)
}
