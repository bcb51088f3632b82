//! The command line.

mod alert;
mod apply;
mod audit;
mod authority;
mod ca;
mod check;
mod corim;
mod device;
mod device_change;
mod device_list;
mod diff;
mod enrolment;
mod history;
mod inspect;
mod invite;
mod maintenance;
mod options;
mod policy;
mod release;
mod release_add;
mod report;
mod results;
mod run;
mod secret;
mod show;
mod status;
mod storage_key;
mod stores;
mod token;
mod verify;
mod waiting;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context as _, Result};
use avow_appraisal::foreign;
use avow_appraisal::time::Time;
use avow_appraisal::{Reason, ReasonCode};
use avow_host::manual::Manual;
use avow_host::service::Reach;
use avow_host::{binary, files, process, service};
use avow_proto::MAX_TOKEN_SIZE;
use avow_proto::cbor::Item;
use clap::{CommandFactory, Parser, Subcommand};

use self::options::{DryRun, GlobalOptions};
use crate::clock::{Clock, parse_end, parse_since, parse_until};
use crate::fleet::Mode;

/// Knows which devices are genuine and run approved software, and says why when they don't.
#[derive(Parser)]
#[command(name = "avow-verifier", version, long_version = long_version())]
#[command(after_help = "Exit codes: 0 trusted, warning or valid; 1 untrusted; 2 an error; 3 unreachable or pending.")]
struct Cli {
    #[command(flatten)]
    options: GlobalOptions,
    #[command(subcommand)]
    command: Command,
}

/// `-V` gives the version alone.
fn long_version() -> &'static str {
    format!("{}\nDTLS engine: {}", env!("CARGO_PKG_VERSION"), avow_transport::DtlsEngine::default()).leak()
}

#[derive(Subcommand)]
enum Command {
    /// Explain a token, a signed result or a CoRIM without checking it
    Inspect(inspect::Inspect),
    /// Judge a token in a file; no device's state changes
    Verify(verify::Verify),
    /// Challenge one device now, or all with a label
    Challenge(verify::Challenge),
    /// Enrol, list, change and remove devices
    #[command(subcommand)]
    Device(device::Command),
    /// Make, list and revoke the invites by which devices enrol themselves
    #[command(subcommand)]
    Invite(invite::Command),
    /// Name the certificate authorities that vouch for devices from the factory
    #[command(subcommand)]
    Authority(authority::Command),
    /// Approve, list, deprecate, revoke and reinstate software
    #[command(subcommand)]
    Release(release::Command),
    /// Keep the secrets that only trusted devices get
    #[command(subcommand)]
    Secret(secret::Command),
    /// Run the certificate authority that certifies only trusted devices
    #[command(subcommand)]
    Ca(ca::Command),
    /// Import and export endorsements: keys and reference values
    #[command(subcommand)]
    Corim(corim::Command),
    /// Show the policy, or put one in force
    #[command(subcommand)]
    Policy(policy::Command),
    /// Make the releases and the policy match a TOML file, all or nothing
    Apply(apply::Apply),
    /// Challenge every device, again and again, until stopped
    Run(run::Run),
    /// Show which devices are trusted, and why the others are not
    Status(status::Status),
    /// List the changes and reboots of a device or of the fleet, or export the evidence behind one
    History(history::History),
    /// List who has changed what
    Audit(audit::Audit),
    /// Sum up a period for each device, as CSV or as a page
    Report(report::Report),
    /// Show whether the receivers of alerts keep up, or send them a test
    #[command(subcommand)]
    Alert(alert::Command),
    /// Quiet some alerts for a while; no state changes
    #[command(subcommand)]
    Maintenance(maintenance::Command),
    /// Make, list and revoke the access tokens for the API and the dashboard
    #[command(subcommand)]
    Token(token::Command),
    /// Print the public key that checks signed results, as PEM; with --json, as a JWK
    ResultKey(results::ResultKey),
    /// Write the store, the policy and the settings to one file, also while the verifier runs
    Backup {
        /// The file to write
        file: PathBuf,
    },
    /// Put a backup in the place of the folder's store; whatever was revoked since is trusted again
    Restore {
        /// A file that `backup` has written
        file: PathBuf,
        /// Only list the revocations that would be lost
        #[arg(long)]
        dry_run: bool,
    },
    /// Copy the folder's whole store into the empty PostgreSQL database in --database
    CopyStore {
        /// Put the folder's store back into service, as it was when it was copied
        #[arg(long)]
        undo: bool,
    },
    /// Check the configuration and the store
    Check,
    #[command(hide = true)]
    Manual(Manual),
}

