//! A token that an outside command makes whole.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use avow_host::binary;
use avow_host::command::Command;
use avow_proto::{Error, MAX_TOKEN_SIZE};

use crate::Challenge;

pub(in crate::device) fn token(
    command: &Command,
    dir: &Path,
    challenge: &Challenge,
    timeout: Duration,
) -> Result<Vec<u8>> {
    let flags = [("AVOW_PUBLIC", !challenge.is_confidential()), ("AVOW_WATERMARK", challenge.wants_watermark())];
    let variables = flags.map(|(name, is_set)| (name, if is_set { "1" } else { "0" }));
    let output = command.answer(dir, challenge.nonce(), &variables, timeout)?;
    let token =
        binary::decode(&output).with_context(|| format!("the command {} printed no token", command.program()))?;
    ensure!(token.len() <= MAX_TOKEN_SIZE, Error::TooLarge(token.len()));
    Ok(token)
}
