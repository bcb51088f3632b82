//! The command line.

mod credentials;
mod join;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use avow_host::binary::Hex;
use avow_host::link::MaxDatagram;
use avow_host::manual::Manual;
use avow_host::measure::{ListedComponent, Manifest, RuleFlags, parse_assignment};
use avow_host::service::{self, Reach};
use avow_host::{duration, files, output, process};
use avow_proto::cose::Message;
use avow_proto::ear::{Claims, Tier};
use avow_transport::Uri;
use clap::{CommandFactory, Parser, Subcommand};
use serde_json::json;

use crate::daemon::{NoVerdict, SignerFailure};
use crate::device::{Component, InitOptions, pending_invite};
use crate::{Attester, Challenge, Daemon, Network, PushError, Responder, TokenSource};

/// Answers a verifier's challenges with signed tokens that say what this device runs.
#[derive(Parser)]
#[command(name = "avow-attester", version, long_version = long_version())]
struct Cli {
    /// The folder with the key and attester.toml [default: /var/lib/avow-attester, else ~/.local/share/avow-attester]
    #[arg(long, global = true, env = "AVOW_DIR")]
    dir: Option<PathBuf>,
    /// Report as JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

/// `-V` gives the version alone.
fn long_version() -> &'static str {
    format!("{}\nDTLS engine: {}", env!("CARGO_PKG_VERSION"), avow_transport::DtlsEngine::default()).leak()
}

#[derive(Subcommand)]
enum Command {
    /// Make a key and a configuration, and print the enrolment record; an existing key is kept
    Init(Box<InitOptions>),
    /// Enrol this device with an invite; exits with 1 if it is refused, and 3 if it waits or gets no answer
    Join(join::Join),
    /// Answer challenges, or push evidence, until stopped; with an invite in the folder, join first
    Run(Run),
    /// Attest, and print a secret if this device is trusted; exits with 1 if it is refused, and 3 with no answer
    Secret(credentials::Secret),
    /// Attest, and get a certificate for a fresh key if this device is trusted; it exits as `secret` does
    Certificate(credentials::Certificate),
    /// Attest, and get a signed result that names a fresh key; it exits as `secret` does
    Result(credentials::BoundResult),
    /// Print the digests of files and trees, as a device would report them; it needs no folder or key
    Measure(Measure),
    /// Sign one token and write it to a file
    Token(Token),
    /// Check the configuration, the key and every measured path
    Check,
    #[command(hide = true)]
    Manual(Manual),
}

#[derive(clap::Args)]
struct Measure {
    /// A file or directory, verity:DEVICE or container:NAME
    #[arg(value_name = "TYPE=PATH", required = true, value_parser = parse_assignment)]
    components: Vec<(String, PathBuf)>,
    #[command(flatten)]
    rules: RuleFlags,
    /// Also write the digests with their lists of files, for `avow-verifier release add --manifest`
    #[arg(long, value_name = "FILE")]
    manifest: Option<PathBuf>,
}

#[derive(clap::Args)]
struct Token {
    /// The nonce: 32, 48 or 64 bytes
    #[arg(long, value_name = "HEX", required_unless_present = "claims")]
    nonce: Option<Hex>,
    /// Sign these claims instead of the device's: JSON by hand, or from `avow-verifier inspect --json`
    #[arg(long, value_name = "FILE")]
    claims: Option<PathBuf>,
    /// For AISS: include the watermark
    #[arg(long, conflicts_with = "claims")]
    watermark: bool,
    /// Leave out private claims, such as the location
    #[arg(long, env = "AVOW_PUBLIC", value_parser = clap::builder::FalseyValueParser::new())]
    public: bool,
    /// Where to write the token; - is standard output
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
}

