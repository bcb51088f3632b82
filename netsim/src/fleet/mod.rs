//! `fleet`: many devices behind one loopback socket, to load a real verifier.

mod keys;
mod socket;
mod stats;

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use avow_attester::{Decision, Responder};
use avow_host::{duration, files, output, process};
use avow_proto::Profile;
use avow_transport::{Config, Endpoint, Event, Instant};
use serde_json::json;

use self::keys::{FleetKeys, Psks};
use self::socket::Loopback;
use self::stats::ChallengeStats;
use crate::firmware::{self, COMPONENTS, MODEL};

const RELEASE: &str = "1.0";

#[derive(clap::Args)]
pub(crate) struct Fleet {
    /// How many devices to serve
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    devices: u32,
    /// Where their list and firmware are written
    #[arg(long, default_value = "fleet")]
    dir: PathBuf,
    /// The port of every device [default: a free one]
    #[arg(long)]
    port: Option<u16>,
    /// Answer over DTLS alone
    #[arg(long)]
    dtls: bool,
    /// How many of them do not answer
    #[arg(long, value_name = "N", default_value_t = 0)]
    silent: u32,
    /// Let the silent ones answer for this long after the first challenge
    #[arg(long, value_name = "T", value_parser = duration::parse, requires = "silent")]
    silent_after: Option<Duration>,
    /// How many of them run firmware that is not approved
    #[arg(long, value_name = "N", default_value_t = 0)]
    modified: u32,
    /// Let the modified ones run the approved firmware for this long after the first challenge
    #[arg(long, value_name = "T", value_parser = duration::parse, requires = "modified")]
    modified_after: Option<Duration>,
    /// Derive the keys from this, so that with --port a second run serves the same list
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
}

/// As a shell reads it back.
fn quoted(word: &str) -> String {
    let is_plain = word.chars().all(|c| c.is_alphanumeric() || "/._-=".contains(c));
    if is_plain { word.into() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

impl Fleet {
    /// Returns only with an error.
    pub(crate) fn run(self, as_json: bool) -> Result<u8> {
        for (flag, count) in [("--silent", self.silent), ("--modified", self.modified)] {
            ensure!(count <= self.devices, "{flag} {count} is more than --devices {}", self.devices);
        }
        let socket = Loopback::open(self.port.unwrap_or(0))?;
        files::create_private_dir(&self.dir)?;
        let seed = self.seed.unwrap_or_else(rand::random);
        let keys = FleetKeys::new(seed, self.devices)?;
        let psks = self.dtls.then_some(Psks(seed));
        self.publish(&keys.list(socket.port()?, psks.as_ref()), socket.port()?, as_json)?;
        let mut endpoint = Endpoint::new(Config::default().with_sessions(self.devices as usize), rand::random());
        if let Some(psks) = psks {
            endpoint.serve_dtls(0, Arc::new(psks));
        }
        self.serve(socket, endpoint, &keys, as_json).context("cannot serve the fleet")
    }

    fn publish(&self, list: &str, port: u16, as_json: bool) -> Result<()> {
        let path = self.dir.join("devices.csv");
        files::replace(&path, list.as_bytes(), files::PRIVATE)?;
        let mut components = Vec::new();
        for kind in COMPONENTS {
            let path = self.dir.join(format!("{kind}.bin"));
            files::replace(&path, firmware::image(kind, RELEASE).as_bytes(), files::SHARED)?;
            components.push(format!("{kind}={}", path.display()));
        }
        if as_json {
            return output::json_line(&json!({"devices": self.devices, "port": port, "list": path,
                "model": MODEL, "release": RELEASE, "components": components}));
        }
        let gateway = self.dir.join("gateway");
        if gateway.exists() && self.seed.zip(self.port).is_none() {
            let folder = gateway.display();
            process::remark(&format!(
                "{folder} knows the keys and port of an earlier fleet; delete it, or choose another --dir."
            ));
        }
        let flags = format!("--dir {}", quoted(&gateway.to_string_lossy()));
        process::remark(&format!(
            "Serving {} devices on loopback port {port}, until Ctrl-C. To attest them:",
            self.devices
        ));
        output::line(&format!("avow-verifier {flags} device import {}", quoted(&path.to_string_lossy())))?;
        let components = components.iter().map(|component| quoted(component)).collect::<Vec<_>>().join(" --component ");
        output::line(&format!("avow-verifier {flags} release add {RELEASE} --model {MODEL} --component {components}"))?;
        output::line(&format!("avow-verifier {flags} run"))
    }

    fn serve(&self, mut socket: Loopback, mut endpoint: Endpoint, keys: &FleetKeys, as_json: bool) -> Result<u8> {
        let started = std::time::Instant::now();
        let (approved, modified) = (firmware::software(RELEASE), firmware::software("modified"));
        let mut stats = ChallengeStats::new(self.devices, as_json);
        let mut responder = Responder::new(Profile::Psa.content_format(), rand::random()).with_rate_limit(u32::MAX);
        let mut first_challenge = None;
        loop {
            let wake = endpoint.poll_timeout().into_iter().fold(stats.next_report(), Instant::min);
            socket.wait(wake - (Instant::ZERO + started.elapsed()))?;
            let now = Instant::ZERO + started.elapsed();
            socket.receive(|device: Ipv4Addr, peer, datagram| {
                let is_quiet = now - *first_challenge.get_or_insert(now) >= self.silent_after.unwrap_or_default();
                if keys.number_of(device.into()).is_some_and(|number| !is_quiet || number >= self.silent) {
                    stats.datagrams += 1;
                    endpoint.handle_datagram(now, peer, datagram);
                }
            })?;
            endpoint.handle_timeout(now);
            while let Some(Event::Request(incoming)) = endpoint.poll_event() {
                let response = match responder.handle(now, incoming.peer(), incoming.request()) {
                    Decision::Respond(response) => response,
                    Decision::Attest(challenge) => {
                        let number = keys.number_of(incoming.peer().address().ip()).context("no such device")?;
                        stats.count_answer(now, number);
                        // They are counted from the end, since the silent ones are the first.
                        let is_modified = number >= self.devices - self.modified
                            && now - first_challenge.unwrap_or(now) >= self.modified_after.unwrap_or_default();
                        let software = if is_modified { modified } else { approved };
                        responder.answer(&challenge, Some(keys.token(number, software, challenge.nonce())?))
                    }
                };
                endpoint.respond(now, incoming.id(), response);
            }
            while let Some(transmit) = endpoint.poll_transmit() {
                socket.send(&transmit);
            }
            stats.report_if_due(now)?;
        }
    }
}
