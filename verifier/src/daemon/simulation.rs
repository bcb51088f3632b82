//! The daemon's parts on one thread and a given clock. It is for `avow-netsim` alone, and may change in any release.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use avow_transport::{Endpoint, Instant, Peer, RequestId, Response};
use p256::pkcs8::{EncodePrivateKey, LineEnding};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::desk::{Desk, Wire};
use super::keys::StoredKeys;
use super::recorder::{Recorder, Surroundings, Update};
use super::worker::{Assessed, Worker};
use super::{TICK, desk_for, transport_config};
use crate::config::Config;
use crate::gateway::{Gateway, Report, find_device};
use crate::model::{Device, Event, Release, State};
use crate::policy::Policy;
use crate::protocol::push::Dispenser;
use crate::store::{DeviceId, Setting, Store};
use crate::time::{Moment, Time};

/// The link on which devices push in the clear.
pub const PLAIN_LINK: u16 = 0;
/// The link on which devices push over DTLS.
pub const SECURE_LINK: u16 = 1;
/// The link on which devices are challenged.
pub const CHALLENGE_LINK: u16 = 2;

/// The wall clock at the start of every simulation.
pub const START: Duration = Duration::from_secs(1_798_761_600);

fn wall(now: Instant) -> Time {
    Time::default() + START + (now - Instant::ZERO)
}

fn instant(time: Time) -> Instant {
    Instant::ZERO + (time - wall(Instant::ZERO))
}

/// The store gives IDs from 1 on, and the simulator numbers devices from 0.
fn number(id: DeviceId) -> usize {
    id.0 as usize - 1
}

/// A verifier's folder, as an operator's commands see it.
pub struct Site(Gateway);

/// Something that a running verifier has done. Devices are numbered in the order of their enrolment.
pub enum News {
    /// It has appraised a token as this device's.
    Appraised {
        /// The device.
        device: usize,
        /// What it received.
        token: bytes::Bytes,
        /// What the token had to carry.
        nonce: Vec<u8>,
        /// When the nonce was made, to the millisecond.
        asked_at: Instant,
    },
    /// It has changed this device's state.
    Changed(usize),
}

impl Site {
    /// Fills an empty folder. Its secrets follow from `seed`.
    pub fn create(dir: &Path, config: Settings, policy: &str, seed: [u8; 32]) -> Result<Self> {
        let (mut rng, mut store) = (StdRng::from_seed(seed), Store::scratch(dir)?);
        let result_key = p256::SecretKey::from_slice(&rng.random::<[u8; 32]>())?.to_pkcs8_pem(LineEnding::LF)?;
        store.write(|store| {
            store.set(Setting::NonceSecret, rng.random::<[u8; 32]>())?;
            store.set(Setting::ResultKey, result_key.as_str())
        })?;
        Policy::create(dir, policy)?;
        let mut settings = Config::default();
        (settings.every, settings.timeout, settings.dtls_sessions) =
            (Some(config.every), config.timeout, config.dtls_sessions);
        Gateway::new(dir, settings, store).map(Self)
    }

    /// Enrols devices. Each may come with how often it pushes.
    pub fn enrol(&mut self, devices: impl Iterator<Item = Result<(Device, Option<Duration>)>>) -> Result<()> {
        self.0.change(wall(Instant::ZERO), |ledger| {
            for entry in devices {
                let (Device(mut device), push_every) = entry?;
                device.push_every = push_every.map(|every| every.as_millis() as u64);
                ledger.enrol(&device)?;
            }
            Ok(())
        })
    }

    /// Approves a release.
    pub fn approve(&mut self, now: Instant, release: &Release) -> Result<()> {
        self.0.change(wall(now), |ledger| ledger.approve(release).map(drop))
    }

    /// Revokes a release.
    pub fn revoke(&mut self, now: Instant, model: &str, name: &str) -> Result<()> {
        self.0.change(wall(now), |ledger| ledger.revoke(model, name).map(drop))
    }

    /// What `status` would say of a device, and when its pass ends.
    pub fn state(&mut self, now: Instant, device: usize) -> Result<(State, Option<Instant>)> {
        let standing = self.0.store.read(|view| view.standing(DeviceId(device as i64 + 1), wall(now)))?;
        Ok((standing.state, standing.expires.map(instant)))
    }

    /// Starts the verifier. Dropping it is a power cut.
    pub fn start(&self, now: Instant, seed: [u8; 32]) -> Result<Running> {
        let (mut rng, Gateway { dir, config, .. }) = (StdRng::from_seed(seed), &self.0);
        let mut endpoint = Endpoint::new(transport_config(config).with_predictable_dtls(), rng.random());
        let keys = StoredKeys {
            store: Store::scratch(dir)?.into(),
            clock: || Time::default() + START,
            membership: Arc::default(),
        };
        endpoint.serve_dtls(SECURE_LINK, Arc::new(keys));
        let gateway = Gateway::new(dir, config.clone(), Store::scratch(dir)?)?;
        let dispenser = Arc::new(Dispenser::new(rng.random(), config.nonce_lifetime())?);
        let desk = desk_for(&gateway, dispenser.clone(), rng.random());
        let recorder = Recorder::start(gateway, wall(now), true, None)?;
        let worker = Worker::new(&recorder, Store::scratch(dir)?, dispenser);
        Ok(Running { wire: Links(endpoint), desk, worker, recorder, next_tick: now, retransmissions: 0 })
    }
}