#[derive(clap::Args)]
struct Run {
    /// An address to serve on; repeat for more [default: coaps:// on all addresses, and coap:// on loopback, or on
    /// all with --allow]
    #[arg(long, value_name = "URI")]
    listen: Vec<Uri>,
    /// A network that may ask over plain CoAP, besides loopback; repeat for more
    #[arg(long, value_name = "CIDR")]
    allow: Vec<Network>,
    /// Send evidence to this verifier; nothing is served then, unless --listen or --allow is given
    #[arg(long, value_name = "URI")]
    push: Option<Uri>,
    /// How often to push, such as 30s or 5m [default: 60s]
    #[arg(long, value_name = "T", value_parser = duration::parse)]
    every: Option<Duration>,
    /// The longest UDP payload that the link to the verifier carries, for pushing
    #[arg(long, value_name = "BYTES")]
    max_datagram: Option<MaxDatagram>,
    /// Push once, waiting up to an interval (--every), and exit with 0 if the device is trusted or has a warning, 1 if it is untrusted, and 3 with no verdict
    #[arg(long, conflicts_with_all = ["listen", "allow"])]
    once: bool,
    #[command(flatten)]
    root: join::Root,
}

/// Runs `avow-attester` with the arguments of this process.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    process::run(|| {
        let dir = || avow_host::config::directory(cli.dir.clone(), "avow-attester");
        let owned = dir().ok().filter(|_| !matches!(cli.command, Command::Manual(_) | Command::Measure(_)));
        service::as_owner(owned, Reach::Service, || dispatch(cli.command, dir(), cli.json))
    })
}

fn dispatch(command: Command, dir: Result<PathBuf>, as_json: bool) -> Result<u8> {
    match command {
        Command::Init(setup) if setup.for_image => {
            let dir = dir?;
            setup.init_image(&dir)?;
            process::remark(&format!("Wrote the settings to {}. Each copy makes its own keys.", dir.display()));
        }
        Command::Join(join) => return process::block_on(join.run(&dir?, as_json)),
        Command::Secret(secret) => return process::block_on(secret.run(&dir?, as_json)),
        Command::Certificate(certificate) => return process::block_on(certificate.run(&dir?, as_json)),
        Command::Result(result) => return process::block_on(result.run(&dir?, as_json)),
        Command::Init(setup) => {
            let attester = setup.init(&dir?)?;
            if let Err(error) = attester.check_privacy() {
                process::remark(&format!("warning: {error:#}"));
            }
            process::remark("This record holds a secret key. Keep it private, and delete it once it is enrolled.");
            output::write(attester.record()?.as_bytes())?;
        }
        Command::Run(run) if run.once => return process::block_on(push_once(&dir?, run, as_json)),
        Command::Run(run) => process::block_on(serve(&dir?, run))?,
        Command::Measure(flags) => measure(&flags, as_json)?,
        Command::Token(token) => write_token(&Attester::open(&dir?)?, token)?,
        Command::Check => check(&Attester::open(&dir?)?, as_json)?,
        Command::Manual(manual) => manual.write(Cli::command())?,
    }
    Ok(0)
}

fn measure(flags: &Measure, as_json: bool) -> Result<()> {
    let mut measured = Vec::new();
    for component in Component::from_flags(&flags.components, &flags.rules)? {
        let read = component.read_once("/".as_ref());
        let (digest, snapshot) =
            read.with_context(|| format!("cannot measure {} at {}", component.kind, component.path.display()))?;
        let listing = snapshot.filter(|_| flags.manifest.is_some()).map(|snapshot| snapshot.listing());
        measured.push(ListedComponent { kind: component.kind, digest, listing: listing.unwrap_or_default() });
    }
    if let Some(path) = &flags.manifest {
        files::write_output(path, Manifest::new(&measured).to_json()?.as_bytes())?;
        if path.as_os_str() == "-" {
            return Ok(());
        }
    }
    if as_json {
        let entry = |one: &ListedComponent| json!({"type": one.kind, "digest": hex::encode(one.digest)});
        return output::json(&json!({"components": measured.iter().map(entry).collect::<Vec<_>>()}));
    }
    measured.iter().try_for_each(|one| output::line(&format!("{}={}", one.kind, hex::encode(one.digest))))
}

fn write_token(attester: &Attester, Token { nonce, claims, watermark, public, out }: Token) -> Result<()> {
    let is_key = out.canonicalize().is_ok_and(|out| attester.key_path().canonicalize().is_ok_and(|key| key == out));
    ensure!(!is_key, "{} is the device's key; choose another --out", out.display());
    let nonce = nonce.as_ref().map(|nonce| &nonce.0[..]);
    let token = if let Some(path) = claims {
        attester.sign_claims(&files::read_text(&path)?, nonce).with_context(|| path.display().to_string())?
    } else {
        ensure!(!watermark || attester.config().watermark.is_some(), "there is no [watermark] in attester.toml");
        let challenge = Challenge::new(nonce.unwrap_or_default());
        let challenge = if watermark { challenge.with_watermark() } else { challenge };
        attester.token(&if public { challenge.public() } else { challenge }).context("cannot make the token")?
    };
    files::write_output(&out, &token)
}

