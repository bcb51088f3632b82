//! What the running attester costs: memory, wake-ups while idle, and CPU time for an answer against its signature.

use std::hint::black_box;
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Command, ExitCode, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use avow_attester::Setup;
use avow_host::key::Key;
use avow_proto::cose::Signer;
use avow_transport::{Code, Config, Driver, Psk, Request};
use rustix::process::Pid;
use rustix::thread::{CpuSet, sched_getcpu, sched_setaffinity};
use rustix::time::{ClockId, clock_gettime};

const ROUNDS: usize = 15;
const ANSWERS: u32 = 500;
const IDLE: Duration = Duration::from_secs(15);

/// A process, as /proc shows it.
struct Process {
    pid: Pid,
    folder: PathBuf,
}

impl Process {
    /// The sum over its threads of one number in `schedstat`: 0 is nanoseconds of CPU, and 2 is times it has run.
    fn scheduled(&self, column: usize) -> Result<f64> {
        let of_thread = |thread: std::io::Result<std::fs::DirEntry>| -> Result<f64> {
            let text = std::fs::read_to_string(thread?.path().join("schedstat"))?;
            Ok(text.split_whitespace().nth(column).context("schedstat is short")?.parse()?)
        };
        self.folder.join("task").read_dir()?.map(of_thread).sum()
    }

    fn peak_resident_kib(&self) -> Result<u32> {
        let status = std::fs::read_to_string(self.folder.join("status"))?;
        Ok(status
            .split("VmHWM:")
            .nth(1)
            .and_then(|rest| rest.split_whitespace().next())
            .context("no VmHWM")?
            .parse()?)
    }
}

fn own_cpu() -> f64 {
    let time = clock_gettime(ClockId::ThreadCPUTime);
    time.tv_sec as f64 * 1e9 + time.tv_nsec as f64
}

/// The median cost of an answer in signatures, and a line that describes it.
async fn cost(process: &Process, address: SocketAddr, psk: &Psk, signer: &dyn Signer) -> Result<(f64, String)> {
    let (mut driver, mut samples) = (Driver::new(Config::default()), Vec::new());
    let peer = driver.peer(address)?;
    for _ in 0..ROUNDS {
        let (before, mut signing) = (process.scheduled(0)?, 0.0);
        // In turns, so that both meet the same noise, and caches that are no warmer.
        for _ in 0..ANSWERS {
            let nonce = rand::random::<[u8; 32]>();
            let request = Request::new(Code::FETCH, "/attest").with_body(42, nonce.to_vec()).with_psk(psk.clone());
            let answer = driver.ask(peer, request, Duration::from_secs(10)).await?;
            ensure!(answer.code() == Code::CONTENT, "the attester answered {}", answer.code());
            let started = own_cpu();
            signer.sign(&[answer.payload()], black_box(&mut [0; 64]))?;
            signing += own_cpu() - started;
        }
        samples.push(((process.scheduled(0)? - before) / signing, signing / f64::from(ANSWERS) / 1e3));
    }
    samples.sort_by(|one, other| one.0.total_cmp(&other.0));
    let ((ratio, signature), least, most) = (samples[ROUNDS / 2], samples[0].0, samples[ROUNDS - 1].0);
    Ok((ratio, format!("{ratio:.2} signatures of {signature:.0} µs (from {least:.2} to {most:.2})")))
}

async fn measure(process: &Process, address: SocketAddr, psk: &Psk, signer: &dyn Signer) -> Result<bool> {
    // On loopback, the attester's core also pays for waking the client's. Sharing one core leaves that out.
    let (_, on_any_cores) = cost(process, address, psk, signer).await?;
    let mut core = CpuSet::new();
    core.set(sched_getcpu());
    sched_setaffinity(None, &core).and(sched_setaffinity(Some(process.pid), &core))?;
    let (ratio, on_one_core) = cost(process, address, psk, signer).await?;
    std::thread::sleep(Duration::from_millis(200));
    let runs = process.scheduled(2)?;
    std::thread::sleep(IDLE);
    let (wake_ups, resident) = ((process.scheduled(2)? - runs).abs(), process.peak_resident_kib()?);
    println!("Running attester: peak resident {resident} KiB, limit 8192");
    println!("Running attester: {wake_ups} wake-ups in {} s of idling, limit 0", IDLE.as_secs());
    println!("Running attester: an answer over DTLS costs {on_one_core}, limit 1.3");
    println!("Running attester: with the client on another core, {on_any_cores}");
    Ok(resident <= 8192 && wake_ups == 0.0 && ratio <= 1.3)
}

fn main() -> Result<ExitCode> {
    let (dir, program) = (tempfile::tempdir()?, env!("CARGO_BIN_EXE_avow-attester"));
    let attester = Setup::new("bench", "bench").with_component("Attester", program.as_ref()).init(dir.path())?;
    let settings = dir.path().join("attester.toml");
    std::fs::write(&settings, format!("rate_limit = 1000000\n{}", std::fs::read_to_string(&settings)?))?;
    let Key::Private(key) = Key::load(&dir.path().join("key.pem"), None)? else { anyhow::bail!("no private key") };
    // A file that has only just been written is read again at each challenge.
    std::thread::sleep(Duration::from_secs(4));

    let mut command = Command::new(program);
    command.args(["run", "--listen", "coaps://127.0.0.1:0", "--dir"]).arg(dir.path()).env_remove("AVOW_LOG");
    let mut child = command.stderr(Stdio::piped()).spawn()?;
    let (mut log, mut line) = (BufReader::new(child.stderr.take().context("no log")?), String::new());
    log.read_line(&mut line)?;
    let process = Process { pid: Pid::from_child(&child), folder: format!("/proc/{}", child.id()).into() };
    let outcome = avow_host::process::block_on(async {
        let address = line.split("coaps://").nth(1).with_context(|| line.clone())?.trim().parse()?;
        measure(&process, address, attester.psk(), key.as_ref()).await
    });
    child.kill()?;
    child.wait()?;
    Ok(if outcome? { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
