//! `status`

use std::io::IsTerminal;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context as _, Result};
use avow_appraisal::reason::code_list;
use avow_appraisal::time::Time;
use avow_host::binary::Hex;
use avow_host::config::{Named, choose};
use avow_host::{duration, output, process};

use super::options::LabelFilter;
use super::show::{self, cell, count};
use super::{GlobalOptions, results};
use crate::fleet::{ClusterStatus, Gateway};
use crate::model::{Standing, State, sort_key};
use crate::pipeline::Outcome;

const USUAL_ROWS: usize = 40;
/// Beyond this many devices with reasons, these are counted rather than spelled out.
const MOST_EXPLAINED: usize = 10;

#[derive(clap::Args)]
pub(super) struct Status {
    /// One device, by name or instance ID; the exit code then follows its state
    #[arg(conflicts_with_all = ["state", "model", "release", "label", "limit", "all"])]
    device: Option<String>,
    /// Only devices in this state; repeat for more
    #[arg(long, value_parser = choose::<State>, value_delimiter = ',')]
    state: Vec<State>,
    /// Only devices of this model
    #[arg(long)]
    model: Option<String>,
    /// Only devices that run this release
    #[arg(long)]
    release: Option<String>,
    #[command(flatten)]
    filter: LabelFilter,
    /// List at most this many, the worst first [default: 40; with --json, all]
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// List them all
    #[arg(long, conflicts_with = "limit")]
    all: bool,
    /// List the verifiers and their shares, in place of the devices
    #[arg(long, conflicts_with_all = ["device", "state", "model", "release", "label", "limit", "all", "watch"])]
    verifiers: bool,
    /// Keep showing changes until stopped; with --json, one line for each
    #[arg(long)]
    watch: bool,
    /// Write the device's state as a signed result: a JWT if the name ends in .jwt, else a CWT
    #[arg(long, value_name = "FILE", requires = "device", conflicts_with = "watch", value_parser = results::parse_path)]
    ear: Option<PathBuf>,
    /// The nonce for that result [default: that of the device's stored evidence]
    #[arg(long, value_name = "HEX", requires = "ear")]
    nonce: Option<Hex>,
}

impl Status {
    pub(super) fn run(self, options: &GlobalOptions) -> Result<u8> {
        if self.watch {
            return process::block_on(self.watch(options)).map(|()| 0);
        }
        let mut gateway = options.open()?;
        if gateway.unadopted_policy()?.is_some() {
            process::remark(
                "policy.toml is not in force yet, so a device passes only if it does by both policies; see `policy apply`.",
            );
        }
        if self.verifiers {
            let cluster_status = gateway.cluster_status()?;
            return if options.json {
                output::json(&cluster_status)
            } else {
                output::write(verifiers(&cluster_status).as_bytes())
            }
            .map(|()| 0);
        }
        let standings = match self.device.as_ref().zip(self.ear.as_ref()) {
            Some((device, path)) => {
                let nonce = self.nonce.as_ref().map(|nonce| &nonce.0[..]);
                let (standing, outcome) = Outcome::on_record(&mut gateway, device, nonce)?;
                results::write(&mut gateway, &outcome, path)?;
                vec![standing]
            }
            None => self.select(&mut gateway)?,
        };
        if options.json {
            for overloaded in gateway.overloaded_verifiers()? {
                process::remark(&format!("Warning: {overloaded}."));
            }
            process::remark(alert_notes(&mut gateway)?.trim());
            output::json(&worst(&standings, self.limit))
        } else {
            output::write((self.render(&standings, gateway.now()) + &self.footer(&mut gateway)?).as_bytes())
        }?;
        Ok(match self.device.and(standings.first()).map(Standing::state) {
            None | Some(State::Trusted | State::Warning) => 0,
            Some(State::Untrusted) => 1,
            Some(State::Unreachable | State::Pending) => 3,
        })
    }

    fn select(&self, gateway: &mut Gateway) -> Result<Vec<Standing>> {
        if let Some(device) = &self.device {
            return Ok(vec![gateway.standing(device)?]);
        }
        let (mut standings, labels) = (gateway.standings()?, self.filter.labels()?);
        standings.retain(|standing| {
            (self.state.is_empty() || self.state.contains(&standing.state))
                && (self.model.is_none() || self.model == standing.model)
                && (self.release.is_none() || self.release == standing.release)
                && labels.are_in(standing.labels.as_str())
        });
        Ok(standings)
    }

