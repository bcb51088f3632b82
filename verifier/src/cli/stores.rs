//! `backup` and `copy-store`.

use std::path::Path;

use anyhow::{Context as _, Result, ensure};
use avow_host::output;
use serde_json::json;

use super::GlobalOptions;
use super::show::count;
use crate::fleet::Gateway;

pub(super) fn backup(options: &GlobalOptions, file: &Path) -> Result<()> {
    ensure!(file != Path::new("-"), "a backup goes to a file; name one");
    options.require()?.backup(file)?;
    let sentence = format!("Wrote {}. It holds secret keys.", file.display());
    output::report(options.json, &json!({"file": file.to_string_lossy()}), &sentence)
}

pub(super) fn copy(options: &GlobalOptions) -> Result<()> {
    let url = options.database()?.context("name the database to copy into, with --database postgres://…")?;
    let mut copy = Gateway::copy_into(&options.dir()?, &url)?;
    let (devices, releases) = (copy.fleet_summary()?.counts.total(), copy.read(|view| view.releases())?.len());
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
