//! A command that takes bytes and gives bytes, by pipes or by files.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use avow_host::command::Command;
use avow_host::files;

const INPUT: &str = "{in}";
const OUTPUT: &str = "{out}";

/// The input is on its standard input and in the file `{in}`. The output is in the file `{out}` if it names one.
pub(in crate::device) fn run(command: &Command, dir: &Path, input: &[u8], timeout: Duration) -> Result<Vec<u8>> {
    let names = |placeholder: &str| command.words().iter().any(|word| word.contains(placeholder));
    if !names(INPUT) && !names(OUTPUT) {
        return command.run(dir, input, &[], timeout);
    }
    let scratch = tempfile::tempdir().context("cannot make a temporary folder")?;
    let (input_path, output_path) = (scratch.path().join("in"), scratch.path().join("out"));
    std::fs::write(&input_path, input).context("cannot write a temporary file")?;
    let filled = command.filled(INPUT, &input_path.to_string_lossy()).filled(OUTPUT, &output_path.to_string_lossy());
    let printed = filled.run(dir, input, &[], timeout)?;
    if !names(OUTPUT) {
        return Ok(printed);
    }
    let written = files::read(&output_path, files::MAX_SMALL_FILE).ok();
    written.with_context(|| format!("the command {} wrote nothing to {OUTPUT}", command.program()))
}
