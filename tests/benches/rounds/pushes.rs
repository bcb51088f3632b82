//! Devices that fetch a nonce, push a token, and get a signed result.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use avow_transport::{Code, Config, Driver, Request};

use crate::Targets;
use crate::callers::{APPROVED, CALLERS, Caller, Callers, time_laps};
use crate::rig::{Fleet, OWN_CORE};

const CLIENTS: usize = 64;
const PATIENCE: Duration = Duration::from_secs(60);

/// Pushes for each device in turn, at least `spacing` apart.
async fn push(
    address: SocketAddr,
    devices: &mut dyn Iterator<Item = &Caller>,
    firmware: &str,
    spacing: Duration,
) -> Result<()> {
    let mut driver = Driver::new(Config::default());
    let (peer, mut next) = (driver.peer(address)?, Instant::now() + spacing.mul_f64(rand::random()));
    for device in devices {
        std::thread::sleep(next.saturating_duration_since(Instant::now()));
        next += spacing;
        let nonce = driver.ask(peer, Request::new(Code::POST, "/nonce"), PATIENCE).await?.into_payload();
        let evidence = Request::new(Code::POST, "/evidence").with_body(10003, device.token(&nonce, firmware)?);
        let code = driver.ask(peer, evidence, PATIENCE).await?.code();
        ensure!(code == if firmware == APPROVED { Code::CHANGED } else { Code::FORBIDDEN }, "a push got {code}");
    }
    Ok(())
}

pub fn pushes(targets: &mut Targets) -> Result<()> {
    let fleet = Fleet::start(1, "")?;
    let callers = Callers::enrol(&fleet)?;
    let verifier = fleet.verifier_with(OWN_CORE, "--coap coap://127.0.0.1:0")?;
    let address: SocketAddr = verifier.logged_after("listening on coap://")?.parse()?;
    let lap = |firmware: &str, spacing: Duration| {
        callers
            .call(CLIENTS, CALLERS, |devices| avow_host::process::block_on(push(address, devices, firmware, spacing)))
    };
    // A device's first evidence is written in full.
    lap(APPROVED, Duration::ZERO)?;
    let ratio = time_laps(&verifier, || lap(APPROVED, Duration::ZERO))?;
    targets.check(ratio >= 0.5, format!("pushes, {CLIENTS} at once: {ratio:.2} of the yardstick"), "0.5");

    let before = verifier.bytes_written()?;
    lap("modified", Duration::from_secs(CLIENTS as u64) / 500)?;
    let size = (verifier.bytes_written()? - before) / CALLERS as f64 / 1000.0;
    println!("    500 pushes a second that each change a state, in no order: {size:.1} KB written for each");
    Ok(())
}