fn trial_challenge() -> Challenge {
    Challenge::new(&rand::random::<[u8; 32]>())
}

/// Finds mistakes in the claims now, rather than at the first challenge.
fn trial_token(attester: &Attester, challenge: &Challenge) -> Result<Vec<u8>> {
    attester.token(challenge).map_err(|error| {
        if error.is::<SignerFailure>() {
            error
        } else {
            error.context("the settings in attester.toml do not make a valid token")
        }
    })
}

/// The daemon, with the verifier and the interval if it pushes. It does not listen yet.
fn daemon_for(attester: Arc<Attester>, run: &Run, allowed: &[Network]) -> Result<(Daemon, Option<(Uri, Duration)>)> {
    let config = attester.config();
    let (push, result_path) = (run.push.clone().or(config.push.clone()), attester.result_path());
    ensure!(push.is_some() || run.every.is_none(), "--every says how often to push; name the verifier with --push");
    ensure!(
        push.is_some() || run.max_datagram.is_none(),
        "--max-datagram is for pushing; for challenges, give it to `avow-verifier device set`"
    );
    let max_datagram = run.max_datagram.or(config.max_datagram).map_or(u16::MAX, |size| size.0);
    let interval = run.every.or(config.every).unwrap_or(Duration::from_secs(60));
    let responder = Responder::new(config.content_format(), rand::random())
        .with_rate_limit(config.rate_limit.map_or(Responder::DEFAULT_RATE, u32::from));
    let (responder, psk) =
        (allowed.iter().copied().fold(responder, Responder::with_allowed_network), attester.psk().clone());
    let mut daemon = Daemon::new(responder, attester).with_psk(psk).with_max_datagram(max_datagram);
    if let Some(verifier) = &push {
        daemon.push(verifier, interval, Some(&result_path))?;
    }
    Ok((daemon, push.map(|verifier| (verifier, interval))))
}

/// Returns the exit code that the verifier's own commands have for the verdict.
async fn push_once(dir: &Path, run: Run, as_json: bool) -> Result<u8> {
    if let Some(invite) = pending_invite(dir, &run.root.root)?
        && let Some(error) = join::try_joining(dir, &run.root.root, &invite).await?
    {
        process::remark(&format!("Not enrolled at {}: {error}.", invite.address));
        return report_verdict("unreachable", Some("no-evidence".into()), as_json).map(|()| 3);
    }
    let attester = Attester::open(dir)?;
    // The device has no key to check the result with, so the channel must vouch for it.
    if let Some(verifier) = run.push.as_ref().or(attester.config().push.as_ref()) {
        let is_local = || verifier.resolve().is_ok_and(|address| address.ip().is_loopback());
        ensure!(
            verifier.is_secure() || is_local(),
            "over plain CoAP, anyone could give the verdict of --once; use coaps://"
        );
    }
    // A first measurement may take longer than a nonce lasts.
    drop(attester.measure());
    let (status, reasons, code) = match daemon_for(attester.into(), &run, &[])?.0.push_once().await {
        Ok(response) => {
            let result =
                Message::parse(response.payload()).and_then(|message| Claims::from_cbor(message.unverified_payload()));
            let result = result.context("the verifier's answer is no result")?;
            let (_, appraisal) = result.appraisals().next().context("the result has no appraisal")?;
            let reasons = appraisal.remarks().find(|(name, _)| *name == "reasons").map(|(_, codes)| codes.to_string());
            match appraisal.status() {
                Tier::Affirming => ("trusted", reasons, 0),
                Tier::Warning => ("warning", reasons, 0),
                _ => ("untrusted", reasons, 1),
            }
        }
        Err(error) => match error.downcast_ref() {
            Some(PushError::Untrusted(codes)) => ("untrusted", Some(codes.clone()), 1),
            _ if error.is::<NoVerdict>() => {
                process::remark(&format!("{error:#}"));
                ("unreachable", Some("no-evidence".into()), 3)
            }
            _ => return Err(error),
        },
    };
    report_verdict(status, reasons, as_json).map(|()| code)
}

