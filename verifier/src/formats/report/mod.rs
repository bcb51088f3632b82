//! Reports and the audit log, for spreadsheets and for people.

mod html;

use anyhow::Result;

pub(crate) use self::html::page;
use super::formula::guarded;
use crate::model::{AuditEntry, DevicePeriod, Incident, PeriodReport, Seconds, State};

fn table(header: &[&str], rows: impl Iterator<Item = Vec<String>>) -> Result<Vec<u8>> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(header)?;
    for row in rows {
        writer.write_record(row.iter().map(|cell| guarded(cell)))?;
    }
    Ok(writer.into_inner()?)
}

fn cell(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

fn releases(device: &DevicePeriod) -> String {
    device.releases.iter().map(|release| &*release.0).collect::<Vec<_>>().join(", ")
}

fn causes(incident: &Incident) -> String {
    incident.causes.0.replace('\n', ", ")
}

fn count_incidents(device: &DevicePeriod, state: State) -> usize {
    device.incidents.iter().filter(|incident| incident.state == state).count()
}

/// One row for each device.
pub(crate) fn devices_csv(report: &PeriodReport) -> Result<Vec<u8>> {
    let times = Seconds::NAMES.map(|name| format!("{name}_seconds"));
    let mut header = vec!["device", "instance_id", "model", "labels", "removed"];
    header.extend(times.iter().map(String::as_str));
    header.extend(["releases", "untrusted_incidents", "unreachable_incidents"]);
    let row = |device: &DevicePeriod| {
        let (model, removed) = (cell(device.model.as_ref()), cell(device.removed.then_some("yes")));
        let mut row =
            vec![device.name.clone(), device.instance_id.to_string(), model, device.labels.to_string(), removed];
        // Rounding up keeps a short failure from reading as none.
        row.extend(device.seconds.values().map(|seconds| seconds.ceil().to_string()));
        row.push(releases(device));
        row.extend([State::Untrusted, State::Unreachable].map(|state| count_incidents(device, state).to_string()));
        row
    };
    table(&header, report.devices.iter().map(row))
}

/// One row for each incident.
pub(crate) fn incidents_csv(report: &PeriodReport) -> Result<Vec<u8>> {
    let rows = report.devices.iter().flat_map(|device| {
        device.incidents.iter().map(|incident| {
            let Incident { state, from, until, .. } = incident;
            vec![device.name.clone(), state.to_string(), from.to_string(), cell(*until), causes(incident)]
        })
    });
    table(&["device", "state", "from", "until", "causes"], rows)
}

/// `before` and `after` are JSON.
pub(crate) fn audit_csv(entries: &[AuditEntry]) -> Result<Vec<u8>> {
    let json = |value: &serde_json::Value| cell((!value.is_null()).then_some(value));
    let row = |entry: &AuditEntry| {
        vec![
            entry.id.to_string(),
            entry.time.to_string(),
            entry.actor.clone(),
            cell(entry.run_as.as_ref()),
            entry.action.to_string(),
            entry.subject.clone(),
            cell(entry.model.as_ref()),
            json(&entry.before),
            json(&entry.after),
            cell(entry.became.as_ref().map(|counts| counts.phrase("became"))),
            cell(entry.note.as_ref()),
            entry.devices.join(", "),
        ]
    };
    let header =
        ["id", "time", "actor", "run_as", "action", "subject", "model", "before", "after", "effect", "note", "devices"];
    table(&header, entries.iter().map(row))
}
