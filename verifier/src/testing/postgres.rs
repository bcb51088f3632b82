//! A PostgreSQL server of one's own, on a loopback port in a temporary folder. `avow-tests` includes this file too.

#![allow(dead_code, reason = "each of its users needs another part")]

use std::net::TcpListener;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use rustix::process::{Pid, Signal, geteuid, kill_process};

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
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let mut postgres = Self { server: None, port, databases: 0.into(), dir: tempfile::tempdir().unwrap() };
        give_away(postgres.dir.path());
        let flags = "--no-sync --auth=trust --username=postgres --encoding=UTF8 --locale=C.UTF-8 data";
        succeed(postgres.command("initdb").args(flags.split(' ')));
        let place = format!("listen_addresses = '127.0.0.1'\nport = {port}\nunix_socket_directories = ''");
        postgres.write("postgresql.auto.conf", format!("{place}\n{settings}"));
        postgres.resume();
        postgres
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

    /// Ends it with no checkpoint and no farewell, so that its next start is a recovery.
    pub fn crash(&mut self) {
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
