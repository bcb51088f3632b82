//! `backup` and `copy-store`.

use std::path::Path;

use anyhow::{Context as _, Result, ensure};
use avow_host::output;
use serde_json::json;

use super::Context;
use super::show::count;
use crate::Gateway;

pub(super) fn backup(context: &Context, file: &Path) -> Result<()> {
    ensure!(file != Path::new("-"), "a backup goes to a file; name one");
    context.require()?.backup(file)?;
    let sentence = format!("Wrote {}. It holds secret keys.", file.display());
    output::report(context.json, &json!({"file": file.to_string_lossy()}), &sentence)
}

pub(super) fn copy(context: &Context) -> Result<()> {
    let url = context.database()?.context("name the database to copy into, with --database postgres://…")?;
    let mut copy = Gateway::copy_into(&context.dir()?, &url)?;
    let (devices, releases) = (copy.census()?.counts.total(), copy.store.read(|view| view.releases())?.len());
    let sentence = format!(
        "Copied {} and {} into {url}, with their history, the policy, the access tokens and the keys. \
         From now on, give each command and verifier that database, as with `database` in verifier.toml.",
        count(devices as usize, "device"),
        count(releases, "release")
    );
    output::report(
        context.json,
        &json!({"database": url.to_string(), "devices": devices, "releases": releases}),
        &sentence,
    )
}

pub(super) fn undo_copy(context: &Context) -> Result<()> {
    let was_copied = Gateway::undo_copy(&context.dir()?)?;
    let sentence = match was_copied {
        true => "The folder's store is in service again. It knows nothing that has been changed in the database.",
        false => "The folder's store has not been copied.",
    };
    output::report(context.json, &json!({"undone": was_copied}), sentence)
}
