//! How long commands take on a large fleet: `cargo bench --workspace --bench fleet [-- DEVICES]`.
//!
//! Each device has a key of its own, and pushes one token to the real daemon over loopback.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use avow_proto::cose::{Algorithm, SecretKey};
use avow_proto::{Profile, psa};
use avow_transport::{Code, Config, Driver, Request};
use sha2::{Digest, Sha256};

const CLIENTS: usize = 64;

fn verifier(dir: &Path, arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_avow-verifier"));
    command.args(arguments.split(' ')).current_dir(dir).env("AVOW_DIR", "gw");
    command
}

fn timed(dir: &Path, arguments: &str) -> Result<String> {
    let started = Instant::now();
    let output = verifier(dir, arguments).output()?;
    ensure!(output.status.success(), "{arguments}: {}", String::from_utf8_lossy(&output.stderr));
    println!("{:6.2} s  {arguments}", started.elapsed().as_secs_f64());
    Ok(String::from_utf8(output.stdout)?)
}

async fn push(address: std::net::SocketAddr, devices: &[(SecretKey, [u8; 33])]) -> Result<()> {
    let (mut driver, patience, digest) =
        (Driver::new(Config::default()), Duration::from_secs(60), Sha256::digest("firmware"));
    let (peer, software) =
        (driver.peer(address)?, [psa::Component::new(&digest).with_kind("App").with_signer_id(&[1; 32])]);
    for (key, instance_id) in devices {
        let nonce = driver.ask(peer, Request::new(Code::POST, "/nonce"), patience).await?.into_payload();
        let claims =
            psa::Claims::new(Profile::Psa, instance_id, &[7; 32]).with_components(&software).with_nonce(&nonce);
        let mut token = vec![0; claims.signed_size(Algorithm::Es256)?];
        claims.sign(key, &mut token)?;
        let response =
            driver.ask(peer, Request::new(Code::POST, "/evidence").with_body(10003, token), patience).await?;
        ensure!(response.code().is_success(), "a push got {}", response.code());
    }
    Ok(())
}

fn with_daemon_running(
    dir: &Path,
    log: impl BufRead + Send + 'static,
    devices: &[(SecretKey, [u8; 33])],
) -> Result<()> {
    let mut lines = log.lines().map_while(Result::ok);
    let address = lines
        .find_map(|line| line.split_once("listening on coap://")?.1.parse().ok())
        .context("the daemon did not start")?;
    std::thread::spawn(move || lines.count());
    std::thread::scope(|scope| {
        let client = |share| scope.spawn(move || avow_host::process::block_on(push(address, share)));
        let clients: Vec<_> = devices.chunks(devices.len().div_ceil(CLIENTS)).map(client).collect();
        clients.into_iter().try_for_each(|client| client.join().ok().context("a client failed")?)
    })?;
    let expect = |state: &str| {
        let summary = format!("{0} devices: {0} {state}\n", devices.len());
        ensure!(timed(dir, "status")?.starts_with(&summary), "not every device is {state}");
        anyhow::Ok(())
    };
    expect("trusted")?;
    for arguments in [
        "release list",
        "backup saved",
        "release add 2.0 --model pump --component App=list.csv",
        "release revoke 1.0 --dry-run",
        "release revoke 1.0",
    ] {
        timed(dir, arguments)?;
    }
    expect("untrusted")
}

fn main() -> Result<()> {
    let count: u32 = std::env::args().find_map(|argument| argument.parse().ok()).unwrap_or(100_000);
    let (folder, mut devices, mut list) =
        (tempfile::tempdir()?, Vec::new(), String::from("name,instance_id,key,model\n"));
    for number in 0..count {
        let key = SecretKey::new(Algorithm::Es256, &Sha256::digest(number.to_be_bytes()))?;
        let public = key.public_key();
        list +=
            &format!("pump-{number},{},{},pump\n", hex::encode(public.instance_id()), hex::encode(public.as_bytes()));
        devices.push((key, public.instance_id()));
    }
    let dir = folder.path();
    std::fs::write(dir.join("list.csv"), list)?;
    std::fs::write(dir.join("app"), "firmware")?;
    println!("{count} devices");
    for arguments in [
        "device import list.csv",
        "device import list.csv",
        "device export",
        "release add 1.0 --model pump --component App=app",
    ] {
        timed(dir, arguments)?;
    }
    let mut daemon = verifier(dir, "run --every 1h --coap coap://127.0.0.1:0").stderr(Stdio::piped()).spawn()?;
    let outcome = daemon
        .stderr
        .take()
        .context("the daemon has no log")
        .and_then(|log| with_daemon_running(dir, BufReader::new(log), &devices));
    daemon.kill()?;
    daemon.wait()?;
    outcome
}
