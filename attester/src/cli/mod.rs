//! The command line.

mod credentials;
mod join;
mod run;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, anyhow, ensure};
use avow_host::binary::Hex;
use avow_host::manual::Manual;
use avow_host::measure::{ListedComponent, Manifest, RuleFlags, parse_assignment};
use avow_host::service::{self, Reach};
use avow_host::{files, output, process};
use avow_transport::Uri;
use clap::{CommandFactory, Parser, Subcommand};
use serde_json::json;

use self::run::{Run, push_once, serve};
use crate::daemon::SignerFailure;
use crate::device::{Component, InitOptions};
use crate::{Attester, Challenge, TokenSource};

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

/// Whether an answer from this address is surely the verifier's. A name that means loopback now may not at the next look-up.
fn is_authentic(verifier: &Uri) -> bool {
    verifier.is_secure() || verifier.literal().is_some_and(|address| address.ip().is_loopback())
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
