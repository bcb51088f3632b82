//! A report as one page, which needs no other file and runs no script.

use avow_host::output::printable;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::{causes, count_incidents, releases};
use crate::model::{DevicePeriod, Incident, PeriodReport, State};

/// A browser could not show many more rows. The page says so if it leaves any out.
const MOST_ROWS: usize = 10_000;
const TIMES: [&str; 7] = ["Trusted", "Warning", "Untrusted", "Unreachable", "Pending", "No record", "No verifier ran"];

/// The two largest units, such as `3d 4h`.
fn duration(seconds: f64) -> String {
    match seconds.ceil() as u64 {
        0 => "–".into(),
        all @ ..60 => format!("{all}s"),
        all @ ..3600 => format!("{}m {}s", all / 60, all % 60),
        all @ ..86_400 => format!("{}h {}m", all / 3600, all % 3600 / 60),
        all => format!("{}d {}h", all / 86_400, all % 86_400 / 3600),
    }
}

fn table(header: &[&str], rows: Markup) -> Markup {
    html! { div .table { table { thead { tr { @for name in header { th scope="col" { (name) } } } } tbody { (rows) } } } }
}

fn cut_note(count: usize, what: &str) -> Markup {
    html! { @if count > MOST_ROWS {
        p .gap { "Of " (count) " " (what) ", only the " (MOST_ROWS) " worst are listed here. The CSV has them all." }
    } }
}

fn totals(devices: &[DevicePeriod]) -> Markup {
    let mut sums = [0.0; 7];
    for device in devices {
        for (sum, seconds) in sums.iter_mut().zip(device.seconds.values()) {
            *sum += seconds;
        }
    }
    let whole: f64 = sums[..6].iter().sum();
    let share = |sum: f64| match sum * 100.0 / whole {
        _ if sum == 0.0 => "–".into(),
        ..0.01 => "<0.01%".into(),
        99.99.. if sum < whole => ">99.99%".into(),
        percent => format!("{percent:.2}%"),
    };
    table(&TIMES, html! { tr { @for sum in sums { td { (share(sum)) } } } })
}

fn device_rows(devices: &[DevicePeriod]) -> Markup {
    let mut listed: Vec<_> = devices.iter().collect();
    listed.sort_by(|one, other| {
        let trouble =
            |device: &DevicePeriod| (device.seconds.untrusted, device.seconds.unreachable + device.seconds.warning);
        trouble(other).partial_cmp(&trouble(one)).unwrap_or(std::cmp::Ordering::Equal)
    });
    html! { @for device in listed.into_iter().take(MOST_ROWS) { tr {
        td { (device.name) @if device.removed { " (removed)" } }
        td { (device.model.as_deref().unwrap_or_default()) }
        td { (device.labels.as_str().replace(',', ", ")) }
        @for seconds in device.seconds.values() { td { (duration(seconds)) } }
        td { (releases(device)) }
        td { (device.incidents.len()) }
    } } }
}

fn incident_rows(devices: &[DevicePeriod]) -> Markup {
    let mut listed: Vec<(&str, &Incident)> =
        devices.iter().flat_map(|device| device.incidents.iter().map(|incident| (&*device.name, incident))).collect();
    listed.sort_by_key(|(_, incident)| (incident.state.urgency(), incident.from));
    html! { @for (name, incident) in listed.into_iter().take(MOST_ROWS) { tr {
        td { (name) }
        td { @if incident.state == State::Untrusted { b { (incident.state) } } @else { (incident.state) } }
        td { (incident.from) }
        td { @if let Some(until) = incident.until { (until) } @else { "the end of the period" } }
        td { (printable(&causes(incident))) }
    } } }
}

pub(crate) fn page(report: &PeriodReport) -> String {
    let PeriodReport { since, until, labels, model, gaps, devices } = report;
    let [untrusted, unreachable] = [State::Untrusted, State::Unreachable]
        .map(|state| devices.iter().map(|device| count_incidents(device, state)).sum::<usize>());
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="content-security-policy" content="default-src 'none'; style-src 'unsafe-inline'";
                title { "Attestation report, " (since) " to " (until) }
                style { (PreEscaped(include_str!("page.css"))) }
            }
            body {
                h1 { "Attestation report" }
                p {
                    "From " (since) " to " (until) ", for " (devices.len()) @if devices.len() == 1 { " device" } @else { " devices" }
                    @if let Some(model) = model { " of model " (model) }
                    @if !labels.is_empty() { " with " (labels) }
                    ". Times are in UTC."
                }
                h2 { "Gaps in the record" }
                @if gaps.is_empty() { p { "None. A verifier ran throughout." } }
                @for gap in gaps { p .gap { (gap) } }
                h2 { "Share of all devices' time" }
                (totals(devices))
                h2 { "Devices, the worst first" }
                (cut_note(devices.len(), "devices"))
                (table(&[&["Device", "Model", "Labels"], &TIMES[..], &["Releases", "Incidents"]].concat(), device_rows(devices)))
                h2 { "Incidents" }
                p {
                    "An incident is an unbroken time as untrusted or as unreachable. There were " (untrusted) " of the first kind, and "
                    (unreachable) " of the second."
                }
                (cut_note(untrusted + unreachable, "incidents"))
                @if untrusted + unreachable > 0 { (table(&["Device", "State", "From", "Until", "Causes"], incident_rows(devices))) }
            }
        }
    };
    page.into_string()
}
