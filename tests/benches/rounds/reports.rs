//! Labels on a large fleet, and a month's report on it.

use std::time::{Instant, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};

use crate::rig::{BOTH_CORES, Fleet};
use crate::{FLEET, Targets};

const MONTH: i64 = 30 * 86_400_000;
/// How often each device changes its state in the month, and how often one in a hundred does.
const CHANGES: [i64; 2] = [20, 1000];

/// Starts and enrols a fleet in which each device has five labels.
pub fn labelled_fleet() -> Result<Fleet> {
    let fleet = Fleet::unenrolled(FLEET, "")?;
    let list = std::fs::read_to_string(fleet.path("devices.csv"))?;
    let row = |(number, line): (usize, &str)| match number {
        0 => format!("{line},labels\n"),
        _ => format!(
            "{line},customer=customer-{};site=site-{};rack=rack-{};hardware=rev-{};tier=gold\n",
            number % 50,
            number % 1000,
            number % 40,
            number % 3
        ),
    };
    fleet.write("devices.csv", &list.lines().enumerate().map(row).collect::<String>())?;
    fleet.enrol().map(|()| fleet)
}

/// No run could take a month, so its rows are written straight into the store. Returns how many.
fn write_a_month(fleet: &Fleet) -> Result<i64> {
    let start = UNIX_EPOCH.elapsed()?.as_millis() as i64 - MONTH;
    let mut spans = Vec::new();
    for device in 1..=i64::from(FLEET) {
        let count = CHANGES[usize::from(device % 100 == 0)];
        let time = |step: i64| start + step * ((MONTH - 3_600_000) / count) + device;
        spans.extend((0..count).map(|step| (time(step + 1), time(step), device, step)));
    }
    spans.sort_unstable();
    let mut store = rusqlite::Connection::open(fleet.path("gw/store.db"))?;
    let transaction = store.transaction()?;
    for (ended, since, device, step) in &spans {
        let (state, causes) = match step % 10 {
            9 => ("untrusted", "unknown-component:App"),
            step if step % 2 == 1 => ("unreachable", "no-evidence"),
            _ => ("trusted", ""),
        };
        let mut insert = transaction.prepare_cached("INSERT INTO spans VALUES (?1, ?2, ?3, ?4, '1.0', ?5)")?;
        insert.execute((device, state, since, ended, causes))?;
    }
    transaction.commit()?;
    Ok(spans.len() as i64)
}

pub fn month(targets: &mut Targets) -> Result<()> {
    let fleet = labelled_fleet()?;
    let (changes, mut slowest) = (write_a_month(&fleet)?, 0f64);
    let timed = |arguments: &str| {
        let started = Instant::now();
        fleet.command_on(BOTH_CORES, arguments)?;
        println!("    {:5.2} s  {arguments}", started.elapsed().as_secs_f64());
        anyhow::Ok(started.elapsed().as_secs_f64())
    };
    for outputs in
        ["--label customer=customer-7 --html page", "--html page", "--csv table --incidents incidents --html page"]
    {
        slowest = slowest.max(timed(&format!("report --since 30d {outputs}"))?);
    }
    let rows = |name: &str| {
        std::fs::read_to_string(fleet.path(name)).context("no report").map(|text| text.lines().count() as i64 - 1)
    };
    ensure!(rows("table")? == i64::from(FLEET) && rows("incidents")? == changes / 2, "the report lacks rows");
    targets.check(slowest <= 10.0, format!("a month with {changes} changes of state: {slowest:.1} s"), "10");
    timed("device set --of-model sensor --label region=north").map(drop)
}
