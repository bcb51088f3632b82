//! A scratch folder in which commands are typed.

mod browser;
mod caller;
mod daemon;
mod flood;
pub mod inputs;
mod nat;
#[path = "../../../../verifier/src/testing/ports.rs"]
mod ports;
#[path = "../../../../verifier/src/testing/postgres.rs"]
mod postgres;
mod proxy;
mod receiver;
mod web;
mod wire;

use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use rustix::process::Signal;
use serde_json::Value;

pub use self::browser::Browser;
pub use self::caller::{Caller, Chip};
pub use self::daemon::Daemon;
pub use self::flood::Flood;
pub use self::nat::Nat;
pub use self::ports::free_port;
pub use self::postgres::Postgres;
pub use self::proxy::Proxy;
pub use self::receiver::Receiver;
pub use self::web::{Reply, Web};
pub use self::wire::Wire;

pub struct Site {
    dir: tempfile::TempDir,
    variables: Vec<(&'static str, String)>,
    _server: Option<Arc<Postgres>>,
}

#[derive(Debug)]
pub struct Outcome {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|_| panic!("{self:?}"))
    }
}

impl Site {
    /// Its store is a file, or with AVOW_TEST_POSTGRES set, in a database.
    pub fn new() -> Self {
        if std::env::var_os("AVOW_TEST_POSTGRES").is_none() {
            return Self::on_sqlite();
        }
        let site = Self::on_postgres();
        site.ok("mkdir gw");
        site.write("gw/verifier.toml", "");
        site
    }

    pub fn on_sqlite() -> Self {
        Self { dir: tempfile::tempdir().unwrap(), variables: Vec::new(), _server: None }
    }

    pub fn on_postgres() -> Self {
        let server = Postgres::shared();
        Self { _server: Some(server.clone()), ..Self::on(&server.new_database()) }
    }

    /// Its store is in this database.
    pub fn on(url: &str) -> Self {
        Self { variables: vec![("AVOW_DATABASE", url.into())], ..Self::on_sqlite() }
    }

    /// Sets a variable for every later command.
    pub fn export(&mut self, name: &'static str, value: impl ToString) {
        self.variables.push((name, value.to_string()));
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        // By renaming, so that no attester measures a half-written file.
        std::fs::write(self.path("next"), content).unwrap();
        std::fs::rename(self.path("next"), self.path(name)).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }

    pub fn script(&self, name: &str, body: &str) {
        self.write(name, format!("#!/bin/sh -e\n{body}\n"));
        std::fs::set_permissions(self.path(name), std::os::unix::fs::PermissionsExt::from_mode(0o755)).unwrap();
    }

    /// Adds settings at the top of a configuration file.
    pub fn configure(&self, name: &str, settings: &str) {
        self.write(name, [settings.as_bytes(), b"\n", &self.read(name)].concat());
    }

    /// The words of `line`. Verifiers use the folder `gw` unless the line names another.
    pub fn command(&self, line: &str) -> Command {
        let mut words = line.split_whitespace();
        let mut command = Command::new(match words.next().unwrap() {
            "avow-attester" => env!("CARGO_BIN_EXE_attester-under-test").into(),
            "avow-verifier" => env!("CARGO_BIN_EXE_verifier-under-test").into(),
            "avow-netsim" => env!("CARGO_BIN_EXE_netsim-under-test").into(),
            "peer-crates" => {
                std::env::var("AVOW_PEER_CRATES").expect("set AVOW_PEER_CRATES to the program in tests/peer-crates")
            }
            "python" => std::env::var("AVOW_PYTHON").unwrap_or("python3".into()),
            other => other.to_string(),
        });
        let expand = |word: &str| match word.split_once('/') {
            Some(("$VECTORS", rest)) => vectors().join(rest),
            Some(("$ROOT", rest)) => PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("..").join(rest),
            _ => word.into(),
        };
        command
            .args(words.map(expand))
            .current_dir(&self.dir)
            .env("AVOW_DIR", "gw")
            .env("AVOW_ROOT", self.path(""))
            .env_remove("AVOW_DATABASE")
            .env_remove("AVOW_LOG")
            // With it, each error that is made would capture a backtrace.
            .env("RUST_LIB_BACKTRACE", "0");
        command.envs(self.variables.clone());
        command
    }

