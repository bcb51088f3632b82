//! `device diff`

use anyhow::{Result, ensure};
use avow_host::output::{self, printable};
use avow_host::process;

use super::GlobalOptions;
use crate::fleet::Gateway;
use crate::model::{DiffReport, Difference};

/// Returns the exit code.
pub(super) fn run(options: &GlobalOptions, device: &str) -> Result<u8> {
    let mut gateway = options.open()?;
    let has_address = gateway.device_report(device)?.device.address.is_some();
    let has_answered = has_address && challenge(&mut gateway, device)?;
    let report = gateway.device_report(device)?;
    ensure!(report.software.is_some(), "{device} has signed no list of software; `device show` says where it stands");
    let mut diff = gateway.diff_report(&report)?;
    if has_answered {
        match gateway.pull_difference(&report) {
            Ok(listed) => diff = listed,
            Err(error) => process::remark(&format!("Cannot get its listing: {error:#}.")),
        }
    }
    if options.json {
        output::json(&diff)?
    } else {
        output::write(text(&diff).as_bytes())?
    }
    Ok(u8::from(!diff.difference.components.is_empty()))
}

/// A device that is off keeps its state, since only its files were asked for.
fn challenge(gateway: &mut Gateway, device: &str) -> Result<bool> {
    let submission = process::block_on(gateway.ask(device))?;
    if let Err(cause) = submission.answer() {
        process::remark(&format!("This is from its last evidence: {cause}."));
        return Ok(false);
    }
    gateway.record(submission).map(|_| true)
}

fn text(DiffReport { device, difference, earlier }: &DiffReport) -> String {
    let mut text = match &difference.release {
        Some(release) if difference.components.is_empty() => {
            format!("{device} does not differ from release {release}.\n")
        }
        Some(release) => format!("{device} differs from release {release}:\n{}", components(difference)),
        None => format!("The model of {device} has no release to compare it with.\n"),
    };
    if let Some(earlier @ Difference { release: Some(release), listed_at: Some(time), .. }) = earlier {
        text += &format!("\nEarlier, at {time}, it differed from release {release}:\n{}", components(earlier));
    }
    text
}

fn components(difference: &Difference) -> String {
    let mut text = String::new();
    for component in &difference.components {
        text += &format!("{}\n", printable(&component.kind));
        for file in &component.files {
            let detail = file.detail.as_ref().map(|detail| format!("  ({})", printable(detail))).unwrap_or_default();
            text += &format!("  {:7}  {}{detail}\n", file.change.name(), printable(&file.path));
        }
        text.extend(component.problem.as_ref().map(|problem| format!("  note: {problem}\n")));
    }
    text
}
