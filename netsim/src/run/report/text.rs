//! The report in words and tables, for a terminal and for the page.

use avow_host::output::{self, printable};
use avow_verifier::State;

use super::{DetectionReport, Report};
use crate::run::stats::{Step, Traffic};
use crate::run::world::STEPS;

pub(super) type Table<const N: usize> = ([&'static str; N], Vec<[String; N]>);

/// The table of the run's course has this many rows.
const ROWS: u32 = 10;

/// With commas between the thousands.
pub(super) fn count(number: impl Into<u64>) -> String {
    match number.into() {
        small @ ..1000 => small.to_string(),
        large => format!("{},{:03}", count(large / 1000), large % 1000),
    }
}

/// As a stopwatch shows it.
pub(super) fn clock(seconds: f64) -> String {
    let (whole, tenths) = (seconds as u64, (seconds * 10.0) as u64 % 10);
    let fraction = if tenths == 0 { String::new() } else { format!(".{tenths}") };
    match whole / 3600 {
        0 => format!("{}:{:02}{fraction}", whole / 60, whole % 60),
        hours => format!("{hours}:{:02}:{:02}{fraction}", whole / 60 % 60, whole % 60),
    }
}

pub(super) fn time(seconds: Option<f64>) -> String {
    seconds.map_or("-".into(), |seconds| format!("{seconds:.1} s"))
}

impl DetectionReport {
    /// Of the faults that were put to the test, rounded down.
    pub(super) fn share_in_time(&self) -> String {
        let permille = (u64::from(self.within_two_intervals) * 1000).checked_div((self.found + self.missed).into());
        permille.map_or("-".into(), |permille| format!("{}.{}%", permille / 10, permille % 10))
    }
}

impl Report {
    pub(in crate::run) fn text(&self) -> String {
        fn lay_out<const N: usize>((header, rows): Table<N>) -> String {
            let header = header.map(str::to_uppercase);
            if rows.is_empty() { String::new() } else { output::table(header.each_ref().map(|name| &**name), rows) }
        }
        let lines = |lines: Vec<String>| lines.iter().map(|line| format!("{}\n", printable(line))).collect();
        let heading = format!("{}: {}", self.scenario, self.setting());
        let parts: [String; 8] = [
            lines([heading].into_iter().chain(self.about.lines().map(String::from)).collect()),
            lay_out(self.event_table()),
            lay_out(self.course_table()),
            lay_out(self.fault_table()),
            lay_out(self.group_table()),
            lines(self.remarks()),
            lay_out(self.mistake_table()),
            lines(vec![self.conclusion()]),
        ];
        parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join("\n")
    }

    pub(super) fn setting(&self) -> String {
        let (devices, duration) = (count(self.devices), clock(self.duration));
        let plural = if self.devices == 1 { "" } else { "s" };
        format!("{devices} device{plural} for {duration}, an interval of {} s, seed {}", self.interval, self.seed)
    }

    pub(super) fn conclusion(&self) -> String {
        let is_listed =
            |(state, wrong): &(State, u32)| *wrong > 0 || matches!(state, State::Trusted | State::Untrusted);
        let wrong = self.verdicts.wrong.counts().filter(is_listed);
        let mut wrong: Vec<_> =
            wrong.map(|(state, wrong)| format!("{} wrong {}", count(wrong), state.name())).collect();
        wrong.extend(
            self.credentials.as_ref().map(|credentials| format!("{} wrong credentials", count(credentials.wrong))),
        );
        let lead = if self.correct { "Every verdict was right" } else { "Some verdicts were WRONG" };
        format!("{lead}: {}, in {} checks.", wrong.join(", "), count(self.verdicts.checked))
    }

    pub(super) fn remarks(&self) -> Vec<String> {
        let cost = &self.traffic;
        let each = cost.datagrams_per_attestation.zip(cost.bytes_per_attestation);
        let each = each.map(|(datagrams, bytes)| format!(", each with {datagrams:.2} datagrams and {bytes:.0} bytes"));
        let mut remarks = vec![
            format!("Attestations: {}{}.", count(cost.total.attestations), each.unwrap_or_default()),
            format!(
                "Retransmissions: {}. Datagrams in the busiest second: {}.",
                count(cost.total.retransmissions),
                count(cost.datagrams_in_busiest_second)
            ),
        ];
        remarks.push(format!("False alarms, for sound devices that could be reached: {}.", count(self.false_alarms)));
        if let Some(joining) = &self.joining {
            remarks.push(format!(
                "Joined by invite: {} of {}; half after {}, and the last after {}. Uses of invites: {}, for {} enrolled.",
                count(joining.joined as u64), count(joining.invited), time(joining.median), time(joining.last), count(joining.invite_uses), count(joining.enrolled)
            ));
        }
        if let Some(credentials) = &self.credentials {
            let [secrets, certificates, refusals] =
                [credentials.secrets, credentials.certificates, credentials.refusals].map(count);
            remarks.push(format!(
                "Devices got {secrets} secrets and {certificates} certificates, and were refused {refusals} times."
            ));
            for (attack, counts) in &credentials.attacks {
                remarks.push(format!(
                    "The attack {attack} was refused {} times of {}.",
                    count(counts.refused),
                    count(counts.tried)
                ));
            }
            for wrong in &credentials.first_wrong {
                remarks.push(format!(
                    "WRONG at {}: a credential of {}, by {}.",
                    clock(wrong.at),
                    wrong.device,
                    wrong.how
                ));
            }
        }
        if cost.total.attestations == 0 {
            remarks.push(
                "No token arrived, so nothing was tested. Check the links, and that block_size fits the mtu.".into(),
            );
        }
        for event in self.events.iter().filter(|event| event.devices == Some(0)) {
            let (action, at) = (event.action, clock(event.at));
            remarks.push(format!(
                "The {action} at {at} struck no device: its share is too small, or it would change none."
            ));
        }
        if cost.intruder_datagrams > 0 {
            remarks.push(format!("Datagrams from the intruder: {}.", count(cost.intruder_datagrams)));
        }
        if self.verdicts.framed > 0 {
            remarks.push(format!(
                "Sound devices untrusted for an answer that was changed on its way: {}. Plain CoAP allows that; DTLS does not.",
                count(self.verdicts.framed)
            ));
        }
        remarks
    }

    pub(super) fn event_table(&self) -> Table<4> {
        let rows = self.events.iter().map(|event| {
            let devices = event.devices.map_or("-".into(), |devices| count(devices as u64));
            [clock(event.at), event.action.into(), devices, event.detail.clone()]
        });
        (["At", "Event", "Devices", "Detail"], rows.collect())
    }

    pub(super) fn course_table(&self) -> Table<9> {
        let row = |steps: &[Step]| {
            let (last, traffic) = (steps.last()?, Traffic::sum(steps));
            let [a, b, c, d, e] = STATES.map(|state| count(last.states.get(state)));
            let [f, g, h] = [traffic.attestations, traffic.datagrams, traffic.retransmissions].map(count);
            Some([clock(last.until), a, b, c, d, e, f, g, h])
        };
        let header = [
            "Until",
            "Trusted",
            "Warning",
            "Untrusted",
            "Unreachable",
            "Pending",
            "Attestations",
            "Datagrams",
            "Resent",
        ];
        (header, self.steps.chunks((STEPS / ROWS) as usize).filter_map(row).collect())
    }

    pub(super) fn fault_table(&self) -> Table<10> {
        let total = (self.detection_by_fault.len() > 1).then_some(&self.detection);
        let rows = self.detection_by_fault.iter().chain(total).map(|faults| {
            let [devices, found, by_lapse, missed, untested] =
                [faults.devices, faults.found, faults.by_lapse, faults.missed, faults.untested].map(count);
            let [median, p99, worst] = [faults.median, faults.p99, faults.worst].map(time);
            [
                faults.fault.into(),
                devices,
                found,
                by_lapse,
                missed,
                untested,
                faults.share_in_time(),
                median,
                p99,
                worst,
            ]
        });
        let header =
            ["Fault", "Devices", "Found", "By lapse", "Missed", "Untested", "In 2 intervals", "Median", "99%", "Worst"];
        (header, rows.collect())
    }

    pub(super) fn group_table(&self) -> Table<8> {
        let rows = self.groups.iter().map(|group| {
            [
                group.name.clone(),
                count(group.devices),
                format!("{} s", group.interval),
                count(group.datagrams_per_day as u64),
                count((group.bytes_per_day / 1000.0).round() as u64),
                time(group.detection.median),
                time(group.detection.worst),
                count(group.false_alarms),
            ]
        });
        let header =
            ["Group", "Devices", "Every", "Datagrams a day", "KB a day", "Median detection", "Worst", "False alarms"];
        (header, rows.collect())
    }

    pub(super) fn mistake_table(&self) -> Table<4> {
        let rows = self.verdicts.first_wrong.iter();
        let rows =
            rows.map(|one| [clock(one.at), one.device.clone(), one.state.name().into(), one.deserved.name().into()]);
        (["At", "Device", "Was", "Deserved"], rows.collect())
    }
}

pub(super) const STATES: [State; 5] =
    [State::Trusted, State::Warning, State::Untrusted, State::Unreachable, State::Pending];