    pub fn run(&self, line: &str) -> Outcome {
        Self::outcome_of(self.command(line), line)
    }

    /// Like [`Self::run`], with 256 MiB of address space.
    pub fn run_capped(&self, line: &str) -> Outcome {
        let (plain, mut capped) = (self.command(line), self.command("sh -c"));
        capped.arg(r#"ulimit -v 262144; exec "$0" "$@""#).arg(plain.get_program()).args(plain.get_args());
        Self::outcome_of(capped, line)
    }

    fn outcome_of(mut command: Command, line: &str) -> Outcome {
        let output = command.output().unwrap_or_else(|error| panic!("{line}: {error}"));
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let code =
            output.status.code().unwrap_or_else(|| panic!("{line}: {}: {}", output.status, text(&output.stderr)));
        Outcome { code, stdout: text(&output.stdout), stderr: text(&output.stderr) }
    }

    #[track_caller]
    pub fn ok(&self, line: &str) -> String {
        let outcome = self.run(line);
        assert_eq!(outcome.code, 0, "{line}: {outcome:?}");
        outcome.stdout
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        self.run(&format!("{line} --json")).json()
    }

    /// Expects exit code 2 and an error with these words.
    #[track_caller]
    pub fn refused(&self, line: &str, words: &str) {
        let outcome = self.run(line);
        assert!(
            outcome.code == 2 && outcome.stderr.contains(words) && outcome.stdout.is_empty(),
            "{line}: {outcome:?}"
        );
    }

    /// Sets up an attester in the folder `name`, which measures `name.bin`, and writes its record to `name.json`.
    pub fn init(&self, name: &str, flags: &str) {
        self.write(&format!("{name}.bin"), "firmware");
        let line =
            format!("avow-attester init --dir {name} --name {name} --model demo --measure App={name}.bin {flags}");
        self.write(&format!("{name}.json"), self.ok(&line));
    }

    pub fn append(&self, name: &str, text: &str) {
        self.write(name, [self.read(name), text.into()].concat());
    }

    pub fn add_alert(&self, settings: &str) {
        self.append("gw/verifier.toml", &format!("\n[[alert]]\n{settings}"));
    }

    /// Runs a shell script in namespaces of its own, where it is root and may mount. It finds the programs on its path.
    #[track_caller]
    pub fn isolated(&self, script: &str) {
        std::fs::create_dir(self.path("bin")).unwrap();
        for program in ["avow-verifier", "avow-attester"] {
            std::os::unix::fs::symlink(self.command(program).get_program(), self.path("bin").join(program)).unwrap();
        }
        let start = r#"PATH="$PWD/bin:$PATH:/usr/sbin"; ip link set lo up
            await() { for _ in $(seq 400); do if eval "$1"; then return; fi; sleep 0.1; done; echo "never: $1"; exit 1; }"#;
        self.write("script", format!("{start}\n{script}"));
        self.ok("unshare --map-root-user --net --mount --pid --fork --kill-child sh -e script");
    }

    /// Starts the attester in the folder `name` on a free port.
    pub fn serve(&self, name: &str) -> Daemon {
        Daemon::start(self, &format!("avow-attester run --dir {name} --listen coap://127.0.0.1:0"), "listening on")
    }

    /// A running, enrolled device whose software is release 1.0.
    pub fn approved_device(&self, name: &str, flags: &str) -> Daemon {
        self.init(name, flags);
        let attester = self.serve(name);
        self.ok(&format!("avow-verifier device add {name}.json --address {}", attester.uri()));
        self.ok(&format!("avow-verifier release add 1.0 --model demo --from-device {name}"));
        attester
    }

    pub fn watch(&self, flags: &str) -> Daemon {
        Daemon::start(self, &format!("avow-verifier run --every 1s --timeout 1s {flags}"), "challenging")
    }

    /// Like [`Self::watch`], for a test in which no round may time out.
    pub fn watch_patiently(&self) -> Daemon {
        Daemon::start(self, "avow-verifier run --every 1s --timeout 30s", "challenging")
    }

    /// One of several verifiers, in a folder of its name.
    pub fn member(&self, name: &str, flags: &str) -> Daemon {
        Daemon::start(self, &format!("avow-verifier run --dir {name} --name {name} {flags}"), "challenging")
    }

    /// Serves a fleet, and types the commands that it prints, but for `run`.
    pub fn enrolled_fleet(&self, flags: &str) -> Daemon {
        let fleet = Daemon::start(self, &format!("avow-netsim fleet --dir . {flags}"), "gateway run");
        let log = fleet.log();
        log.lines().filter(|line| line.starts_with("avow-verifier")).take(2).for_each(|line| drop(self.ok(line)));
        fleet
    }

    /// Makes `NAME.pem` and `NAME.key` for the authorities `ca` and `other`, and from the first for each subject.
    pub fn certify(&self, subjects: &[(&str, &str)]) {
        let request = |name: &str, more: &str| {
            let key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
            self.ok(&format!("openssl req -x509 {key} -subj /CN={name} -keyout {name}.key -out {name}.pem {more}"));
        };
        ["ca", "other"].into_iter().for_each(|name| request(name, ""));
        for (name, alternative) in subjects {
            let extensions = format!("-addext subjectAltName={alternative} -addext basicConstraints=CA:FALSE");
            request(name, &format!("-CA ca.pem -CAkey ca.key {extensions}"));
        }
    }

    /// A verifier with HTTP, and a client that has the admin token `ops`.
    pub fn serve_http(&self, flags: &str) -> (Daemon, Web) {
        let token = self.token("ops --admin");
        let daemon = Daemon::start(self, &format!("avow-verifier run --http 127.0.0.1:0 {flags}"), "challenging");
        let web = daemon.web().bearing(&token);
        (daemon, web)
    }

    pub fn token(&self, arguments: &str) -> String {
        self.ok(&format!("avow-verifier token add {arguments}")).trim().into()
    }

    /// Waits until `status` sums the device up like this.
    #[track_caller]
    pub fn await_state(&self, name: &str, expected: &str) -> Value {
        let status = || self.json(&format!("avow-verifier status {name}"))[0].take();
        eventually(|| Some(status()).filter(|status| summary(status) == expected))
            .unwrap_or_else(|| panic!("{name} is not {expected}: {}", status()))
    }

    /// The summary of the verdict that `line` gives, whose exit code must fit it.
    #[track_caller]
    pub fn verdict(&self, line: &str) -> String {
        let outcome = self.run(&format!("{line} --json"));
        let summary = summary(&outcome.json());
        let code = [("untrusted", 1), ("unreachable", 3)]
            .iter()
            .find(|(word, _)| summary.starts_with(word))
            .map_or(0, |pair| pair.1);
        assert_eq!(outcome.code, code, "{outcome:?}");
        summary
    }
}

/// A status or state and its reason codes, such as "untrusted replay".
pub fn summary(result: &Value) -> String {
    let codes = result["reasons"].as_array().unwrap().iter().map(|reason| &reason["code"]);
    let words = [result.get("status").unwrap_or(&result["state"])].into_iter().chain(codes);
    words.map(|word| word.as_str().unwrap()).collect::<Vec<_>>().join(" ")
}

/// Polls for much longer than anything should take.
pub fn eventually<T>(mut probe: impl FnMut() -> Option<T>) -> Option<T> {
    let started = Instant::now();
    while started.elapsed() < Duration::from_secs(40) {
        if let Some(found) = probe() {
            return Some(found);
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    None
}

pub fn vectors() -> PathBuf {
    std::env::var_os("AVOW_VECTORS").expect("set AVOW_VECTORS to the absolute path of the test vectors").into()
}

pub fn nonce(byte: u8) -> String {
    hex::encode([byte; 32])
}
