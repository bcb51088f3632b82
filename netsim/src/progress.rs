//! Shows how far a long task has got: as a bar on a terminal, and elsewhere as a line now and then.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use avow_host::process;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

const BAR_AFTER: Duration = Duration::from_secs(1);
const LINE_EVERY: Duration = Duration::from_secs(10);

pub(crate) struct Progress {
    task: &'static str,
    total: u64,
    shown_at: Instant,
    is_terminal: bool,
    bar: Option<ProgressBar>,
}

impl Progress {
    pub(crate) fn new(task: &'static str, total: u64) -> Self {
        let is_terminal = std::io::stderr().is_terminal();
        Self { task, total: total.max(1), shown_at: Instant::now(), is_terminal, bar: None }
    }

    pub(crate) fn set(&mut self, done: u64) {
        match &self.bar {
            Some(bar) => bar.set_position(done),
            None if self.is_terminal && self.shown_at.elapsed() >= BAR_AFTER => {
                let style = ProgressStyle::with_template("{msg} {wide_bar} {percent}%, {eta} left");
                let bar = ProgressBar::new(self.total).with_style(style.unwrap_or(ProgressStyle::default_bar()));
                self.bar = Some(bar.with_message(self.task).with_position(done).with_finish(ProgressFinish::AndClear));
            }
            None if self.shown_at.elapsed() >= LINE_EVERY => {
                self.shown_at = Instant::now();
                process::remark(&format!("{}: {}%", self.task, u128::from(done) * 100 / u128::from(self.total)));
            }
            None => {}
        }
    }
}
