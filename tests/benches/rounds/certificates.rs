//! Devices that keep a certificate renewed.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use avow_proto::binding::request::{self, BoundRequest, Purpose, Statement, challenge_of};
use avow_proto::binding::seal::FreshKey;
use avow_transport::{Code, Config, Driver, Request};

use crate::callers::{APPROVED, CALLERS, Caller, Callers, time_laps};
use crate::rig::{Fleet, OWN_CORE, Verifier};
use crate::{FLEET, Targets, interval};

const CLIENTS: usize = 64;
const PATIENCE: Duration = Duration::from_secs(60);
/// A certificate ends with its pass, after three intervals. So one more lap fills each device's record.
const LAPS_TO_FILL: usize = 5;
const LAPS_MEASURED: usize = 4;

/// Gets a certificate for each device in turn, at least `spacing` apart.
async fn renew(address: SocketAddr, devices: &mut dyn Iterator<Item = &Caller>, spacing: Duration) -> Result<()> {
    let mut driver = Driver::new(Config::default());
    let (peer, mut next) = (driver.peer(address)?, Instant::now() + spacing.mul_f64(rand::random()));
    // One key serves all, since making keys would load the fleet's core and not the verifier's.
    let key = *FreshKey::new(&rand::random()).point();
    for device in devices {
        std::thread::sleep(next.saturating_duration_since(Instant::now()));
        next += spacing;
        let nonce = driver.ask(peer, Request::new(Code::POST, "/nonce"), PATIENCE).await?.payload().to_vec();
        let statement = Statement { purpose: Purpose::Certificate { present: None }, nonce, key }.to_cbor();
        let token = device.token(&challenge_of(&statement), APPROVED)?;
        let message = BoundRequest { statement, token, invite_proof: None }.to_cbor();
        let request = Request::new(Code::POST, "/certificate").with_body(request::FORMAT, message);
        let code = driver.ask(peer, request, PATIENCE).await?.code();
        ensure!(code == Code::CHANGED, "a request for a certificate got {code}");
    }
    Ok(())
}

struct Renewals {
    verifier: Verifier,
    address: SocketAddr,
    callers: Callers,
    fleet: Fleet,
}

impl Renewals {
    fn start(devices: usize, every: Duration) -> Result<Self> {
        let fleet = Fleet::start(1, "")?;
        let callers = Callers::enrol_many(&fleet, devices)?;
        fleet.command("ca init --model caller")?;
        let flags = format!("--coap coap://127.0.0.1:0 --every {}ms", every.as_millis());
        let verifier = fleet.verifier_with(OWN_CORE, &flags)?;
        let address = verifier.logged_after("listening on coap://")?.parse()?;
        Ok(Self { verifier, address, callers, fleet })
    }

    /// Every device gets one certificate, in no less than this time.
    fn lap(&self, time: Duration) -> Result<()> {
        let count = self.callers.devices().len();
        let spacing = time.mul_f64(CLIENTS as f64 / count as f64);
        self.callers.call(CLIENTS, count, |devices| avow_host::process::block_on(renew(self.address, devices, spacing)))
    }

    /// With its write-ahead log, in MiB.
    fn store_size(&self) -> Result<f64> {
        let size = |name| Ok::<_, std::io::Error>(self.fleet.path(name).metadata()?.len());
        Ok((size("gw/store.db")? + size("gw/store.db-wal")?) as f64 / f64::from(1 << 20))
    }
}

pub fn cost(targets: &mut Targets) -> Result<()> {
    let renewals = Renewals::start(CALLERS, Duration::from_secs(60))?;
    // A device's first evidence is written in full.
    renewals.lap(Duration::ZERO)?;
    let checks = 1.0 / time_laps(&renewals.verifier, || renewals.lap(Duration::ZERO))?;
    targets.check(checks <= 4.0, format!("a certificate, {CLIENTS} at once, costs {checks:.2} bare checks"), "4");
    Ok(())
}

pub fn renewals(targets: &mut Targets) -> Result<()> {
    let every = interval(FLEET, 0.17)?;
    let (renewals, mut sizes) = (Renewals::start(FLEET as usize, every)?, Vec::new());
    for _ in 0..LAPS_TO_FILL + LAPS_MEASURED {
        let (started, used) = (Instant::now(), renewals.verifier.processor_seconds()?);
        renewals.lap(every)?;
        let (memory, store) = (renewals.verifier.peak_memory()?, renewals.store_size()?);
        let (seconds, used) = (started.elapsed().as_secs_f64(), renewals.verifier.processor_seconds()? - used);
        println!(
            "    a lap in {seconds:.0} s, busy for {used:.0} s; {memory:.1} MiB of memory, {store:.1} MiB of store"
        );
        sizes.push([memory, store]);
    }
    for (index, name) in ["memory", "store"].into_iter().enumerate() {
        let (before, after) = (sizes[LAPS_TO_FILL - 1][index], sizes[sizes.len() - 1][index]);
        let finding = format!("{name} over {LAPS_MEASURED} renewals of 100,000: from {before:.1} to {after:.1} MiB");
        targets.check(after <= before * 1.02, finding, "no growth, within 2%");
    }
    let lapsed = renewals.verifier.log()?.lines().filter(|line| line.contains(" is un")).count();
    targets.check(lapsed == 0, format!("{lapsed} passes ran out before their renewal"), "0");
    Ok(())
}
