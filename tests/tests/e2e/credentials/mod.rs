//! Secrets and certificates.

mod certificates;
mod recipes;
mod secrets;
mod storage;

use crate::support::*;

/// A verifier that takes pushes, with HTTP, and the device `pi`, whose software is approved.
struct Fleet {
    site: Site,
    verifier: Daemon,
    web: Web,
}

impl Fleet {
    fn new(every: &str) -> Self {
        Self::on(Site::new(), every)
    }

    fn on(site: Site, every: &str) -> Self {
        let (verifier, web) = site.serve_http(&format!("--every {every} --coap coaps://127.0.0.1:0"));
        let fleet = Self { site, verifier, web };
        fleet.enrol("pi", "", "");
        fleet.site.ok("avow-verifier release add 1.0 --model demo --component App=pi.bin");
        fleet
    }

    fn enrol(&self, name: &str, init_flags: &str, add_flags: &str) {
        self.site.init(name, init_flags);
        self.site.configure(&format!("{name}/attester.toml"), &format!("verifier = '{}'", self.verifier.uri()));
        self.site.ok(&format!("avow-verifier device add {name}.json {add_flags}"));
    }

    /// Starts an attester that keeps its certificate and key in `NAME.pem`, and does nothing else.
    fn renew(&self, name: &str, more: &str) -> Daemon {
        let table = format!("\n[certificate]\ncert = '../{name}.pem'\nkey = '../{name}.pem'\n{more}\n");
        self.site.append(&format!("{name}/attester.toml"), &table);
        Daemon::start(
            &self.site,
            &format!("avow-attester run --dir {name} --listen coap://127.0.0.1:0"),
            "has a certificate",
        )
    }

    /// Expects this exit code, these words on standard error, and nothing on standard output.
    #[track_caller]
    fn denied(&self, line: &str, code: i32, words: &str) -> String {
        let outcome = self.site.run(line);
        assert!(outcome.code == code && outcome.stderr.contains(words) && outcome.stdout.is_empty(), "{outcome:?}");
        outcome.stderr
    }
}
