//! Outside commands: no shell, a time limit, and bounded output.

use std::io::{Read, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process_group};
use serde::{Deserialize, Serialize};

const MAX_OUTPUT: u64 = 1 << 20;
const TOO_SLOW: &str = "it took too long for its timeout";

/// A program and its arguments.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Vec<String>")]
pub struct Command(Vec<String>);

impl TryFrom<Vec<String>> for Command {
    type Error = &'static str;

    fn try_from(words: Vec<String>) -> Result<Self, Self::Error> {
        if words.first().is_some_and(|program| !program.is_empty()) {
            Ok(Self(words))
        } else {
            Err("a command is a list: the program, then its arguments")
        }
    }
}

impl Command {
    /// The program's name.
    pub fn program(&self) -> &str {
        &self.0[0]
    }

    /// The program and its arguments.
    pub fn words(&self) -> &[String] {
        &self.0
    }

    /// The same command, with `value` for each `placeholder` in its arguments.
    #[must_use]
    pub fn filled(&self, placeholder: &str, value: &str) -> Self {
        let arguments = self.0[1..].iter().map(|argument| argument.replace(placeholder, value));
        Self(self.0[..1].iter().cloned().chain(arguments).collect())
    }

    /// Runs it in `dir` with `input` on its standard input, and returns its standard output.
    pub fn run(&self, dir: &Path, input: &[u8], variables: &[(&str, &str)], timeout: Duration) -> Result<Vec<u8>> {
        self.run_into(Stdio::piped(), dir, input, variables, timeout)
    }

    /// Runs it for its exit code alone, so a process that it leaves in the background is not waited for.
    pub fn run_without_output(&self, dir: &Path, input: &[u8], timeout: Duration) -> Result<()> {
        self.run_into(Stdio::null(), dir, input, &[], timeout).map(drop)
    }

    fn run_into(
        &self,
        stdout: Stdio,
        dir: &Path,
        input: &[u8],
        variables: &[(&str, &str)],
        timeout: Duration,
    ) -> Result<Vec<u8>> {
        let mut child = std::process::Command::new(self.program())
            .args(&self.0[1..])
            // The database holds every key.
            .env_remove("AVOW_DATABASE")
            .env_remove("PGPASSWORD")
            .envs(variables.iter().copied())
            .current_dir(dir)
            .stdin(Stdio::piped())
            .stdout(stdout)
            .process_group(0)
            .spawn()
            .with_context(|| format!("cannot start {}", self.program()))?;
        let outcome = converse(&mut child, input, Instant::now() + timeout);
        if matches!(child.try_wait(), Ok(None)) {
            let _already_ended = kill_process_group(Pid::from_child(&child), Signal::KILL);
            child.wait()?;
        }
        outcome.with_context(|| format!("the command {}", self.program()))
    }

    /// Gives it a nonce, raw on its standard input and in hex in `AVOW_NONCE`.
    pub fn answer(&self, dir: &Path, nonce: &[u8], variables: &[(&str, &str)], timeout: Duration) -> Result<Vec<u8>> {
        let in_hex = hex::encode(nonce);
        let output = self.run(dir, nonce, &[variables, &[("AVOW_NONCE", &in_hex)]].concat(), timeout)?;
        ensure!(!output.is_empty(), "the command {} printed nothing", self.program());
        Ok(output)
    }

    /// The watermark that it makes of `nonce`, which it prints in hex or raw.
    pub fn watermark(&self, dir: &Path, nonce: &[u8]) -> Result<Vec<u8>> {
        let output = self.answer(dir, nonce, &[], Duration::from_secs(3))?;
        Ok(hex::decode(output.trim_ascii()).ok().filter(|code| !code.is_empty()).unwrap_or(output))
    }
}

fn converse(child: &mut Child, input: &[u8], deadline: Instant) -> Result<Vec<u8>> {
    let (mut stdin, stdout) = (child.stdin.take().context("it has no pipe")?, child.stdout.take());
    let (input, (sender, receiver)) = (input.to_vec(), mpsc::channel());
    std::thread::Builder::new().spawn(move || {
        let _need_not_read = stdin.write_all(&input);
        drop(stdin);
        let mut output = Vec::new();
        let read = stdout.map(|stdout| stdout.take(MAX_OUTPUT + 1).read_to_end(&mut output)).transpose();
        sender.send(read.map(|_| output))
    })?;
    let output = receiver.recv_timeout(deadline.saturating_duration_since(Instant::now())).ok().context(TOO_SLOW)??;
    ensure!(output.len() as u64 <= MAX_OUTPUT, "it printed more than 1 MiB");
    while Instant::now() < deadline {
        match child.try_wait()? {
            Some(status) if status.success() => return Ok(output),
            Some(status) => bail!("it ended with {status}"),
            None => std::thread::sleep(Duration::from_millis(1)),
        }
    }
    bail!(TOO_SLOW)
}
