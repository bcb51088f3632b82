//! `device import` and `device export`.

use std::path::Path;

use anyhow::{Context as _, Result, ensure};
use avow_host::text::CodePage;
use avow_host::{files, output, process};
use avow_proto::cose::Verifier;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::json;

use super::show::count;
use super::{GlobalOptions, authority};
use crate::clock::Clock;
use crate::fleet::any_caller_warning;
use crate::formats::device_list::List;
use crate::formats::{device_list, x509};
use crate::model::{Enrolment, Labels};

pub(super) fn import(
    options: &GlobalOptions,
    file: &Path,
    code_page: Option<CodePage>,
    issuer: Option<&str>,
    labels: &Labels,
) -> Result<()> {
    if file.is_dir() {
        return authority::import(options, &authority::certificates_in_folder(file)?, issuer, labels);
    }
    let named = || file.display().to_string();
    let content = files::read(file, device_list::MAX_SIZE)?;
    if x509::has_certificates(&content) {
        return authority::import(options, &authority::certificates_in(file, &content)?, issuer, labels);
    }
    ensure!(
        issuer.is_none() && labels.is_empty(),
        "--authority and --label are for certificates; a list has a column for labels"
    );
    let content = match code_page {
        Some(page) => page.to_utf8(content),
        None => content,
    };
    let style = ProgressStyle::with_template("{msg} {wide_bar} {human_pos}/{human_len}")?;
    let bar = ProgressBar::no_length().with_style(style).with_message("reading").with_finish(ProgressFinish::AndClear);
    bar.set_length(content.iter().filter(|byte| **byte == b'\n').count() as u64);
    let List { rows, problems, ignored_columns, unfinished_line } =
        device_list::read(&content, files::folder_of(file), Clock::system().now(), || bar.inc(1))
            .with_context(named)?;
    if !ignored_columns.is_empty() {
        bar.suspend(|| process::remark(&format!("These columns are ignored: {}.", ignored_columns.join(", "))));
    }
    if let Some(line) = unfinished_line {
        let warning =
            format!("Line {line} has an empty last cell and no line end; check that the file was not cut off.");
        bar.suspend(|| process::remark(&warning));
    }
    bar.reset();
    bar.set_length(rows.len() as u64);
    bar.set_message("enrolling");
    let mut gateway = bar.suspend(|| options.create())?;
    let (added, labelled) = gateway.import_list(&rows, problems, || bar.inc(1)).with_context(named)?;
    drop(bar);
    if added > 0 {
        let devices = rows.iter().filter_map(|row| row.enrolment().ok());
        let any_caller = any_caller_warning(devices, &gateway.policy_in_force()?);
        super::remark_all(gateway.shared_key_warning()?.into_iter().chain(any_caller));
    }
    let unchanged = rows.len() - added - labelled;
    let mut counts = json!({"added": added, "unchanged": unchanged});
    let mut sentence = format!("Enrolled {}; {} there already.", count(added, "device"), unchanged + labelled);
    if labelled > 0 {
        counts["labelled"] = labelled.into();
        sentence += &format!(" Set the labels of {labelled} of those.");
    }
    output::report(options.json, &counts, &sentence)
}

pub(super) fn export(options: &GlobalOptions, file: &Path, with_secrets: bool, labels: &Labels) -> Result<()> {
    ensure!(!options.json, "this writes CSV; for JSON, use `device list --json`");
    let mut devices = options.open()?.read(|view| view.devices())?;
    devices.retain(|device| labels.are_in(device.labels.as_str()));
    let devices: Vec<_> = devices.into_iter().map(Enrolment::without_certificate).collect();
    let mode = if with_secrets { files::PRIVATE } else { files::SHARED };
    files::write_output_as(file, &device_list::write(&devices, with_secrets)?, mode)?;
    let macs = devices.iter().filter(|device| device.key.algorithm().is_mac()).count();
    let psks = devices.iter().filter(|device| device.psk.is_some()).count();
    for (withheld, kind) in [(macs, "HMAC key"), (psks, "pre-shared key")] {
        if withheld > 0 && !with_secrets {
            process::remark(&format!("{} left out; pass --secrets to include them.", count(withheld, kind)));
        }
    }
    Ok(())
}
