//! Decodes, verifies and appraises a PSA token on one core, against the bare signature check of `openssl speed`.
//!
//! A machine's speed drifts from second to second, so the two share one core at the same time, and each is counted
//! against its own processor time.

use std::hint::black_box;
use std::io::{BufRead, BufReader};
use std::process::{Command, ExitCode, Stdio};
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use avow_proto::cose::{Algorithm, SecretKey};
use avow_proto::{Profile, psa};
use avow_verifier::{Appraiser, Device, Release, Status};
use rustix::thread::{CpuSet, sched_getcpu, sched_setaffinity};
use rustix::time::{ClockId, clock_gettime};

const TARGET: f64 = 1.05;
const TURNS: usize = 5;
const KINDS: [&str; 4] = ["BL", "PRoT", "ARoT", "App"];

struct Sample {
    device: Device,
    nonce: [u8; 32],
    token: Vec<u8>,
}

fn sample(number: u8) -> Result<Sample> {
    let key = SecretKey::new(Algorithm::Es256, &[number; 32])?;
    let (instance_id, nonce) = (key.public_key().instance_id(), rand::random::<[u8; 32]>());
    let digests = [1, 2, 3, 4].map(|byte| [byte; 32]);
    let component = |index: usize| {
        psa::Component::new(&digests[index]).with_kind(KINDS[index]).with_version("1.4.2").with_signer_id(&[9; 32])
    };
    let components: [_; 4] = std::array::from_fn(component);
    let claims = psa::Claims::new(Profile::Psa, &instance_id, &[3; 32]).with_boot_seed(&[5; 32]);
    let mut token = vec![0; 1024];
    let length = claims.with_components(&components).with_nonce(&nonce).sign(&key, &mut token)?;
    token.truncate(length);
    Ok(Sample {
        device: Device::new("pump", &instance_id, key.public_key().as_bytes())?.with_model("pump"),
        nonce,
        token,
    })
}

fn processor_seconds() -> f64 {
    let time = clock_gettime(ClockId::ThreadCPUTime);
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

/// The rates of `openssl` and of the appraiser.
fn race(appraiser: &Appraiser, samples: &[Sample]) -> Result<(f64, f64)> {
    let mut openssl = Command::new("openssl")
        .args(["speed", "-mr", "-seconds", "2", "ecdsap256"])
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .context("this benchmark needs the openssl program")?;
    let mut progress = BufReader::new(openssl.stderr.take().context("no pipe")?).lines();
    progress
        .find(|line| line.as_ref().is_ok_and(|line| line.contains("verify")))
        .context("openssl did not start")??;
    let (started, mut count) = (processor_seconds(), 0);
    while openssl.try_wait()?.is_none() {
        for Sample { device, nonce, token } in samples.iter().cycle().take(200) {
            let verdict = appraiser.appraise(device, black_box(token), Some(nonce), SystemTime::now());
            ensure!(verdict.status() == Status::Trusted, "the benchmark's token is not trusted: {verdict:?}");
        }
        count += 200;
    }
    let ours = count as f64 / (processor_seconds() - started);
    let text = String::from_utf8(openssl.wait_with_output()?.stdout)?;
    let theirs = text.lines().find(|line| line.starts_with("+F4:")).and_then(|line| line.rsplit(':').next());
    Ok((theirs.context("openssl printed no verify rate")?.parse()?, ours))
}

fn median_ratio(title: &str, appraiser: &Appraiser, samples: &[Sample]) -> Result<f64> {
    println!("{title}");
    let mut ratios = Vec::new();
    for _ in 0..TURNS {
        let (theirs, ours) = race(appraiser, samples)?;
        println!("  openssl {theirs:6.0} verifies/s   avow {ours:6.0} appraisals/s   ratio {:.3}", ours / theirs);
        ratios.push(ours / theirs);
    }
    ratios.sort_by(f64::total_cmp);
    println!("  median ratio {:.3}", ratios[TURNS / 2]);
    Ok(ratios[TURNS / 2])
}

fn main() -> Result<ExitCode> {
    let release = |version: u8| {
        let release = Release::new("pump", &format!("1.{version}"));
        KINDS
            .iter()
            .zip(1..)
            .fold(release, |release, (kind, byte)| release.with_component(kind, &[byte + 10 * version; 32]))
    };
    let appraiser = (0..3).map(release).fold(Appraiser::default(), Appraiser::with_release);
    let samples = (1..=200).map(sample).collect::<Result<Vec<_>>>()?;
    println!("tokens of {} bytes with 4 components, against 3 releases", samples[0].token.len());
    let mut one_core = CpuSet::new();
    one_core.set(sched_getcpu());
    sched_setaffinity(None, &one_core)?;
    let one = median_ratio("one token again and again, as openssl repeats one signature", &appraiser, &samples[..1])?;
    median_ratio("the tokens of 200 devices in turn", &appraiser, &samples)?;
    println!("the target for one token is {TARGET}");
    Ok(ExitCode::from(u8::from(one < TARGET)))
}
