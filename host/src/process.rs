//! What every Avow program does at its start and end.

use std::io::{IsTerminal, Write};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::signal::unix::{SignalKind, signal};

/// Runs a program with logs on standard error at the level in `AVOW_LOG`. An error is printed and gives exit code 2.
pub fn run(program: impl FnOnce() -> Result<u8>) -> ExitCode {
    run_at(tracing::Level::INFO, program)
}

/// Like [`run`], with another level unless `AVOW_LOG` names one.
pub fn run_at(level: tracing::Level, program: impl FnOnce() -> Result<u8>) -> ExitCode {
    let level = std::env::var("AVOW_LOG").ok().and_then(|level| level.parse().ok()).unwrap_or(level);
    let logs = tracing_subscriber::fmt().with_writer(std::io::stderr).with_ansi(std::io::stderr().is_terminal());
    let _already_set = logs.with_target(false).with_max_level(level).log_internal_errors(false).try_init();
    ExitCode::from(program().unwrap_or_else(|error| {
        remark(&format!("error: {error:#}"));
        2
    }))
}

/// Tells the user something on standard error, where it stays out of a result.
pub fn remark(text: &str) {
    for line in text.lines() {
        let _nowhere_to_report = writeln!(std::io::stderr(), "{}", crate::output::printable(line));
    }
}

/// Runs `future` on this thread, and does not wait for blocking work that it leaves behind.
pub fn block_on<T>(future: impl Future<Output = Result<T>>) -> Result<T> {
    // A helper thread that lingered would wake an idle device to end.
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder
        .enable_all()
        .thread_keep_alive(Duration::from_millis(50))
        .build()
        .context("cannot start the runtime")?;
    let outcome = runtime.block_on(future);
    runtime.shutdown_background();
    outcome
}

/// Catches SIGTERM and SIGINT from now on, and returns a future that ends at the first.
pub fn stop_signal() -> Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
