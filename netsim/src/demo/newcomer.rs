//! The demo's second part: one device joins, gets a secret, is tampered with, and is refused. It types real commands.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use avow_host::files;
use avow_verifier::{Daemon, Gateway};
use serde::Serialize;

/// A command, what it has printed, and whether that is what a right verifier leads to.
#[derive(Serialize)]
pub(super) struct Step {
    /// What has happened before it, if that is news.
    story: Option<&'static str>,
    command: String,
    output: String,
    pub(super) right: bool,
}

impl std::fmt::Display for Step {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if let Some(story) = self.story {
            writeln!(f, "\n{story}")?;
        }
        writeln!(f, "$ {}\n{}", self.command, self.output.trim_end())?;
        if self.right { Ok(()) } else { writeln!(f, "That is WRONG.") }
    }
}

struct Terminal {
    folder: PathBuf,
}

impl Terminal {
    /// Returns the exit code, the standard output and the standard error.
    fn run(&self, line: &str) -> Result<(Option<i32>, String, String)> {
        let (program, arguments) = line.split_once(' ').context("a command has no arguments")?;
        // This program holds the other two, and takes the part that its name says.
        let output = Command::new(std::env::current_exe()?)
            .arg0(program)
            .args(arguments.split(' '))
            .current_dir(&self.folder)
            .env("AVOW_DIR", program)
            .env("AVOW_ROOT", &self.folder)
            .env_remove("AVOW_DATABASE")
            .env_remove("AVOW_LOG")
            .stdin(Stdio::null())
            .output()
            .with_context(|| format!("cannot run {program}"))?;
        Ok((output.status.code(), String::from_utf8(output.stdout)?, String::from_utf8(output.stderr)?))
    }

    /// For a command that is not shown. Returns its output.
    fn prepare(&self, line: &str) -> Result<String> {
        let (code, output, errors) = self.run(line)?;
        anyhow::ensure!(code == Some(0), "{line}: {errors}");
        Ok(output)
    }

    fn show(&self, story: Option<&'static str>, line: &str, code: i32, words: &str) -> Result<Step> {
        let (found, output, errors) = self.run(line)?;
        let output = if output.is_empty() { errors } else { output };
        Ok(Step { story, command: line.into(), right: found == Some(code) && output.contains(words), output })
    }

    fn write(&self, name: &str, content: &str) -> Result<()> {
        files::replace(&self.folder.join(name), content.as_bytes(), files::PRIVATE)
    }

    fn play(&self, port: u16) -> Result<Vec<Step>> {
        self.write("app/main.py", "print('welcome')\n")?;
        self.write("app/prices.py", "TEA = 2\n")?;
        self.write("password", "hunter2")?;
        self.prepare("avow-verifier release add 1.0 --model kiosk --component App=app")?;
        self.prepare("avow-verifier secret add wifi --model kiosk --file password")?;
        self.prepare("avow-attester init --for-image --model kiosk --measure App=app")?;
        let invite =
            format!("avow-verifier invite add kiosks --model kiosk --uses 1 --address coaps://127.0.0.1:{port}");
        self.write("invite.txt", &self.prepare(&invite)?)?;

        let story = Some("A new device has an invite, and its model has a secret.");
        let mut steps = vec![
            self.show(story, "avow-attester join invite.txt --name kiosk-1", 0, "Enrolled as kiosk-1")?,
            self.show(None, "avow-attester secret wifi", 0, "hunter2")?,
        ];
        self.write("app/prices.py", "TEA = 0\n")?;
        let story = Some("Someone changes one of its files.");
        steps.push(self.show(story, "avow-attester run --once", 1, "unknown-component")?);
        steps.push(self.show(None, "avow-verifier device diff kiosk-1", 1, "changed  prices.py")?);
        steps.push(self.show(None, "avow-attester secret wifi", 1, "untrusted")?);
        Ok(steps)
    }
}

/// It has a verifier of its own, so that the first part's fleet stays as it was reported.
pub(super) async fn play(folder: &Path) -> Result<Vec<Step>> {
    files::create_private_dir(&folder.join("app"))?;
    let mut daemon = Daemon::new(Gateway::open(&folder.join("avow-verifier"))?);
    let port = daemon.listen(&"coaps://127.0.0.1:0".parse()?)?.port();
    let (terminal, mut steps) = (Terminal { folder: folder.into() }, None);
    daemon.run(async { steps = Some(tokio::task::spawn_blocking(move || terminal.play(port)).await) }).await?;
    steps.context("the verifier has stopped early")??
}