/// Runs `avow-verifier` with the arguments of this process.
pub fn main() -> ExitCode {
    let Cli { options, command } = Cli::parse();
    let owned = options.dir().ok().filter(|_| !matches!(command, Command::Manual(_)));
    let reach = if matches!(command, Command::Run(_)) { Reach::Service } else { Reach::ReadsAll };
    process::run(|| service::as_owner(owned, reach, || dispatch(command, &options)))
}

fn dispatch(command: Command, options: &GlobalOptions) -> Result<u8> {
    match command {
        Command::Inspect(inspect) => inspect.run(options),
        Command::Verify(verify) => verify.run(options),
        Command::Challenge(challenge) => process::block_on(challenge.run(options)),
        Command::Device(command) => command.run(options),
        Command::Release(command) => command.run(options).map(|()| 0),
        Command::Run(run) => process::block_on(run.run(options)).map(|()| 0),
        Command::Status(status) => status.run(options),
        Command::Corim(command) => command.run(options).map(|()| 0),
        Command::History(history) => history.run(options).map(|()| 0),
        Command::Apply(apply) => apply.run(options).map(|()| 0),
        Command::Audit(audit) => audit.run(options).map(|()| 0),
        Command::Report(report) => report.run(options).map(|()| 0),
        Command::Alert(command) => command.run(options),
        Command::Maintenance(command) => command.run(options).map(|()| 0),
        Command::Restore { file, dry_run } => stores::restore(options, &file, Mode::of(dry_run)).map(|()| 0),
        Command::Token(command) => command.run(options).map(|()| 0),
        Command::ResultKey(command) => command.run(options).map(|()| 0),
        Command::Invite(command) => command.run(options).map(|()| 0),
        Command::Authority(command) => command.run(options).map(|()| 0),
        Command::Secret(command) => command.run(options).map(|()| 0),
        Command::Ca(command) => command.run(options).map(|()| 0),
        Command::Backup { file } => stores::backup(options, &file).map(|()| 0),
        Command::CopyStore { undo: false } => stores::copy(options).map(|()| 0),
        Command::CopyStore { undo: true } => stores::undo_copy(options).map(|()| 0),
        Command::Policy(command) => command.run(options).map(|()| 0),
        Command::Check => check::run(options).map(|()| 0),
        Command::Manual(manual) => manual.write(Cli::command()).map(|()| 0),
    }
}

/// Reads a token in any form. A file that cannot be read is an error; content that is no token is a reason.
fn read_token(path: &Path) -> Result<Result<Vec<u8>, Reason>> {
    Ok(decode_token(path, &files::read_past(path, MAX_TOKEN_FILE)?))
}

/// The wordiest form, a dump in UTF-16, takes about twelve bytes for each of the token's.
const MAX_TOKEN_FILE: usize = 16 * MAX_TOKEN_SIZE;

fn decode_token(path: &Path, content: &[u8]) -> Result<Vec<u8>, Reason> {
    let token = if let Some(form) = foreign::describe(content).filter(|_| Item::parse(content).is_err()) {
        Err(anyhow::Error::msg(form))
    } else if content.len() > MAX_TOKEN_FILE {
        Err(anyhow::anyhow!("it is too large for a token; the limit is {MAX_TOKEN_SIZE} bytes"))
    } else {
        binary::decode(content)
    };
    token
        .with_context(|| path.display().to_string())
        .map_err(|error| ReasonCode::Malformed.because(format!("{error:#}")))
}

/// For flags that take the end of a period.
fn parse_end_from_now(text: &str) -> Result<Time> {
    parse_end(text, Clock::system().now())
}

fn parse_since_now(text: &str) -> Result<Time> {
    parse_since(text, Clock::system().now())
}

fn parse_until_now(text: &str) -> Result<Time> {
    parse_until(text, Clock::system().now())
}

fn remark_all(warnings: impl IntoIterator<Item = String>) {
    for warning in warnings {
        process::remark(&warning);
    }
}
