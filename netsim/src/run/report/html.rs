//! The report as one page that needs nothing else.

use avow_verifier::State;

use super::Report;
use super::chart::{Chart, Point};
use super::text::{STATES, Table, count, time};
use crate::run::stats::{Step, Traffic, seconds};

const STYLE: &str = include_str!("page.css");

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

fn table<const N: usize>((header, rows): Table<N>) -> String {
    let head: String = header.iter().map(|name| format!("<th>{name}</th>")).collect();
    let cells = |row: &[String; N]| row.iter().map(|cell| format!("<td>{}</td>", escaped(cell))).collect::<String>();
    let body: String = rows.iter().map(|row| format!("<tr>{}</tr>\n", cells(row))).collect();
    if rows.is_empty() { body } else { format!("<div class='wide'><table><tr>{head}</tr>\n{body}</table></div>") }
}

/// `keys` are the classes of its shapes, which are their names too.
fn figure(chart: &Chart, title: &str, unit: &str, keys: &[&str]) -> String {
    let svg = chart.svg(title, unit);
    let legend: String = keys.iter().map(|key| format!("<span><i class='{key}'></i>{key}</span>")).collect();
    format!("<figure><div class='wide'>{svg}</div><figcaption>{title}: {legend}</figcaption></figure>")
}

impl Report {
    pub(in crate::run) fn html(&self) -> String {
        let remarks: String = self.remarks().iter().map(|remark| format!("<p>{remark}</p>")).collect();
        let sections = [
            ("The first wrong verdicts", table(self.mistake_table())),
            ("States over time", self.state_chart() + &table(self.event_table())),
            ("Time to detection", self.detection_chart() + &table(self.fault_table())),
            ("Groups, with the traffic of one device", table(self.group_table())),
            ("Traffic", self.traffic_chart() + &remarks + &table(self.course_table())),
        ];
        let sections = sections.iter().filter(|(_, content)| !content.is_empty());
        let sections: String = sections.map(|(title, content)| format!("<h2>{title}</h2>\n{content}\n")).collect();
        let (name, about) = (escaped(&self.scenario), escaped(&self.about));
        let (setting, conclusion, tiles) = (self.setting(), self.conclusion(), self.tiles());
        let mood = if self.correct { "trusted" } else { "untrusted" };
        format!(
            "<!doctype html>\n<html lang='en'><head><meta charset='utf-8'>\
             <meta name='viewport' content='width=device-width, initial-scale=1'>\
             <title>{name}: Avow simulation</title>\n<style>\n{STYLE}</style></head>\n<body><h1>{name}</h1>\
             <p class='quiet'>Avow simulation: {setting}</p><p>{about}</p>\n\
             <p class='conclusion {mood}'>{conclusion}</p>\n<dl>{tiles}</dl>\n{sections}</body></html>\n"
        )
    }

    fn tiles(&self) -> String {
        let rounded =
            |amount: Option<f64>, digits: usize| amount.map_or("-".into(), |amount| format!("{amount:.digits$}"));
        let tiles = [
            ("Wrong trusted", count(self.verdicts.wrong.get(State::Trusted))),
            ("Wrong untrusted", count(self.verdicts.wrong.get(State::Untrusted))),
            ("False alarms", count(self.false_alarms)),
            ("Found in two intervals", self.detection.share_in_time()),
            ("Median time to detection", time(self.detection.median)),
            ("Datagrams per attestation", rounded(self.traffic.datagrams_per_attestation, 2)),
            ("Bytes per attestation", rounded(self.traffic.bytes_per_attestation, 0)),
        ];
        tiles.iter().map(|(name, value)| format!("<div><dt>{name}</dt><dd>{value}</dd></div>")).collect()
    }

    /// Marks when events begin, leaving out labels that would run into the one before.
    fn mark_events(&self, chart: &mut Chart) {
        let mut free_from = 0.0;
        for together in self.events.chunk_by(|one, next| one.at == next.at) {
            let label = if let [event] = together { event.action.into() } else { format!("{} events", together.len()) };
            let (at, half_width) = (together[0].at, self.duration * label.len() as f64 / 220.0);
            let fits = free_from == 0.0 || at - half_width >= free_from;
            free_from = if fits { at + half_width } else { free_from };
            chart.mark(at, if fits { &label } else { "" });
        }
    }

    fn state_chart(&self) -> String {
        let mut chart = Chart::new(self.duration, self.devices.into());
        // Each area is drawn over the one before, so that the states of few devices lie along the axis.
        let layers = [State::Trusted, State::Pending, State::Unreachable, State::Warning, State::Untrusted];
        for (index, state) in layers.iter().enumerate() {
            let stack = &layers[index..];
            let height = |step: &Step| (step.until, stack.iter().map(|state| f64::from(step.states.get(*state))).sum());
            let start = (0.0, if stack.contains(&State::Pending) { self.devices.into() } else { 0.0 });
            chart.area(state.name(), &[start].into_iter().chain(self.steps.iter().map(height)).collect::<Vec<_>>());
        }
        self.mark_events(&mut chart);
        figure(&chart, "Devices in each state", "", &STATES.map(State::name))
    }

    fn detection_chart(&self) -> String {
        let (faults, Some(worst)) = (&self.detection, self.detection.worst) else { return String::new() };
        let (end, tested) = (worst.max(2.0 * self.interval) * 1.05, f64::from(faults.found + faults.missed));
        let share_by = |at: f64| 100.0 * faults.times.partition_point(|time| seconds(*time) <= at) as f64 / tested;
        let curve: Vec<Point> =
            (0..=400).map(|part| end * f64::from(part) / 400.0).map(|at| (at, share_by(at))).collect();
        let mut chart = Chart::new(end, 100.0);
        chart.line("found", &curve);
        chart.mark(self.interval, "one interval");
        chart.mark(2.0 * self.interval, "two");
        figure(&chart, "Share of faults, by minutes and seconds since each struck", "%", &["found"])
    }

    fn traffic_chart(&self) -> String {
        let length = self.duration / self.steps.len() as f64;
        let rates = |amount: fn(&Traffic) -> u64| -> Vec<Point> {
            self.steps.iter().map(|step| (step.until - length / 2.0, amount(&step.traffic) as f64 / length)).collect()
        };
        let (sent, resent) = (rates(|traffic| traffic.datagrams), rates(|traffic| traffic.retransmissions));
        let mut chart = Chart::new(self.duration, sent.iter().map(|(_, rate)| rate * 1.05).fold(0.0, f64::max));
        chart.line("sent", &sent);
        chart.line("resent", &resent);
        self.mark_events(&mut chart);
        figure(&chart, "Datagrams a second", "", &["sent", "resent"])
    }
}
