//! What DTLS adds to a round and to memory, and how soon a crowd of pushers is back after a restart.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use anyhow::{Context, Result};
use avow_attester::Pusher;
use avow_attester::limits::pushing_config;
use avow_transport::{DtlsEngine, Endpoint, Event, Instant, Peer, Request};
use rustix::process::{Resource, getrlimit, setrlimit};

use crate::callers::{APPROVED, Caller, Callers};
use crate::rig::{Fleet, OWN_CORE, stand_aside};
use crate::{FLEET, TURNS, Targets, interval, measure, median, warmed};

const PUSHERS: usize = 5000;
const PUSH_INTERVAL: Duration = Duration::from_secs(30);

/// Two verifiers take turns, since the machine's speed drifts.
pub fn rounds(targets: &mut Targets) -> Result<()> {
    println!("    on {}", DtlsEngine::default());
    let every = interval(FLEET, 1.0)?;
    let mut runs = Vec::new();
    for flags in ["", "--dtls"] {
        let mut fleet = Fleet::start(FLEET, flags)?;
        let verifier = warmed(&mut fleet, OWN_CORE, every)?;
        verifier.pause()?;
        runs.push((fleet, verifier));
    }
    let mut factors = Vec::new();
    for _ in 0..2 * TURNS {
        let mut costs = Vec::new();
        for (fleet, verifier) in &mut runs {
            verifier.resume()?;
            fleet.report()?;
            costs.push(measure(fleet, verifier, 1, 2)?.seconds_a_round);
            verifier.pause()?;
        }
        factors.push(costs[1] / costs[0]);
    }
    let more = 100.0 * (median(factors) - 1.0);
    targets.check(more <= 15.0, format!("a round over an established session costs {more:.0}% more than plain"), "15%");
    let added = runs[1].1.peak_memory()? - runs[0].1.peak_memory()?;
    targets.check(added <= 100.0, format!("100,000 sessions add {added:.0} MiB"), "100");
    Ok(())
}

/// The attester's own pusher and endpoint, with a socket and an address of its own.
struct Device<'a> {
    caller: &'a Caller,
    socket: UdpSocket,
    endpoint: Endpoint,
    pusher: Pusher,
    stage: Stage,
}

#[derive(PartialEq)]
enum Stage {
    Idle,
    AwaitingNonce,
    AwaitingResult,
    Trusted,
}

impl Device<'_> {
    fn ask(&mut self, now: Instant, verifier: Peer, request: Request, stage: Stage) -> Result<()> {
        self.endpoint.request(now, verifier, request.with_psk(self.caller.psk()?), self.pusher.timeout());
        self.stage = stage;
        Ok(())
    }

    /// Does what is due. Returns how many datagrams it has sent and received.
    fn advance(&mut self, now: Instant, verifier: Peer) -> Result<usize> {
        let (mut buffer, mut datagrams) = ([0; 2048], 0);
        while let Ok(length) = self.socket.recv(&mut buffer) {
            self.endpoint.handle_datagram(now, verifier, &buffer[..length]);
            datagrams += 1;
        }
        self.endpoint.handle_timeout(now);
        if let Some(Event::Response(_, outcome)) = self.endpoint.poll_event() {
            if std::mem::replace(&mut self.stage, Stage::Idle) == Stage::AwaitingResult {
                self.stage = if self.pusher.take_result(now, outcome).is_ok() { Stage::Trusted } else { Stage::Idle };
            } else if let Ok(challenge) = self.pusher.take_nonce(now, outcome) {
                let request = self.pusher.evidence_request(self.caller.token(challenge.nonce(), APPROVED)?);
                self.ask(now, verifier, request, Stage::AwaitingResult)?;
            }
        }
        if self.stage == Stage::Idle && self.pusher.due() <= now {
            self.ask(now, verifier, self.pusher.nonce_request(), Stage::AwaitingNonce)?;
        }
        while let Some(transmit) = self.endpoint.poll_transmit() {
            self.socket.send_to(transmit.datagram(), verifier.address())?;
            datagrams += 1;
        }
        Ok(datagrams)
    }
}

/// Has every device push at this very moment, until all are trusted. Returns the seconds, and the datagrams of each.
fn push_together(devices: &mut [Device<'_>], verifier: Peer, origin: Instant) -> Result<(f64, f64)> {
    let (started, mut datagrams) = (std::time::Instant::now(), 0);
    for device in &mut *devices {
        device.ask(origin, verifier, device.pusher.nonce_request(), Stage::AwaitingNonce)?;
    }
    while devices.iter().any(|device| device.stage != Stage::Trusted) && started.elapsed() < 4 * PUSH_INTERVAL {
        for device in devices.iter_mut().filter(|device| device.stage != Stage::Trusted) {
            datagrams += device.advance(origin + started.elapsed(), verifier)?;
        }
    }
    Ok((started.elapsed().as_secs_f64(), datagrams as f64 / devices.len() as f64))
}

pub fn reconnect(targets: &mut Targets) -> Result<()> {
    let mut files = getrlimit(Resource::Nofile);
    files.current = files.maximum;
    setrlimit(Resource::Nofile, files)?;
    let fleet = Fleet::start(1, "")?;
    let callers = Callers::enrol(&fleet)?;
    let flags = |address: &str| format!("--coap coaps://{address} --every {}s", PUSH_INTERVAL.as_secs());
    let verifier = fleet.verifier_with(OWN_CORE, &flags("127.0.0.1:0"))?;
    let address: SocketAddr = verifier.logged_after("listening on coaps://")?.parse()?;

    let mut devices = Vec::new();
    for (number, caller) in callers.devices().iter().take(PUSHERS).enumerate() {
        let socket = UdpSocket::bind((Ipv4Addr::from(0x7f02_0001 + number as u32), 0))?;
        socket.set_nonblocking(true)?;
        let pusher =
            Pusher::new(Instant::ZERO, format!("coaps://{address}").parse()?, 10003, PUSH_INTERVAL, rand::random());
        let endpoint = Endpoint::new(pushing_config(), rand::random());
        devices.push(Device { caller, socket, endpoint, pusher, stage: Stage::Idle });
    }
    // Each wave begins a day later on the devices' clocks, as after a long sleep.
    let mut wave = |day: u32| {
        let (devices, origin) = (&mut devices, Instant::ZERO + Duration::from_secs(86_400) * day);
        let push = move || stand_aside().and_then(|()| push_together(devices, Peer::new(address), origin));
        std::thread::scope(|scope| scope.spawn(push).join().ok().context("the pushers have failed")?)
    };
    let limit = PUSH_INTERVAL.as_secs_f64();
    let mut check = |what: &str, (seconds, datagrams): (f64, f64)| {
        let finding =
            format!("5,000 pushers {what} are all trusted in {seconds:.1} s, with {datagrams:.1} datagrams each");
        targets.check(seconds <= limit, finding, "30 s");
    };
    check("that are switched on at once", wave(0)?);
    check("that wake at once", wave(1)?);
    // It is killed, so that no device learns that its session is gone.
    drop(verifier);
    let verifier = fleet.verifier_with(OWN_CORE, &flags(&address.to_string()))?;
    verifier.logged_after("listening on")?;
    check("that find the verifier restarted", wave(2)?);
    Ok(())
}
