//! The daemon's parts on one thread and a given clock. It is for `avow-netsim` alone, and may change in any release.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use avow_appraisal::policy::Policy;
use avow_appraisal::time::Time;
use avow_transport::{Endpoint, Instant, Peer, RequestId, Response};
use p256::pkcs8::{EncodePrivateKey, LineEnding};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::sync::mpsc;

use super::frontend::{CoapFrontend, Transport};
use super::psk_lookup::StoredKeys;
use super::worker::Worker;
use super::writer::{StoreWriter, Update, WriterIo};
use super::{TICK, challenger_for, transport_config, worker_for};
use crate::clock::{Clock, Moment};
use crate::config::{Config, policy_file};
use crate::fleet::{Gateway, find_device};
use crate::model::public::Release;
use crate::model::{Device, DeviceId, Event, State};
use crate::pipeline::{Issuer, PendingWrite, PushNonceIssuer};
use crate::store::{Setting, Store};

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
pub struct SimulatedFolder(Gateway);

/// Something that a running verifier has done. Devices are numbered in the order of their enrolment.
pub enum Activity {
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

impl SimulatedFolder {
    /// Fills an empty folder. Its secrets follow from `seed`.
    pub fn create(dir: &Path, config: Settings, policy: &str, seed: [u8; 32]) -> Result<Self> {
        let (mut rng, mut store) = (StdRng::from_seed(seed), Store::scratch(dir)?);
        let result_key = p256::SecretKey::from_slice(&rng.random::<[u8; 32]>())?.to_pkcs8_pem(LineEnding::LF)?;
        store.write(|store| {
            store.set(Setting::NonceSecret, rng.random::<[u8; 32]>())?;
            store.set(Setting::ResultKey, result_key.as_str())
        })?;
        policy_file::create(dir, policy)?;
        let mut settings = Config::default();
        settings.every = Some(config.every);
        settings.timeout = config.timeout;
        settings.dtls_sessions = config.dtls_sessions;
        let mut gateway = Gateway::new(dir, settings, store, Clock::manual(wall(Instant::ZERO)))?;
        gateway.apply_policy(policy)?;
        gateway.stop_reading_policy_file();
        Ok(Self(gateway))
    }

    /// Enrols devices. Each may come with how often it pushes.
    pub fn enrol(&mut self, devices: impl Iterator<Item = Result<(Device, Option<Duration>)>>) -> Result<()> {
        self.0.change(|tx| {
            for entry in devices {
                let (Device(mut device), push_every) = entry?;
                device.push_every = push_every.map(|every| every.as_millis() as u64);
                tx.enrol(&device)?;
            }
            Ok(())
        })
    }

    /// Approves a release.
    pub fn approve(&mut self, now: Instant, release: &Release) -> Result<()> {
        self.0.clock().set(wall(now));
        self.0.add_release(release).map(drop)
    }

    /// Revokes a release.
    pub fn revoke(&mut self, now: Instant, model: &str, name: &str) -> Result<()> {
        self.0.clock().set(wall(now));
        self.0.revoke_release(model, name)
    }

    /// What `status` would say of a device, and when its pass ends.
    pub fn state(&mut self, now: Instant, device: usize) -> Result<(State, Option<Instant>)> {
        let standing = self.0.read(|view| view.standing(DeviceId(device as i64 + 1), wall(now)))?;
        Ok((standing.state, standing.expires.map(instant)))
    }