fn report_verdict(status: &str, reasons: Option<String>, as_json: bool) -> Result<()> {
    let codes: Vec<_> = reasons.iter().flat_map(|codes| codes.split(", ")).map(|code| json!({"code": code})).collect();
    let sentence = reasons.map_or(status.into(), |codes| format!("{status}: {codes}"));
    output::report(as_json, &json!({"status": status, "reasons": codes}), &sentence)
}

async fn serve(dir: &Path, run: Run) -> Result<()> {
    let mut stop = std::pin::pin!(service::supervised(process::stop_signal()?));
    if let Some(invite) = pending_invite(dir, &run.root.root)? {
        tokio::select! {
            joined = join::until_joined(dir, &run.root.root, &invite) => joined?,
            () = &mut stop => {
                tracing::info!("stopped");
                return Ok(());
            }
        }
    }
    let attester = Arc::new(Attester::open(dir)?);
    let renewal = credentials::Renewal::new(&attester, run.push.as_ref())?;
    match trial_token(&attester, &trial_challenge()) {
        Err(error) if error.is::<SignerFailure>() => tracing::error!("{error:#}; it is tried again at each challenge"),
        outcome => drop(outcome?),
    }
    let config = attester.config();
    let allowed = if run.allow.is_empty() { config.allow.clone() } else { run.allow.clone() };
    let listen = if run.listen.is_empty() { config.listen.clone() } else { run.listen.clone() };
    let (mut daemon, push) = daemon_for(attester, &run, &allowed)?;

    let mut open = |uri: &Uri| {
        let address = daemon.listen(uri)?;
        if !uri.is_secure() && allowed.is_empty() && !address.ip().is_loopback() {
            tracing::warn!("only loopback is answered on {address}; use coaps://, or name a network with --allow");
        }
        tracing::info!("listening on {}://{address}", uri.scheme());
        anyhow::Ok(())
    };
    for uri in &listen {
        open(uri)?;
    }
    if listen.is_empty() && (push.is_none() || !allowed.is_empty()) {
        let plain = if allowed.is_empty() { ["127.0.0.1", "[::1]"] } else { ["0.0.0.0", "[::]"] };
        for [ipv4, ipv6] in [["coaps://0.0.0.0", "coaps://[::]"], plain] {
            open(&ipv4.parse()?)?;
            let _many_small_systems_have_no_ipv6 = open(&ipv6.parse()?);
        }
    }
    if let Some((verifier, interval)) = push {
        tracing::info!("pushing to {verifier} every {}", duration::brief(interval));
    }
    if let Some(renewal) = renewal {
        tokio::spawn(renewal.run());
    }
    daemon.run(stop).await;
    tracing::info!("stopped");
    Ok(())
}

fn check(attester: &Attester, as_json: bool) -> Result<()> {
    attester.check_privacy()?;
    attester.pinned_key()?;
    let mut components = Vec::new();
    for measurement in attester.measure() {
        let (kind, path) = (&measurement.of.kind, measurement.of.path.display());
        let digest = measurement.digest.map_err(|error| {
            anyhow!("cannot measure {kind} at {path}: {error}; make it readable and sound, or edit attester.toml")
        })?;
        components.push(json!({"type": kind, "path": path.to_string(), "digest": hex::encode(digest), "measure": measurement.of.measure}));
    }
    let config = attester.config();
    let report = json!({
        "ok": true,
        "name": attester.name(),
        "instance_id": hex::encode(attester.instance_id()),
        "profile": config.profile,
        "algorithm": attester.key().algorithm().name(),
        "key_holder": attester.key_holder(),
        "dtls_engine": avow_transport::DtlsEngine::default().to_string(),
        "raspberry_pi": attester.pi().map(|pi| pi.describe()),
        "token_size": trial_token(attester, &trial_challenge().with_watermark())?.len(),
        "watermark": config.watermark.as_ref().map(|mark| if mark.software_stand_in { "software stand-in" } else { "command" }),
        "measure": config.measure,
        "components": components,
    });
    if as_json { output::json(&report) } else { output::write(output::tree(&report).as_bytes()) }
}
