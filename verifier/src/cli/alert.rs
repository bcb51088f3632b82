//! `alert …`

use anyhow::{Result, ensure};
use avow_host::output;
use serde_json::json;

use super::GlobalOptions;
use super::show::cell;
use crate::alerts;
use crate::model::ReceiverStatus;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// List the receivers, and how far behind each is; exits with 1 if any is
    List,
    /// Send a test event to each [[alert]] in verifier.toml; exits with 1 if any refuses it
    Test {
        /// Only to the one at this place in the file, from 1 on
        number: Option<usize>,
    },
}

impl Command {
    /// Returns the exit code.
    pub(super) fn run(self, options: &GlobalOptions) -> Result<u8> {
        match self {
            Self::List => list(options),
            Self::Test { number } => test(options, number),
        }
    }
}

fn list(options: &GlobalOptions) -> Result<u8> {
    let mut gateway = options.open()?;
    let receivers = gateway.receivers()?;
    let row = |one: &ReceiverStatus| {
        let status = if one.is_behind { "behind" } else { "ok" };
        [
            one.number.to_string(),
            one.to.clone(),
            status.into(),
            one.events_behind.to_string(),
            cell(one.oldest),
            cell(one.failure.as_ref()),
        ]
    };
    match receivers[..] {
        _ if options.json => output::json(&receivers),
        [] if !gateway.config().alerts.is_empty() => {
            output::line("No verifier has run with these alerts yet; start it.")
        }
        [] => output::line("No receivers. Add an [[alert]] to verifier.toml, and start the verifier again."),
        _ => output::write(
            output::table(["ALERT", "TO", "STATUS", "WAITING", "SINCE", "FAILURE"], receivers.iter().map(row))
                .as_bytes(),
        ),
    }?;
    Ok(receivers.iter().any(|one| one.is_behind).into())
}

fn test(options: &GlobalOptions, wanted: Option<usize>) -> Result<u8> {
    let mut gateway = options.open()?;
    let sinks = alerts::sinks(&mut gateway)?;
    ensure!(!sinks.is_empty(), "verifier.toml has no [[alert]]; add one first");
    ensure!(
        wanted.is_none_or(|number| (1..=sinks.len()).contains(&number)),
        "the alerts have the numbers 1 to {}",
        sinks.len()
    );
    let mut outcomes = Vec::new();
    for (mut sink, number) in
        sinks.into_iter().zip(1..).filter(|(_, number)| wanted.is_none_or(|wanted| wanted == *number))
    {
        let failure = sink.test(alerts::test_event(gateway.now())).err().map(|error| format!("{error:#}"));
        if !options.json {
            let outcome = failure.as_ref().map_or("delivered".into(), |failure| format!("failed: {failure}"));
            output::line(&format!("Alert {number}, {}: {outcome}", sink.label()))?;
        }
        outcomes.push(json!({"number": number, "to": sink.label(), "failure": failure}));
    }
    if options.json {
        output::json(&outcomes)?;
    }
    Ok(outcomes.iter().any(|outcome| !outcome["failure"].is_null()).into())
}