    /// Starts the verifier. Dropping it is a power cut.
    pub fn start(&self, now: Instant, seed: [u8; 32]) -> Result<Running> {
        let mut rng = StdRng::from_seed(seed);
        let (dir, config, clock) = (self.0.dir(), self.0.config(), self.0.clock());
        clock.set(wall(now));
        let mut endpoint = Endpoint::new(transport_config(config).with_predictable_dtls(), rng.random());
        let keys = StoredKeys { store: Store::scratch(dir)?.into(), clock: clock.clone(), membership: Arc::default() };
        endpoint.serve_dtls(SECURE_LINK, Arc::new(keys));
        let mut gateway = Gateway::new(dir, config.clone(), Store::scratch(dir)?, clock.clone())?;
        let push_nonces = Arc::new(PushNonceIssuer::new(rng.random(), config.nonce_lifetime())?);
        let frontend = CoapFrontend::new(challenger_for(&gateway, rng.random()), push_nonces.clone(), None);
        let issuer = Issuer::of(&mut gateway)?;
        let writer = StoreWriter::start(gateway, true, None)?;
        let (worker, responses) = worker_for(&writer, push_nonces, issuer);
        let store = Store::scratch(dir)?;
        Ok(Running {
            transport: Links(endpoint),
            frontend,
            worker,
            store,
            writer,
            responses,
            next_tick: now,
            retransmissions: 0,
        })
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
    Policy::parse(text)?;
    Ok(())
}

struct Links(Endpoint);

impl Transport for Links {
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
    transport: Links,
    frontend: CoapFrontend,
    worker: Worker,
    store: Store,
    writer: StoreWriter,
    responses: mpsc::UnboundedReceiver<(RequestId, Response)>,
    next_tick: Instant,
    retransmissions: u64,
}

/// What crosses from the store's thread to the socket's in the daemon.
struct SimulatedIo<'a> {
    now: Instant,
    frontend: &'a mut CoapFrontend,

    changed: Vec<String>,
}

impl WriterIo for SimulatedIo<'_> {
    fn update(&mut self, update: Update) {
        self.frontend.update(self.now, update);
    }

    fn report(&mut self, transitions: &[Event]) {
        self.changed.extend(transitions.iter().map(|event| event.device.clone()));
    }
}

impl Running {
    /// Takes datagrams, and gives those to send. Call [`Self::advance`] in between.
    pub fn endpoint(&mut self) -> &mut Endpoint {
        &mut self.transport.0
    }

    /// When to call [`Self::advance`] at the latest.
    pub fn deadline(&self) -> Instant {
        [self.transport.0.poll_timeout(), self.frontend.next_due()]
            .into_iter()
            .flatten()
            .fold(self.next_tick, Instant::min)
    }

    /// How many requests it has sent again since the last call.
    pub fn take_retransmissions(&mut self) -> u64 {
        let total = self.transport.0.retransmissions();
        total - std::mem::replace(&mut self.retransmissions, total)
    }

    /// Ends it as SIGTERM does.
    pub fn stop(mut self, now: Instant) -> Result<()> {
        self.writer.gateway().clock().set(wall(now));
        self.writer.finish()
    }

    /// Does all that is due.
    pub fn advance(&mut self, now: Instant) -> Result<Vec<Activity>> {
        let moment = Moment { instant: now, time: wall(now) };
        self.writer.gateway().clock().set(moment.time);
        self.transport.0.handle_timeout(now);
        self.frontend.receive(moment, &mut self.transport);
        for lookup in self.frontend.challenge(moment, &mut self.transport, usize::MAX) {
            self.frontend.resolved_address(moment, &mut self.transport, lookup, Err(ErrorKind::NotFound.into()));
        }
        let mut observed = Vec::new();
        for job in self.frontend.take_jobs() {
            let output = self.worker.work(job, &mut self.store);
            observed.extend(output.observed);
            for job in output.watermarks {
                observed.extend(self.worker.check_watermark(job));
            }
        }
        let mut news: Vec<Activity> = observed.iter().filter_map(appraised).collect();
        let is_tick = now >= self.next_tick;
        if is_tick {
            self.next_tick = now + TICK;
        }
        let mut io = SimulatedIo { now, frontend: &mut self.frontend, changed: Vec::new() };
        if is_tick || !observed.is_empty() {
            self.writer.turn(observed, is_tick, &mut io)?;
        }
        if let Some(failure) = self.writer.failure() {
            anyhow::bail!("{failure}");
        }
        for name in io.changed {
            news.push(Activity::Changed(number(self.store.read(|view| find_device(view, &name))?.0)));
        }
        while let Ok(response) = self.responses.try_recv() {
            self.frontend.reply(now, &mut self.transport, response);
        }
        Ok(news)
    }
}

fn appraised(observed: &PendingWrite) -> Option<Activity> {
    let token = observed.observation().token()?;
    Some(Activity::Appraised {
        device: number(observed.id()),
        token: token.token().clone(),
        nonce: token.nonce().into(),
        asked_at: instant(observed.observation().asked_at),
    })
}
