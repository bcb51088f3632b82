//! Veraison's sessions and the dashboard's pages. The clients run on the fleet's core.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::Value;
use ureq::Agent;

use crate::Targets;
use crate::callers::{APPROVED, CALLERS, Caller, Callers, time_laps, together};
use crate::database::Server;
use crate::reports::labelled_fleet;
use crate::rig::{BOTH_CORES, Fleet, OWN_CORE};

const SERVING: &str = "serving HTTP on ";

fn agent() -> Agent {
    Agent::config_builder().proxy(None).max_redirects(0).build().into()
}

/// Sends the request in one piece, as Veraison's clients do. Returns the Location and the body.
fn post(connection: &mut BufReader<TcpStream>, path: &str, body: &[u8]) -> Result<(String, Value)> {
    let head = format!(
        "POST /challenge-response/v1/{path} HTTP/1.1\r\nHost: gateway\r\nContent-Length: {}\r\n\
         Accept: application/vnd.veraison.challenge-response-session+json\r\n\
         Content-Type: application/psa-attestation-token\r\n\r\n",
        body.len()
    );
    connection.get_mut().write_all(&[head.as_bytes(), body].concat())?;
    let lines: Vec<_> = connection.lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let header = |name: &str| lines.iter().find_map(|line| line.strip_prefix(name)).unwrap_or_default();
    let mut answer = vec![0; header("content-length: ").parse()?];
    connection.read_exact(&mut answer)?;
    Ok((header("location: ").into(), serde_json::from_slice(&answer)?))
}

/// A new session, evidence, and an affirming result.
fn session(connection: &mut BufReader<TcpStream>, device: &Caller) -> Result<()> {
    let (location, opened) = post(connection, "newSession", &[])?;
    let nonce = BASE64_STANDARD.decode(opened["nonce"].as_str().context("no nonce")?).ok().context("no base64")?;
    let (_, answer) = post(connection, &location, &device.token(&nonce, APPROVED)?)?;
    let payload = answer["result"].as_str().and_then(|jwt| jwt.split('.').nth(1)).context("no result")?;
    let result = String::from_utf8(BASE64_URL_SAFE_NO_PAD.decode(payload).ok().context("no base64")?)?;
    ensure!(result.contains("affirming"), "{result}");
    Ok(())
}

pub fn sessions(targets: &mut Targets) -> Result<()> {
    let ratio = time_sessions(None, &[16, 1])?[0];
    targets.check(ratio >= 0.35, format!("sessions, 16 at once: {ratio:.2} of the yardstick"), "0.35");
    Ok(())
}

/// Returns the ratio to the yardstick for each number of clients.
pub fn time_sessions(server: Option<&Server>, crowds: &[usize]) -> Result<Vec<f64>> {
    let mut fleet = Fleet::start(1, "")?;
    fleet.use_database(server.map(|server| &*server.url));
    let callers = Callers::enrol(&fleet)?;
    fleet.write("gw/verifier.toml", "veraison_rate = 1000000")?;
    let verifier = fleet.verifier_with(OWN_CORE, "--http 127.0.0.1:0 --veraison")?;
    let base = verifier.logged_after(SERVING)?;
    let lap = |clients: usize| {
        callers.call(clients, CALLERS, |devices| {
            let mut connection = BufReader::new(TcpStream::connect(base.trim_start_matches("http://"))?);
            for device in devices {
                session(&mut connection, device)?;
            }
            Ok(())
        })
    };
    // A device's first evidence is written in full.
    lap(16)?;
    if let Some(server) = server {
        server.cost("sessions", || lap(16).map(|()| CALLERS as f64))?;
    }
    crowds.iter().map(|&clients| time_laps(&verifier, || lap(clients))).collect()
}

