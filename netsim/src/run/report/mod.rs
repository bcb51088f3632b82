//! The result of a run. Its fields are the JSON report, and its times are in seconds.

mod chart;
mod html;
mod text;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use avow_host::config::Named;
use avow_host::duration::exact;
use avow_transport::Instant;
use serde::Serialize;

use super::credentials::CredentialResults;
use super::detection::{FaultKind, FaultOutcomes};
use super::scenario::{Action, Event, Group, Scenario};
use super::stats::{StateCounts, Step, Traffic, seconds};
use super::verdicts::Verdicts;
use super::world::{GroupResults, RunResults};

#[derive(Serialize)]
pub(super) struct Report {
    scenario: String,
    about: String,
    seed: u64,
    devices: u32,
    duration: f64,
    interval: f64,
    pub(super) correct: bool,
    verdicts: Verdicts,
    /// How often a sound device that could be reached has lost its pass.
    pub(super) false_alarms: u32,
    /// At the end.
    states: StateCounts,
    pub(super) states_by_group: BTreeMap<String, StateCounts>,
    #[serde(skip_serializing_if = "Option::is_none")]
    joining: Option<JoiningReport>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) credentials: Option<CredentialResults>,
    detection: DetectionReport,
    detection_by_fault: Vec<DetectionReport>,
    traffic: TrafficReport,
    groups: Vec<GroupReport>,
    events: Vec<EventReport>,
    steps: Vec<Step>,
}

#[derive(Serialize)]
struct DetectionReport {
    fault: &'static str,
    devices: u32,
    found: u32,
    within_two_intervals: u32,
    by_lapse: u32,
    missed: u32,
    untested: u32,
    median: Option<f64>,
    p99: Option<f64>,
    worst: Option<f64>,
    /// In ascending order.
    #[serde(skip)]
    times: Vec<Duration>,
}

#[derive(Serialize)]
struct JoiningReport {
    invited: u32,
    /// Those that have learnt that they are enrolled.
    joined: usize,
    /// These two must be the same.
    enrolled: u32,
    invite_uses: u32,
    median: Option<f64>,
    last: Option<f64>,
}

#[derive(Serialize)]
struct TrafficReport {
    #[serde(flatten)]
    total: Traffic,
    datagrams_per_attestation: Option<f64>,
    bytes_per_attestation: Option<f64>,
    datagrams_in_busiest_second: u64,
    intruder_datagrams: u64,
}

#[derive(Serialize)]
struct GroupReport {
    name: String,
    devices: u32,
    interval: f64,
    attestations: u64,
    datagrams: u64,
    bytes: u64,
    /// For one device, at the rate of this run.
    datagrams_per_day: f64,
    bytes_per_day: f64,
    false_alarms: u32,
    detection: DetectionReport,
}

#[derive(Serialize)]
struct EventReport {
    at: f64,
    #[serde(rename = "do")]
    action: &'static str,
    devices: Option<usize>,
    detail: String,
}

