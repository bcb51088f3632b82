use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use avow_host::command::Command;

use super::{Alert, Sink};
use crate::model::Event;

/// An outside command, which gets each event as one line of JSON on its standard input.
pub(super) struct Hook {
    command: Command,
    dir: PathBuf,
    timeout: Duration,
}

impl Hook {
    pub(super) fn new(command: &Command, alert: &Alert, dir: &Path) -> Result<Self> {
        ensure!(alert.ca_file.is_none(), "a command takes no ca_file");
        let program = command.program();
        let mut places = std::env::var_os("PATH").map_or(Vec::new(), |path| std::env::split_paths(&path).collect());
        places = if program.contains('/') { vec![dir.into()] } else { places };
        ensure!(
            places.iter().any(|place| place.join(program).is_file()),
            "there is no program {program:?}; give its path, and each argument as an entry of its own"
        );
        Ok(Self { command: command.clone(), dir: dir.into(), timeout: alert.timeout() })
    }
}

impl Sink for Hook {
    fn label(&self) -> String {
        self.command.program().into()
    }

    fn deliver(&mut self, events: &[Event]) -> Result<()> {
        for event in events {
            let line = serde_json::to_string(event)? + "\n";
            self.command.run_without_output(&self.dir, line.as_bytes(), self.timeout)?;
        }
        Ok(())
    }
}
