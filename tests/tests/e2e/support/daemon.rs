use std::process::{Child, ExitStatus};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::NamedTempFile;

use super::{Site, Web, eventually};

/// A program in the background. It is killed when this is dropped.
pub struct Daemon {
    child: Child,
    log: NamedTempFile,
}

impl Daemon {
    /// Starts `line`, and waits until it has printed `ready`.
    pub fn start(site: &Site, line: &str, ready: &str) -> Self {
        let log = NamedTempFile::new().unwrap();
        let file = || log.as_file().try_clone().unwrap();
        let child =
            site.command(line).stdout(file()).stderr(file()).spawn().unwrap_or_else(|error| panic!("{line}: {error}"));
        let mut daemon = Self { child, log };
        eventually(|| (daemon.log().contains(ready) || daemon.child.try_wait().unwrap().is_some()).then_some(()));
        assert!(daemon.log().contains(ready), "{line}: {}", daemon.log());
        daemon
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(&self.log).unwrap()
    }

    #[track_caller]
    pub fn await_log(&self, words: &str) {
        assert!(eventually(|| self.log().contains(words).then_some(())).is_some(), "no {words:?} in {}", self.log());
    }

    /// The first address that it listens on.
    pub fn uri(&self) -> String {
        self.word_after("listening on ")
    }

    pub fn word_after(&self, words: &str) -> String {
        self.log().split(words).nth(1).unwrap().split_whitespace().next().unwrap().into()
    }

    pub fn socket(&self) -> String {
        self.uri().split_once("://").unwrap().1.into()
    }

    /// A client for its HTTP address.
    pub fn web(&self) -> Web {
        Web::new(&self.word_after("serving HTTP on "))
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn pause(&self, time: std::time::Duration) {
        self.signal(Signal::STOP);
        std::thread::sleep(time);
        self.signal(Signal::CONT);
    }

    #[allow(dead_code, reason = "for the benchmark")]
    pub fn resident_kibibytes(&self) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        status.split("VmRSS:").nth(1).unwrap().split_whitespace().next().unwrap().parse().unwrap()
    }

    /// As `kill -9` does. Returns all that it has printed.
    pub fn crash(mut self) -> String {
        let _already_ended = self.child.kill();
        self.child.wait().unwrap();
        self.log()
    }

    /// How it has ended by itself. None if it keeps running.
    pub fn await_end(&mut self) -> Option<ExitStatus> {
        eventually(|| self.child.try_wait().unwrap())
    }

    /// As Ctrl-C does.
    pub fn interrupt(mut self) -> ExitStatus {
        self.signal(Signal::INT);
        eventually(|| self.child.try_wait().unwrap()).unwrap()
    }

    /// Sends SIGTERM, and expects a clean end.
    pub fn stop(mut self) {
        self.signal(Signal::TERM);
        let status = eventually(|| self.child.try_wait().unwrap());
        assert!(status.is_some_and(|status| status.success()) && self.log().contains("stopped"), "{}", self.log());
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _already_ended = self.child.kill();
        self.child.wait().unwrap();
    }
}
