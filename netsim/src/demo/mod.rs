//! `demo`: the real verifier and real attesters on loopback UDP, with a real store and real files.

mod attester;
mod devices;
mod newcomer;

use std::net::Ipv4Addr;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use avow_host::measure::Measurer;
use avow_host::{files, output, process};
use avow_verifier::{Daemon, Gateway, Reason, Release, Role, Standing, State};
use serde_json::json;

use self::attester::{COMPONENTS, DemoDevice, MODEL, install};
use self::devices::{DEVICES, Expectation};
use self::newcomer::Step;

const INTERVAL: Duration = Duration::from_secs(1);
/// How long the demo waits for the right verdicts. They take a few intervals, and longer on a busy machine.
const LONGEST_WAIT: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub(crate) struct Demo {
    /// Keep the fleet running until stopped, and print a link that signs in to its dashboard
    #[arg(long)]
    stay: bool,
    /// The loopback port of that dashboard [default: any free one]
    #[arg(long, requires = "stay")]
    port: Option<u16>,
}

impl Demo {
    /// Returns the exit code.
    pub(crate) async fn run(self, as_json: bool) -> Result<u8> {
        let root = tempfile::Builder::new().prefix("avow-demo-").tempdir()?;
        let interrupted = process::stop_signal()?;
        let store = root.path().join("gateway");
        let mut gateway = Gateway::open(&store)?;
        approve_releases(&mut gateway, &root.path().join("build"))?;
        let mut devices = Vec::new();
        for (name, profile, script) in DEVICES {
            let (device, enrolment) = DemoDevice::start(root.path(), name, profile, "1.0")?;
            gateway.add_device(&enrolment)?;
            devices.push((device, script));
        }
        let mut daemon = Daemon::new(Gateway::open(&store)?).with_interval(INTERVAL).with_timeout(INTERVAL);
        let link = self.stay.then(|| self.open_dashboard(&mut gateway, &mut daemon)).transpose()?;
        process::remark(&format!(
            "Started {} attesters and a verifier that challenges each once a second.",
            DEVICES.len()
        ));

        let mut code = Ok(130);
        let show = async {
            let both_parts = async {
                let (began_well, standings) = play(&mut gateway, &devices).await?;
                let steps = newcomer::play(&root.path().join("newcomer")).await?;
                report(as_json, began_well, &standings, &steps, link.as_deref())
            };
            code = both_parts.await;
            if self.stay && code.is_ok() {
                process::remark("The fleet keeps running. Ctrl-C ends it.");
                std::future::pending().await
            }
        };
        let until_over = async {
            tokio::select! {
                () = show => {}
                () = interrupted => {}
            }
        };
        daemon.run(until_over).await?;
        code
    }

    /// Returns the link that signs in.
    fn open_dashboard(&self, gateway: &mut Gateway, daemon: &mut Daemon) -> Result<String> {
        let token = gateway.add_access_token("demo", Role::Admin)?;
        let address = daemon.listen_http((Ipv4Addr::LOCALHOST, self.port.unwrap_or(0)).into())?;
        Ok(format!("http://{address}/sign-in#token={token}"))
    }
}

fn approve_releases(gateway: &mut Gateway, build: &Path) -> Result<()> {
    files::create_private_dir(build)?;
    for version in ["0.9", "1.0", "1.1"] {
        let mut release = Release::new(MODEL, version);
        for kind in COMPONENTS {
            release = release.with_component(kind, &Measurer::default().measure(&install(build, kind, version)?)?);
        }
        gateway.add_release(&release)?;
    }
    gateway.revoke_release(MODEL, "0.9")
}

/// Returns whether the untouched fleet was trusted, and the standings at the end.
async fn play(gateway: &mut Gateway, devices: &[(DemoDevice, devices::Script)]) -> Result<(bool, Vec<Standing>)> {
    let all_trusted = |standings: &[Standing]| standings.iter().all(|standing| standing.state() == State::Trusted);
    let began_well = all_trusted(&watch(gateway, all_trusted).await?);
    let opening = if began_well { "All are trusted" } else { "Not all are trusted, which is WRONG" };
    process::remark(&format!("{opening}. Now things happen to them, and the verifier is not told.\n "));
    for (device, script) in devices {
        device.apply(*script)?;
    }
    Ok((began_well, watch(gateway, |standings| wrong_verdicts(standings) == 0).await?))
}

/// Reads the store, as `status` does, until `is_done` or the time is up.
async fn watch(gateway: &mut Gateway, is_done: impl Fn(&[Standing]) -> bool) -> Result<Vec<Standing>> {
    let started = Instant::now();
    loop {
        let standings = gateway.standings()?;
        if is_done(&standings) || started.elapsed() > LONGEST_WAIT {
            return Ok(standings);
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

fn is_right(standing: &Standing, expected: &Expectation) -> bool {
    standing.state() == expected.state
        && standing.reasons().iter().map(Reason::code).eq(expected.reasons.iter().copied())
}

fn with_expectations(standings: &[Standing]) -> impl Iterator<Item = (&Standing, Expectation)> {
    standings.iter().zip(DEVICES.map(|(_, _, script)| script.expected()))
}

fn wrong_verdicts(standings: &[Standing]) -> usize {
    DEVICES.len() - with_expectations(standings).filter(|(standing, expected)| is_right(standing, expected)).count()
}

fn report(as_json: bool, began_well: bool, standings: &[Standing], steps: &[Step], link: Option<&str>) -> Result<u8> {
    let wrong = wrong_verdicts(standings);
    if as_json {
        let entry = |(standing, expected): (&Standing, Expectation)| json!({"story": expected.story, "expected": expected.state, "right": is_right(standing, &expected), "found": standing});
        let devices: Vec<_> = with_expectations(standings).map(entry).collect();
        output::json(
            &json!({"trusted_at_first": began_well, "wrong": wrong, "devices": devices, "commands": steps, "dashboard": link}),
        )?;
    } else {
        let row = |(standing, expected): (&Standing, Expectation)| {
            let why = match (standing.reasons().first(), standing.release()) {
                (Some(reason), _) => format!("{}: {}", reason.code(), reason.message()),
                (None, release) => format!("release {}", release.unwrap_or("unknown")),
            };
            let mark = if is_right(standing, &expected) { "right" } else { "WRONG" };
            [standing.name().into(), expected.story.into(), standing.state().to_string(), mark.into(), why]
        };
        let table = output::table(
            ["DEVICE", "WHAT HAPPENED", "VERDICT", "CHECK", "WHY"],
            with_expectations(standings).map(row),
        );
        output::write(
            format!("{table}\n{} of {} verdicts are right.\n", DEVICES.len() - wrong, DEVICES.len()).as_bytes(),
        )?;
        for step in steps {
            output::write(step.to_string().as_bytes())?;
        }
        if let Some(link) = link {
            output::line("")?;
            output::line(&format!("Dashboard: {link}"))?;
        }
    }
    Ok(u8::from(wrong > 0 || !began_well || steps.iter().any(|step| !step.right)))
}
