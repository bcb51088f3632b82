//! A PostgreSQL server of one's own, on a loopback port in a temporary folder. `avow-tests` includes this file too.

#![allow(dead_code, reason = "each of its users needs another part")]

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use rustix::process::{Pid, Signal, geteuid, kill_process};

use super::ports::free_port;

/// The server refuses to run as root.
const NOBODY: u32 = 65534;

pub struct Postgres {
    server: Option<Child>,
    pub port: u16,
    databases: AtomicU32,
    dir: tempfile::TempDir,
}

/// Debian keeps the server's programs off the path.
fn programs() -> PathBuf {
    let debian = Path::new("/usr/lib/postgresql").read_dir().into_iter().flatten().flatten();
    let path = std::env::var_os("PATH").unwrap_or_default();
    let mut folders = debian.map(|version| version.path().join("bin")).chain(std::env::split_paths(&path));
    let initdb = folders.find_map(|folder| folder.join("initdb").canonicalize().ok());
    initdb.expect("install the PostgreSQL server").parent().unwrap().into()
}

impl Postgres {
    /// `settings` are lines of postgresql.conf.
    pub fn start(settings: &str) -> Self {
        let postgres = Self::empty();
        let flags = "--no-sync --auth=trust --username=postgres --encoding=UTF8 --locale=C.UTF-8 data";
        succeed(postgres.command("initdb").args(flags.split(' ')));
        postgres.launch(settings)
    }

    /// Starts a streaming standby. Every commit waits for it from now on.
    pub fn synchronous_standby(&self) -> Self {
        let standby = Self::empty();
        let (port, flags) = (self.port.to_string(), "--no-sync --checkpoint=fast --username=postgres --pgdata=data");
        succeed(standby.command("pg_basebackup").args(flags.split(' ')).args(["--port", &port]));
        standby.write("standby.signal", "");
        let standby = standby.launch(&format!("primary_conninfo = 'host=127.0.0.1 port={port} user=postgres'"));
        let url = self.url("postgres");
        self.sql(&url, "ALTER SYSTEM SET synchronous_standby_names = '*'");
        self.sql(&url, "SELECT pg_reload_conf()");
        let is_synchronous = |_: u32| {
            std::thread::sleep(Duration::from_millis(50));
            self.sql(&url, "SELECT sync_state FROM pg_stat_replication") == "sync"
        };
        assert!((0..800).any(is_synchronous));
        standby
    }

    pub fn promote(&self) {
        assert_eq!(self.sql(&self.url("postgres"), "SELECT pg_promote()"), "t");
    }

    fn empty() -> Self {
        let postgres = Self { server: None, port: free_port(), databases: 0.into(), dir: tempfile::tempdir().unwrap() };
        give_away(postgres.dir.path());
        postgres
    }

    fn launch(mut self, settings: &str) -> Self {
        let place = format!("listen_addresses = '127.0.0.1'\nport = {}\nunix_socket_directories = ''", self.port);
        self.write("postgresql.auto.conf", format!("{place}\n{settings}"));
        self.resume();
        self
    }

    /// One server for all tests that run at the time, and leave it running.
    pub fn shared() -> Arc<Self> {
        static RUNNING: Mutex<Weak<Postgres>> = Mutex::new(Weak::new());
        let mut running = RUNNING.lock().unwrap_or_else(PoisonError::into_inner);
        let postgres = running.upgrade().unwrap_or_else(|| Self::start("fsync = off\nmax_connections = 500").into());
        *running = Arc::downgrade(&postgres);
        postgres
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(programs().join(program));
        if geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command.current_dir(&self.dir).env_clear().env("PGHOST", "127.0.0.1").env("PGPORT", self.port.to_string());
        command
    }

    /// Writes a file in its data folder.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let path = self.dir.path().join("data").join(name);
        std::fs::write(&path, content).unwrap();
        std::fs::set_permissions(&path, std::os::unix::fs::PermissionsExt::from_mode(0o600)).unwrap();
        give_away(&path);
    }

    /// Returns the URL of a new, empty database.
    pub fn new_database(&self) -> String {
        let name = format!("avow{}", self.databases.fetch_add(1, Ordering::Relaxed));
        self.sql(&self.url("postgres"), &format!("CREATE DATABASE {name}"));
        self.url(&name)
    }

    pub fn url(&self, database: &str) -> String {
        format!("postgres://postgres@127.0.0.1:{}/{database}", self.port)
    }

    /// What `psql` prints.
    pub fn sql(&self, url: &str, sql: &str) -> String {
        succeed(self.command("psql").args(["--no-psqlrc", "--no-align", "--tuples-only", "--command", sql, url]))
    }

    pub fn process_id(&self) -> u32 {
        self.server.as_ref().unwrap().id()
    }

    pub fn resume(&mut self) {
        let path = self.dir.path().join("log");
        let log = std::fs::File::create(&path).unwrap();
        self.server = Some(self.command("postgres").args(["-D", "data"]).stderr(log).spawn().unwrap());
        let is_ready = |_: u32| {
            std::thread::sleep(Duration::from_millis(20));
            std::fs::read_to_string(&path).unwrap().contains("ready to accept")
        };
        assert!((0..2000).any(is_ready), "{}", std::fs::read_to_string(&path).unwrap());
    }

    /// Stops all its processes where they are. The kernel still accepts connections for it.
    pub fn freeze(&self) {
        self.signal_all(Signal::STOP);
    }

    pub fn thaw(&self) {
        self.signal_all(Signal::CONT);
    }

    /// Each child has a process group of its own.
    fn signal_all(&self, signal: Signal) {
        let Some(server) = &self.server else { return };
        kill_process(Pid::from_child(server), signal).unwrap();
        let children = std::fs::read_to_string(format!("/proc/{0}/task/{0}/children", server.id()));
        for child in children.unwrap_or_default().split_whitespace() {
            let _just_ended = kill_process(Pid::from_raw(child.parse().unwrap()).unwrap(), signal);
        }
    }

    /// Ends it with no checkpoint and no farewell, so that its next start is a recovery.
    pub fn crash(&mut self) {
        self.thaw();
        if let Some(mut server) = self.server.take() {
            kill_process(Pid::from_child(&server), Signal::QUIT).unwrap();
            server.wait().unwrap();
        }
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.crash();
    }
}

fn give_away(path: &Path) {
    if geteuid().is_root() {
        std::os::unix::fs::chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
    }
}

fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().into()
}
