//! Simulated fleets around the shipped attester and verifier. The program `avow-netsim` does more than [`play`].
//!
//! ```
//! let scenario = "duration = '2m' \n [[group]] \n name = 'pump' \n count = 3";
//! let report: serde_json::Value = serde_json::from_str(&avow_netsim::play(scenario, 1)?)?;
//! assert_eq!(report["correct"], true);
//! # Ok::<(), anyhow::Error>(())
//! ```

mod demo;
mod firmware;
mod fleet;
mod progress;
mod run;

use std::process::ExitCode;

use avow_host::process;
use clap::{Parser, Subcommand};

pub use self::run::play;

/// Runs Avow's verifier against fleets whose truth is known, and checks every verdict.
#[derive(Parser)]
#[command(name = "avow-netsim", version)]
struct Cli {
    /// Report as JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a verifier and a dozen devices on loopback, some of them faulty; exits 1 if any verdict is wrong
    Demo(demo::Demo),
    /// Play a scenario on a virtual clock, and score the verifier against the truth; exits 1 if any verdict is wrong
    Run(run::Run),
    /// Serve many devices on loopback UDP, and write their list and release, to load a real verifier
    Fleet(fleet::Fleet),
}

/// Runs `avow-netsim` with the arguments of this process.
pub fn main() -> ExitCode {
    // The demo runs this program again under these names, so that it needs no other.
    match std::env::args_os().next() {
        Some(name) if name == "avow-verifier" => return avow_verifier::main(),
        Some(name) if name == "avow-attester" => return avow_attester::main(),
        _ => {}
    }
    let cli = Cli::parse();
    process::run_at(tracing::Level::ERROR, || match cli.command {
        Command::Demo(demo) => process::block_on(demo.run(cli.json)),
        Command::Run(run) => process::block_on(run.run(cli.json)),
        Command::Fleet(fleet) => fleet.run(cli.json),
    })
}