    fn render(&self, standings: &[Standing], now: Time) -> String {
        let is_filtered = !self.state.is_empty()
            || self.model.is_some()
            || self.release.is_some()
            || self.filter.labels().is_ok_and(|labels| !labels.is_empty());
        match standings {
            [standing] if self.device.is_some() => single(standing, now),
            [] if is_filtered => "No devices match.\n".into(),
            [] => "No devices. Enrol one with `avow-verifier device add`.\n".into(),
            _ => fleet(standings, (!self.all).then(|| self.limit.unwrap_or(USUAL_ROWS)), now),
        }
    }

    /// The verifiers, if there can be several, whether any is overloaded, and what keeps alerts from going out.
    fn footer(&self, gateway: &mut Gateway) -> Result<String> {
        let verifiers = if gateway.is_shared() && self.device.is_none() {
            format!("\n{}", verifiers(&gateway.cluster_status()?))
        } else {
            gateway.overloaded_verifiers()?.iter().map(|overloaded| format!("\nWarning: {overloaded}.\n")).collect()
        };
        Ok(verifiers + &alert_notes(gateway)?)
    }

    /// A terminal is redrawn. Anything else gets the status again whenever more than its times has changed.
    async fn watch(&self, options: &GlobalOptions) -> Result<()> {
        let (mut stop, mut last) = (std::pin::pin!(process::stop_signal()?), None);
        let redraws = std::io::stdout().is_terminal() && !options.json;
        let mut gateway = options.require().context("there is nothing to watch")?;
        while output::is_read() {
            let started = std::time::Instant::now();
            let standings = self.select(&mut gateway)?;
            let gist = |one: &Standing| (one.name.clone(), one.state, one.release.clone(), one.reasons.clone());
            let footer = if options.json { String::new() } else { self.footer(&mut gateway)? };
            let seen = Some((standings.iter().map(gist).collect::<Vec<_>>(), footer.clone()));
            let now = gateway.now();
            if redraws {
                output::write(format!("\x1b[H\x1b[2J{}{footer}", self.render(&standings, now)).as_bytes())?;
            } else if seen != last && options.json {
                output::json_line(&worst(&standings, self.limit))?;
            } else if seen != last {
                output::write(format!("{now}\n{}{footer}\n", self.render(&standings, now)).as_bytes())?;
            }
            last = seen;
            // A large fleet is read less often, so that watching it does not take a core.
            tokio::select! {
                () = &mut stop => break,
                () = tokio::time::sleep(Duration::from_secs(1).max(started.elapsed() * 5)) => {}
            }
        }
        Ok(())
    }
}

/// The receivers that are behind, the maintenance windows that are open, and the newcomers that wait.
fn alert_notes(gateway: &mut Gateway) -> Result<String> {
    let mut notes: Vec<_> =
        gateway.receivers()?.iter().filter(|one| one.is_behind).map(|one| format!("Warning: {one}.")).collect();
    for window in gateway.windows(false)?.iter().filter(|window| window.is_open_at(gateway.now())) {
        notes.push(format!("Maintenance window {} covers {} until {}.", window.id, window.scope(), window.until));
    }
    match gateway.read(|view| view.count_waiting(None))? {
        0 => {}
        count => notes.push(format!("Newcomers that wait for approval: {count}. See `avow-verifier device waiting`.")),
    }
    Ok(notes.iter().map(|note| format!("\n{}\n", output::printable(note))).collect())
}

/// All of them by name, or the worst first if they are more than `limit`.
fn worst(standings: &[Standing], limit: Option<usize>) -> Vec<&Standing> {
    let mut listed: Vec<_> = standings.iter().collect();
    if let Some(limit) = limit.filter(|limit| *limit < listed.len()) {
        listed.sort_by_key(|standing| standing.state.urgency());
        listed.truncate(limit);
    }
    listed
}