/// What a simulation may set of `verifier.toml`.
#[derive(Clone, Copy)]
pub struct Settings {
    /// `every`.
    pub every: Duration,
    /// `timeout`.
    pub timeout: Option<Duration>,
    /// `dtls_sessions`.
    pub dtls_sessions: Option<std::num::NonZeroUsize>,
}

/// Fails unless the text is a good `policy.toml`.
pub fn check_policy(text: &str) -> Result<()> {
    Policy::parse(text).map(drop)
}

struct Links(Endpoint);

impl Wire for Links {
    fn endpoint(&mut self) -> &mut Endpoint {
        &mut self.0
    }

    fn peer(&mut self, address: SocketAddr) -> std::io::Result<Peer> {
        Ok(Peer::new(address).with_link(CHALLENGE_LINK))
    }

    fn is_served(&self, peer: Peer) -> bool {
        peer.link() != CHALLENGE_LINK
    }
}

/// One run of the verifier. Its work takes no time.
pub struct Running {
    wire: Links,
    desk: Desk,
    worker: Worker,
    recorder: Recorder,
    next_tick: Instant,
    retransmissions: u64,
}

/// What crosses from the store's thread to the socket's in the daemon.
struct Passage<'a> {
    now: Instant,
    desk: &'a mut Desk,
    wire: &'a mut Links,
    changed: Vec<String>,
}

impl Surroundings for Passage<'_> {
    fn now(&self) -> Time {
        wall(self.now)
    }

    fn update(&mut self, update: Update) {
        self.desk.update(self.now, update);
    }

    fn reply(&mut self, reply: (RequestId, Response)) {
        self.desk.reply(self.now, self.wire, reply);
    }

    fn announce(&mut self, transitions: &[Event]) {
        self.changed.extend(transitions.iter().map(|event| event.device.clone()));
    }
}

impl Running {
    /// Takes datagrams, and gives those to send. Call [`Self::advance`] in between.
    pub fn endpoint(&mut self) -> &mut Endpoint {
        &mut self.wire.0
    }

    /// When to call [`Self::advance`] at the latest.
    pub fn deadline(&self) -> Instant {
        [self.wire.0.poll_timeout(), self.desk.next_due()].into_iter().flatten().fold(self.next_tick, Instant::min)
    }

    /// How many requests it has sent again since the last call.
    pub fn take_retransmissions(&mut self) -> u64 {
        let total = self.wire.0.retransmissions();
        total - std::mem::replace(&mut self.retransmissions, total)
    }

    /// Ends it as SIGTERM does.
    pub fn stop(mut self, now: Instant) -> Result<()> {
        self.recorder.finish(wall(now))
    }

    /// Does all that is due.
    pub fn advance(&mut self, now: Instant) -> Result<Vec<News>> {
        let moment = Moment { instant: now, time: wall(now) };
        self.wire.0.handle_timeout(now);
        self.desk.receive(moment, &mut self.wire);
        for lookup in self.desk.challenge(moment, &mut self.wire, usize::MAX) {
            self.desk.located(moment, &mut self.wire, lookup, Err(ErrorKind::NotFound.into()));
        }
        let mut found = Vec::new();
        for job in self.desk.take_jobs() {
            match self.worker.work(job) {
                Ok(assessed) => found.push(assessed),
                Err(reply) => self.desk.reply(now, &mut self.wire, reply),
            }
        }
        let mut news: Vec<News> = found.iter().flat_map(appraised).collect();
        let is_tick = now >= self.next_tick;
        if is_tick {
            self.next_tick = now + TICK;
        }
        let mut passage = Passage { now, desk: &mut self.desk, wire: &mut self.wire, changed: Vec::new() };
        if is_tick || !found.is_empty() {
            self.recorder.turn(found.into_iter(), is_tick, &mut passage);
        }
        self.recorder.check()?;
        for name in passage.changed {
            news.push(News::Changed(number(self.recorder.gateway.store.read(|view| find_device(view, &name))?.0)));
        }
        Ok(news)
    }
}

fn appraised(assessed: &Assessed) -> Vec<News> {
    let news = |id: DeviceId, report: &Report| {
        let Report::Evidence(evidence, sighting, _) = report else { return None };
        let asked_at = instant(sighting.pass.asked_at);
        Some(News::Appraised {
            device: number(id),
            token: evidence.token.clone(),
            nonce: evidence.nonce.clone(),
            asked_at,
        })
    };
    match assessed {
        Assessed::Pulled(batch) => batch.iter().filter_map(|(id, report)| news(*id, report)).collect(),
        Assessed::Pushed(report, caller) => news(caller.id, report).into_iter().collect(),
        Assessed::Uploaded(id, report, _) => news(*id, report).into_iter().collect(),
    }
}
