//! The same fleet on SQLite and on PostgreSQL: what a round costs the verifier, and what it costs the database.

use std::time::Instant;

use anyhow::{Context, Result};

use crate::postgres::Postgres;
use crate::rig::{Fleet, OWN_CORE, stand_aside};
use crate::{FLEET, Targets, interval, measure, warmed};

const TURNS: usize = 3;
const TURN_SECONDS: u32 = 10;

/// What the server has done so far.
struct Work {
    processor_seconds: f64,
    log_bytes: f64,
    /// Those that have written, the renewals of leases among them.
    transactions: f64,
}

pub struct Server {
    postgres: Postgres,
    pub url: String,
}

impl Server {
    /// It shares the fleet's core.
    pub fn start() -> Result<Self> {
        stand_aside()?;
        let postgres = Postgres::start("");
        Ok(Self { url: postgres.new_database(), postgres })
    }

    pub fn new_database(&self) -> String {
        self.postgres.new_database()
    }

    fn work(&self) -> Result<Work> {
        let sql = "SELECT pg_current_wal_lsn() - '0/0', pg_snapshot_xmax(pg_current_snapshot())";
        let row = self.postgres.sql(&self.url, sql);
        let (log_bytes, transactions) = row.split_once('|').context("psql has printed no row")?;
        let ticks = ticks_of(&self.postgres.process_id().to_string())?;
        Ok(Work {
            processor_seconds: ticks / 100.0,
            log_bytes: log_bytes.parse()?,
            transactions: transactions.parse()?,
        })
    }

    /// Prints what `deed` costs the server for each of the things that it counts. Returns those for a transaction.
    pub fn cost(&self, thing: &str, deed: impl FnOnce() -> Result<f64>) -> Result<f64> {
        let (before, started) = (self.work()?, Instant::now());
        let (count, seconds) = (deed()?, started.elapsed().as_secs_f64());
        let after = self.work()?;
        let batch = count / (after.transactions - before.transactions);
        println!(
            "    {count:.0} {thing} in {seconds:.1} s: the database takes {:.1} µs and logs {:.0} bytes for each; {batch:.1} in a commit",
            1e6 * (after.processor_seconds - before.processor_seconds) / count,
            (after.log_bytes - before.log_bytes) / count,
        );
        Ok(batch)
    }
}

/// The processor time of a process and of its children, living or not, in hundredths of a second.
fn ticks_of(process: &str) -> Result<f64> {
    let read = |name: &str| std::fs::read_to_string(format!("/proc/{process}/{name}"));
    let Ok(status) = read("stat") else { return Ok(0.0) };
    let times = status.rsplit(')').next().unwrap_or_default().split_whitespace().skip(11).take(4);
    let children = read(&format!("task/{process}/children")).unwrap_or_default();
    times.map(|ticks| Ok(ticks.parse()?)).chain(children.split_whitespace().map(ticks_of)).sum()
}

pub fn database(targets: &mut Targets) -> Result<()> {
    let server = Server::start()?;
    let (mut fleet, devices) = (Fleet::start(FLEET, "")?, f64::from(FLEET));
    fleet.use_database(Some(&server.url));
    server.cost("enrolments", || fleet.enrol().map(|()| devices))?;
    let every = interval(FLEET, 0.5)?;
    server.cost("first rounds", || {
        let verifier = fleet.verifier(OWN_CORE, every)?;
        fleet.await_laps(1.0)?;
        verifier.stop().map(|()| devices)
    })?;

    // The two take turns, since the machine's speed drifts.
    let mut ratios = [0.0; 2];
    for _ in 0..2 {
        for (ratio, url) in ratios.iter_mut().zip([None, Some(&*server.url)]) {
            println!("    on {}:", url.map_or("SQLite", |_| "PostgreSQL"));
            fleet.use_database(url);
            let verifier = warmed(&mut fleet, OWN_CORE, every)?;
            let mut rounds = || {
                let before = fleet.report()?.answers;
                *ratio += measure(&mut fleet, &verifier, TURNS, TURN_SECONDS)?.ratio / 2.0;
                Ok(fleet.report()?.answers - before)
            };
            if url.is_some() {
                let batch = server.cost("rounds", rounds)?;
                targets.check(batch >= 100.0, format!("{batch:.0} rounds in a commit"), "100");
            } else {
                rounds()?;
            }
            println!("    {:.0} MiB at most", verifier.peak_memory()?);
            verifier.stop()?;
        }
    }
    let [file, shared] = ratios;
    let finding = format!(
        "{shared:.2} of the yardstick on PostgreSQL against {file:.2}: a round costs the verifier {:+.0}%",
        100.0 * (file / shared - 1.0)
    );
    targets.check(file / shared <= 1.25, finding, "+25%");
    let first = fleet.verifier(OWN_CORE, every)?;
    fleet.await_laps(0.5)?;
    let second = fleet.verifier_with(OWN_CORE, &format!("--dir second --every {}ms", every.as_millis()))?;
    fleet.await_laps(2.0)?;
    println!("    a second verifier, with half of the fleet: {:.0} MiB at most", second.peak_memory()?);
    targets.check_trusted(&fleet, &second)?;
    first.stop().and(second.stop())?;
    let size = server.postgres.sql(&server.url, "SELECT pg_database_size(current_database())");
    println!("    the database holds {:.0} bytes for each device", size.parse::<f64>()? / devices);
    server.cost("revocations", || fleet.command("release revoke 1.0").map(|_| devices)).map(drop)
}

pub fn sessions(targets: &mut Targets) -> Result<()> {
    let ratio = crate::http::time_sessions(Some(&Server::start()?), &[16])?[0];
    targets.check(ratio >= 0.25, format!("sessions on PostgreSQL, 16 at once: {ratio:.2} of the yardstick"), "0.25");
    Ok(())
}