fn age(standing: &Standing, now: Time) -> String {
    match standing.last_seen.map(|seen| Duration::from_secs((now - seen).as_secs())) {
        None => "never".into(),
        Some(age) if age.is_zero() => "just now".into(),
        Some(age) => format!("{} ago", duration::brief(age)),
    }
}

fn single(standing: &Standing, now: Time) -> String {
    let headline = show::headline(Some(&standing.name), standing.state.name(), standing.release());
    let source = standing.source.as_ref().map(|source| format!(", calling from {source}")).unwrap_or_default();
    let labels = if standing.labels.is_empty() { String::new() } else { format!("  labels {}\n", standing.labels) };
    format!(
        "{headline}{}  since {}; last seen {}{source}\n{labels}",
        show::reasons(&standing.reasons),
        standing.since,
        age(standing, now)
    )
}

fn fleet(standings: &[Standing], limit: Option<usize>, now: Time) -> String {
    let shares: Vec<_> = (State::CHOICES.iter())
        .map(|state| (standings.iter().filter(|standing| standing.state == *state).count(), state))
        .filter(|(number, _)| *number > 0)
        .map(|(number, state)| format!("{number} {state}"))
        .collect();
    let row = |standing: &&Standing| {
        let (model, release) = (cell(standing.model.as_ref()), cell(standing.release()));
        [
            standing.name.clone(),
            standing.state.to_string(),
            model,
            release,
            age(standing, now),
            code_list(&standing.reasons),
        ]
    };
    let mut listed = worst(standings, limit);
    let is_cut = listed.len() < standings.len();
    listed.sort_by_cached_key(|standing| (standing.state.urgency().filter(|_| is_cut), sort_key(&standing.name)));
    let table = output::table(["DEVICE", "STATE", "MODEL", "RELEASE", "SEEN", "REASONS"], listed.iter().map(row));
    let mut text = format!("{}: {}\n\n{table}", count(standings.len(), "device"), shares.join(", "));
    if is_cut {
        text += &format!(
            "… and {} more. Choose with --state, --model, --release and --label, or pass --all.\n",
            standings.len() - listed.len()
        );
    }
    let troubled: Vec<_> = standings.iter().filter(|standing| !standing.reasons.is_empty()).collect();
    if troubled.len() > MOST_EXPLAINED {
        return text + "\n" + &causes(&troubled);
    }
    text.extend(troubled.iter().map(|standing| format!("\n{}\n{}", standing.name, show::reasons(&standing.reasons))));
    text
}

fn verifiers(ClusterStatus { verifiers, unattended }: &ClusterStatus) -> String {
    let rows = verifiers.iter().map(|one| {
        let sites = cell(Some(one.sites.join(",")).filter(|sites| !sites.is_empty()));
        [one.name.clone(), one.state.into(), one.devices.to_string(), sites, one.every.clone(), cell(one.since)]
    });
    let mut text = if verifiers.is_empty() {
        "No verifier is running.\n".into()
    } else {
        output::table(["VERIFIER", "STATE", "DEVICES", "SITES", "EVERY", "SINCE"], rows)
    };
    for one in verifiers.iter().filter(|one| one.is_running()) {
        text.extend(one.overload.map(|overload| format!("Warning: the verifier {} {overload}.\n", one.name)));
    }
    text.extend(unattended.iter().map(|group| format!("Warning: {group}.\n")));
    text
}

/// How many devices have each reason, with one of them to look at.
fn causes(troubled: &[&Standing]) -> String {
    let mut causes = std::collections::BTreeMap::new();
    for standing in troubled {
        for (index, reason) in standing.reasons.iter().enumerate() {
            let is_first = standing.reasons[..index].iter().all(|earlier| earlier.code() != reason.code());
            causes.entry(reason.code()).or_insert((0, &standing.name, reason)).0 += usize::from(is_first);
        }
    }
    let mut causes: Vec<_> = causes.into_values().collect();
    causes.sort_by_key(|(number, ..)| std::cmp::Reverse(*number));
    let rows = causes.iter().map(|(number, name, reason)| {
        [number.to_string(), reason.code().to_string(), format!("{name}: {}", reason.message())]
    });
    output::table(["DEVICES", "REASON", "FOR EXAMPLE"], rows)
}
