//! `backup`, `restore` and `copy-store`.

use std::path::Path;

use anyhow::{Context as _, Result, ensure};
use avow_host::{output, process};
use serde_json::json;

use super::show::{self, count};
use super::storage_key::storage_key_advice;
use super::{GlobalOptions, remark_all};
use crate::fleet::{Gateway, Mode};

pub(super) fn backup(options: &GlobalOptions, file: &Path) -> Result<()> {
    ensure!(file != Path::new("-"), "a backup goes to a file; name one");
    let mut gateway = options.require()?;
    gateway.backup(file)?;
    remark_all(storage_key_advice(&mut gateway)?);
    let storage_key = gateway.needed_storage_key()?.map(|source| source.to_string());
    let sentence = format!("Wrote {}. It holds secret keys.", file.display());
    output::report(options.json, &json!({"file": file.to_string_lossy(), "storage_key": storage_key}), &sentence)
}

pub(super) fn restore(options: &GlobalOptions, file: &Path, mode: Mode) -> Result<()> {
    // A damaged verifier.toml must not stand in the way.
    ensure!(
        !options.is_shared().unwrap_or(false),
        "a backup is restored into a folder; pass --dir with an empty one and no --database, and then use `copy-store`"
    );
    ensure!(file != Path::new("-"), "a backup comes from a file; name one");
    let restored = Gateway::restore(&options.dir()?, file, options.actor()?, mode)?;
    let made = restored.backed_up_at.map_or("the backup".into(), |time| format!("the backup of {time}"));
    let (verb, tense) = if mode == Mode::DryRun { ("Would restore", "would be") } else { ("Restored", "is") };
    process::remark(&format!("Warning: every revocation and other change since {made} {tense} lost."));
    match restored.lost.as_deref() {
        None => process::remark("There is no readable store here to tell which; repeat them from your own records."),
        Some([]) => process::remark("The store that it replaces has revoked and removed nothing since."),
        Some(lost) => process::remark(&format!(
            "After restoring, repeat these before you start the verifier:\n  {}",
            lost.join("\n  ")
        )),
    }
    if mode == Mode::Commit
        && let Ok(Err(error)) = options.require().map(|mut gateway| gateway.data_key())
    {
        process::remark(&format!("No secret or certificate is given out yet: {error:#}."));
    }
    let mut sentence = format!("{verb} {made}. No device has a pass until its next round.");
    if let Some(folder) = &restored.replaced {
        sentence += &format!(" The former store, with its audit log, is in {}.", folder.display());
    }
    output::report(options.json, &show::merged(&restored, json!({"dry_run": mode == Mode::DryRun})), &sentence)
}

pub(super) fn copy(options: &GlobalOptions) -> Result<()> {
    let url = options.database()?.context("name the database to copy into, with --database postgres://…")?;
    let mut copy = Gateway::copy_into(&options.dir()?, &url, &options.actor()?)?;
    let (devices, releases) = (copy.fleet_summary()?.counts.total(), copy.read(|view| view.releases())?.len());
    if let Some(source) = copy.needed_storage_key()? {
        process::remark(&format!("Each verifier needs the same storage key, which here is {source}."));
    }
    let sentence = format!(
        "Copied {} and {} into {url}, with their history, the policy, the access tokens and the keys. \
         From now on, give each command and verifier that database, as with `database` in verifier.toml.",
        count(devices as usize, "device"),
        count(releases, "release")
    );
    output::report(
        options.json,
        &json!({"database": url.to_string(), "devices": devices, "releases": releases}),
        &sentence,
    )
}

pub(super) fn undo_copy(options: &GlobalOptions) -> Result<()> {
    let was_copied = Gateway::undo_copy(&options.dir()?)?;
    let sentence = if was_copied {
        "The folder's store is in service again. It knows nothing that has been changed in the database."
    } else {
        "The folder's store has not been copied."
    };
    output::report(options.json, &json!({"undone": was_copied}), sentence)
}
