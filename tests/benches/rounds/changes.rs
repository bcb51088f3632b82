//! What changes of state cost the store.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::database::Server;
use crate::rig::{Fleet, OWN_CORE};
use crate::{FLEET, TURNS, Targets, median};

const DEVICES: u32 = 30_000;
const EVERY: Duration = Duration::from_secs(60);

/// In the first interval every device becomes trusted, and in the second untrusted.
pub fn bytes_written(targets: &mut Targets) -> Result<()> {
    let mut fleet = Fleet::start(DEVICES, &format!("--modified {DEVICES} --modified-after {}s", EVERY.as_secs()))?;
    let verifier = fleet.verifier(OWN_CORE, EVERY)?;
    for state in ["trusted", "untrusted"] {
        let progress =
            || anyhow::Ok((verifier.bytes_written()?, verifier.log()?.matches(&format!(" is {state}")).count()));
        while progress()?.1 == 0 {
            fleet.report()?;
        }
        let mut sizes = Vec::new();
        for _ in 0..TURNS {
            let before = progress()?;
            std::thread::sleep(Duration::from_secs(11));
            let after = progress()?;
            sizes.push((after.0 - before.0) / (after.1 - before.1) as f64 / 1000.0);
        }
        println!("    turns {sizes:.1?}");
        let size = median(sizes);
        targets.check(size <= 8.0, format!("500 devices a second become {state}: {size:.1} KB for each"), "8");
    }
    Ok(())
}

/// Each turn has a copy of one store, in which the whole fleet is trusted.
pub fn revocation(targets: &mut Targets) -> Result<()> {
    let (server, mut fleet) = (Server::start()?, Fleet::start(FLEET, "")?);
    let verifier = fleet.verifier(OWN_CORE, Duration::from_secs(120))?;
    fleet.await_trust()?;
    verifier.stop()?;
    fleet.command("backup trusted.db")?;
    let (mut on_file, mut on_database) = (Vec::new(), Vec::new());
    for turn in 0..TURNS {
        let (dir, source, url) = (format!("copy-{turn}"), format!("source-{turn}"), server.new_database());
        fleet.use_database(None);
        fleet.restore("trusted.db", &dir)?;
        on_file.push(time_revocation(&fleet, &dir)?);
        fleet.use_database(Some(&url));
        fleet.restore("trusted.db", &source)?;
        fleet.command(&format!("copy-store --dir {source}"))?;
        on_database.push(time_revocation(&fleet, &source)?);
    }
    for (store, times, limit) in [("SQLite", on_file, 2.0), ("PostgreSQL", on_database, 4.0)] {
        println!("    turns {times:.2?}");
        let time = median(times);
        targets.check(time <= limit, format!("revoking 100,000 devices on {store}: {time:.2} s"), &limit.to_string());
    }
    Ok(())
}

fn time_revocation(fleet: &Fleet, dir: &str) -> Result<f64> {
    let started = Instant::now();
    fleet.command_on(OWN_CORE, &format!("release revoke 1.0 --dir {dir}"))?;
    let time = started.elapsed().as_secs_f64();
    let status = fleet.command(&format!("status --limit 1 --dir {dir}"))?;
    ensure!(status.starts_with(&format!("{FLEET} devices: {FLEET} untrusted")), "{status}");
    Ok(time)
}