const PAGES: [&str; 16] = [
    "/",
    "/devices",
    "/devices?page=2000",
    "/devices?search=sensor-4711",
    "/devices?state=untrusted&reason=revoked-release",
    "/devices?model=sensor&release=1.0&search=sensor",
    "/devices?label=customer%3Dcustomer-7",
    "/devices?label=tier%3Dgold,hardware%3Drev-1&page=300",
    "/devices/sensor-4711",
    "/devices/sensor-4711/labels",
    "/history",
    "/audit",
    "/audit?subject=sensor-4711",
    "/maintenance",
    "/releases",
    "/waiting",
];

/// The milliseconds until the whole page has come.
fn load(agent: &Agent, (base, cookie): (&str, &str), page: &str) -> Result<f64> {
    let started = Instant::now();
    let text = agent.get(format!("{base}{page}")).header("cookie", cookie).call()?.into_body().read_to_string()?;
    ensure!(text.contains("Sign out"), "{page} is not shown");
    Ok(started.elapsed().as_secs_f64() * 1000.0)
}

fn time_pages(targets: &mut Targets, visitor: (&str, &str), when: &str) -> Result<()> {
    let (agent, mut slowest) = (agent(), 0f64);
    for page in PAGES {
        let mut times = Vec::new();
        for _ in 0..5 {
            // So that no count is reused.
            std::thread::sleep(Duration::from_secs(1));
            times.push(load(&agent, visitor, page)?);
        }
        times.sort_by(f64::total_cmp);
        println!("    {:5.0} ms, at worst {:3.0}  {page}", times[2], times[4]);
        slowest = slowest.max(times[4]);
    }
    targets.check(
        slowest <= 200.0,
        format!("{when}: the slowest of {} loads took {slowest:.0} ms", 5 * PAGES.len()),
        "200",
    );
    Ok(())
}

pub fn dashboard(targets: &mut Targets) -> Result<()> {
    let (mut fleet, every) = (labelled_fleet()?, 30.0);
    let token = fleet.command("token add bench --admin")?;
    let verifier = fleet.verifier_with(BOTH_CORES, &format!("--http 127.0.0.1:0 --every {every}s"))?;
    let base = verifier.logged_after(SERVING)?;
    let signed_in = agent().post(format!("{base}/sign-in")).send_form([("token", token.trim())])?;
    let visitor = (&*base, signed_in.headers()["set-cookie"].to_str()?.split(';').next().unwrap_or_default());
    // The first lap writes every device in full, and may run late. The second makes up for that.
    fleet.await_laps(2.0)?;
    let memory_before = verifier.peak_memory()?;
    time_pages(targets, visitor, "all trusted")?;

    let (is_over, pages, mut gaps) = (AtomicBool::new(false), AtomicUsize::new(0), Ok((f64::MAX, 0f64)));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let widen = |(least, worst): (f64, f64), _| {
                let (low, high) = fleet.report()?.gaps.context("no device was challenged for a second")?;
                anyhow::Ok((least.min(low), worst.max(high)))
            };
            gaps = (0..45).try_fold((f64::MAX, 0.0), widen);
            is_over.store(true, Ordering::Relaxed);
        });
        together(4, || {
            let agent = agent();
            let next = || {
                (!is_over.load(Ordering::Relaxed)).then(|| PAGES[pages.fetch_add(1, Ordering::Relaxed) % PAGES.len()])
            };
            std::iter::from_fn(next).try_for_each(|page| load(&agent, visitor, page).map(drop))
        })
    })?;
    let ((least, worst), pages) = (gaps?, pages.into_inner());
    let finding =
        format!("while four clients load {pages} pages in 45 s, devices are asked every {least:.2} to {worst:.2} s");
    targets.check(least > every * 0.99 && worst < every * 1.01, finding, "30 s");
    println!("    {memory_before:.0} MiB at most before any page, and {:.0} after them", verifier.peak_memory()?);
    targets.check_trusted(&fleet, &verifier)?;

    fleet.command("release revoke 1.0")?;
    fleet.await_laps(2.0)?;
    time_pages(targets, visitor, "all untrusted")
}