impl Report {
    pub(super) fn new(name: &str, scenario: &Scenario, seed: u64, results: RunResults) -> Self {
        let RunResults { verdicts, detection, stats, chosen, groups, joining, credentials } = results;
        let outcomes = detection.finish(Instant::ZERO + scenario.duration);
        let outcomes_where = |is_wanted: &dyn Fn(FaultKind) -> bool| -> Vec<_> {
            outcomes.iter().filter(|(kind, _)| is_wanted(**kind)).map(|(_, outcomes)| outcomes).collect()
        };
        let faults: BTreeSet<_> = outcomes.keys().map(|(_, action)| *action).collect();
        let group_reports = scenario.groups.iter().zip(&groups).enumerate().map(|(number, (group, results))| {
            let detection = DetectionReport::new("all", &outcomes_where(&|(of_group, _)| of_group == number));
            GroupReport::new(group, results, scenario.duration, detection)
        });
        let total = Traffic::sum(&stats.steps);
        let each =
            |amount: u64| (amount * 100).checked_div(total.attestations).map(|hundredths| hundredths as f64 / 100.0);
        Self {
            scenario: name.into(),
            about: scenario.about.clone(),
            seed,
            devices: scenario.devices(),
            duration: seconds(scenario.duration),
            interval: seconds(scenario.verifier.every),
            correct: verdicts.wrong_in_all() == 0 && joining.invite_uses == joining.enrolled && credentials.wrong == 0,
            credentials: scenario.has_credentials().then_some(credentials),
            joining: (joining.invited > 0).then(|| JoiningReport {
                invited: joining.invited,
                joined: joining.times.len(),
                enrolled: joining.enrolled,
                invite_uses: joining.invite_uses,
                median: joining.times.get(joining.times.len() / 2).copied().map(seconds),
                last: joining.times.last().copied().map(seconds),
            }),
            verdicts,
            states: stats.states,
            false_alarms: groups.iter().map(|group| group.false_alarms).sum(),
            states_by_group: scenario
                .groups
                .iter()
                .zip(&groups)
                .map(|(group, results)| (group.name.clone(), results.states))
                .collect(),
            groups: group_reports.collect(),
            detection: DetectionReport::new("all", &outcomes.values().collect::<Vec<_>>()),
            detection_by_fault: faults
                .into_iter()
                .map(|fault| DetectionReport::new(fault.label(), &outcomes_where(&|(_, action)| action == fault)))
                .collect(),
            traffic: TrafficReport {
                total,
                datagrams_per_attestation: each(total.datagrams),
                bytes_per_attestation: each(total.bytes),
                datagrams_in_busiest_second: stats.busiest_second,
                intruder_datagrams: stats.intruder_datagrams,
            },
            events: scenario
                .events
                .iter()
                .zip(chosen)
                .map(|(event, count)| EventReport::new(scenario, event, count))
                .collect(),
            steps: stats.steps,
        }
    }
}

impl DetectionReport {
    fn new(fault: &'static str, kinds: &[&FaultOutcomes]) -> Self {
        let mut times: Vec<Duration> = kinds.iter().flat_map(|kind| kind.times.iter().copied()).collect();
        times.sort();
        let sum = |count: fn(&FaultOutcomes) -> u32| kinds.iter().copied().map(count).sum::<u32>();
        let percentile =
            |rank: usize| times.get((times.len() * rank).div_ceil(100).checked_sub(1)?).copied().map(seconds);
        let (found, missed, untested) = (times.len() as u32, sum(|kind| kind.missed), sum(|kind| kind.untested));
        Self {
            fault,
            devices: found + missed + untested,
            found,
            within_two_intervals: sum(|kind| kind.within_two_intervals),
            by_lapse: sum(|kind| kind.by_lapse),
            missed,
            untested,
            median: percentile(50),
            p99: percentile(99),
            worst: percentile(100),
            times,
        }
    }
}

impl GroupReport {
    fn new(group: &Group, results: &GroupResults, duration: Duration, detection: DetectionReport) -> Self {
        let Traffic { attestations, datagrams, bytes, .. } = results.traffic;
        let device_days = f64::from(group.count.max(1)) * duration.as_secs_f64() / 86_400.0;
        Self {
            name: group.name.clone(),
            devices: group.count,
            interval: seconds(group.interval),
            attestations,
            datagrams,
            bytes,
            datagrams_per_day: (datagrams as f64 / device_days).round(),
            bytes_per_day: (bytes as f64 / device_days).round(),
            false_alarms: results.false_alarms,
            detection,
        }
    }
}

impl EventReport {
    fn new(scenario: &Scenario, event: &Event, devices: Option<usize>) -> Self {
        let details = [
            event.group.map(|index| format!("of {}", scenario.groups[index].name)),
            event.action.names_release().then(|| format!("release {}", event.release)),
            (event.action == Action::Flood).then(|| format!("{} datagrams a second", event.rate)),
            (!event.over.is_zero()).then(|| format!("over {}", exact(event.over))),
            event.lasts.filter(|lasts| !lasts.is_zero()).map(|lasts| format!("for {}", exact(lasts))),
        ];
        let detail = details.into_iter().flatten().collect::<Vec<_>>().join(", ");
        Self { at: seconds(event.at), action: event.action.label(), devices, detail }
    }
}
