//! One run of the verifier. Its threads take turns on one processor, and their work takes virtual time.

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use avow_transport::{Endpoint, Instant, Peer};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::sync::mpsc;

use super::{CHALLENGE_LINK, Machine, SECURE_LINK, instant, number, wall};
use crate::clock::Moment;
use crate::daemon::challenger::{Challenger, Transport};
use crate::daemon::credentials::CredentialService;
use crate::daemon::enrolments::{BATCH, Call, EnrolmentService};
use crate::daemon::frontend::{CoapFrontend, Finished};
use crate::daemon::psk_lookup::find_key;
use crate::daemon::throttle::Backlog;
use crate::daemon::worker::{Job, Worker};
use crate::daemon::writer::{StoreWriter, Update, WriterIo};
use crate::daemon::{CallerServices, TICK, transport_config, worker_for};
use crate::fleet::{Gateway, find_device};
use crate::model::Event;
use crate::pipeline::{Issuer, PendingWrite, PushNonceIssuer};
use crate::store::Store;

/// The processor's time for each kind of work, in rounds that renew a pass. They are rounded from the benchmarks.
const PUSH_COST: f64 = 1.5;
const SILENT_ROUND_COST: f64 = 0.2;
/// This comes on top of a round, for a state that is written in full.
const WRITE_COST: f64 = 0.6;
/// This comes on top of a push.
const CREDENTIAL_COST: f64 = 1.5;
/// This one is an estimate: two signature checks, a signature, a sealing and a new device's rows.
const ENROLMENT_COST: f64 = 10.0;
/// The daemon starts no more rounds between two looks at its backlog.
const BURST: usize = 16;

/// Something that a running verifier has done. Devices are numbered in the order of their enrolment.
pub enum Activity {
    /// It has appraised a token as this device's, and has stored what follows.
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
    /// It has told a device that it is enrolled, perhaps not for the first time.
    Joined {
        /// The device.
        device: usize,
        /// Its name.
        name: String,
    },
    /// A challenge of this device has brought no token.
    Unanswered(usize),
    /// It has changed this device's state.
    Changed(usize),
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

/// What crosses from the store's thread to the socket's in the daemon.
struct SimulatedIo<'a> {
    now: Moment,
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

/// One run of the verifier.
pub struct Running {
    machine: Machine,
    now: Instant,
    transport: Links,
    frontend: CoapFrontend,
    /// What awaits appraisal. The processor is at work on the first.
    jobs: VecDeque<Job>,
    /// When the processor will have done that, and all that the writer has given it.
    processor_free_at: Instant,
    worker: Worker,
    enrolments: EnrolmentService,
    /// The requests to enrol that await their turn, and when the next batch of them can begin.
    calls: VecDeque<Call>,
    enrolments_free_at: Instant,
    credentials: CredentialService,
    credentials_free_at: Instant,
    store: Store,
    /// What awaits the writer.
    observed: Vec<PendingWrite>,
    writer: StoreWriter,
    writer_free_at: Instant,
    /// The rounds that the writer has taken, and not stored yet.
    unreported: Vec<Activity>,
    responses: mpsc::UnboundedReceiver<Finished>,
    next_tick: Instant,
    retransmissions: u64,
}

impl Running {
    pub(super) fn start(folder: &Gateway, machine: Machine, now: Instant, seed: [u8; 32]) -> Result<Self> {
        let mut rng = StdRng::from_seed(seed);
        let (dir, config, clock) = (folder.dir(), folder.config(), folder.clock());
        let mut endpoint = Endpoint::new(transport_config(config).with_predictable_dtls(), rng.random());
        endpoint.serve_dtls_deferred(SECURE_LINK);
        let open = || Gateway::new(dir, config.clone(), Store::scratch(dir)?, clock.clone());
        let gateway = open()?;
        let push_nonces = Arc::new(PushNonceIssuer::new(rng.random(), config.nonce_lifetime())?);
        let moment = Moment { instant: now, time: wall(now) };
        let challenger = Challenger::new(moment, config, 1, gateway.nonce_key().clone(), rng.random());
        let frontend = CoapFrontend::new(challenger, push_nonces.clone(), None, gateway.result_keys().clone());
        let issuer = Issuer::of(&gateway);
        let writer = StoreWriter::start(gateway, true, None)?;
        let (worker, queues) = worker_for(&writer, push_nonces, issuer);
        let CallerServices { enrolments, credentials } = CallerServices::new(&worker, &queues, open, rng.random())?;
        Ok(Self {
            enrolments,
            credentials,
            credentials_free_at: now,
            calls: VecDeque::new(),
            enrolments_free_at: now,
            machine,
            now,
            transport: Links(endpoint),
            frontend,
            jobs: VecDeque::new(),
            processor_free_at: now,
            worker,
            store: Store::scratch(dir)?,
            observed: Vec::new(),
            writer,
            writer_free_at: now,
            unreported: Vec::new(),
            responses: queues.responses,
            next_tick: now,
            retransmissions: 0,
        })
    }

    /// Takes datagrams, and gives those to send. Call [`Self::advance`] in between.
    pub fn endpoint(&mut self) -> &mut Endpoint {
        &mut self.transport.0
    }

    /// When to call [`Self::advance`] at the latest.
    pub fn deadline(&self) -> Instant {
        let writing =
            if self.observed.is_empty() { self.next_tick.max(self.writer_free_at) } else { self.writer_free_at };
        let appraising = self.jobs.front().map(|_| self.processor_free_at);
        let others = [
            self.transport.0.poll_timeout(),
            self.frontend.next_due(self.now),
            appraising,
            self.calls.front().map(|_| self.enrolments_free_at),
            (!self.credentials.calls.is_empty()).then_some(self.credentials_free_at),
        ];
        others.into_iter().flatten().fold(writing, Instant::min)
    }

    /// How many requests it has sent again since the last call.
    pub fn take_retransmissions(&mut self) -> u64 {
        let total = self.transport.0.retransmissions();
        total - std::mem::replace(&mut self.retransmissions, total)
    }

    /// Ends it as SIGTERM does, but in no time.
    pub fn stop(mut self, now: Instant) -> Result<Vec<Activity>> {
        let moment = self.set_clock(now);
        while let Some(job) = self.jobs.pop_front() {
            self.appraise(job);
        }
        let mut news = self.write(moment, true)?;
        self.writer.finish()?;
        news.append(&mut self.unreported);
        Ok(news)
    }

    /// Does all that is due.
    pub fn advance(&mut self, now: Instant) -> Result<Vec<Activity>> {
        let moment = self.set_clock(now);
        self.transport.0.handle_timeout(now);
        while let Some(request) = self.transport.0.poll_key_request() {
            let key = self.store.read(|view| find_key(view, request.identity(), moment.time))?;
            self.transport.0.provide_key(now, &request, key.as_deref());
        }
        self.frontend.receive(moment, &mut self.transport);
        let backlog = Backlog { appraising: self.jobs.iter().map(Job::rounds).sum(), writing: self.observed.len() };
        for lookup in self.frontend.challenge(moment, &mut self.transport, BURST, backlog) {
            self.frontend.resolved_address(moment, &mut self.transport, lookup, Err(ErrorKind::NotFound.into()));
        }
        self.frontend.gauge(now, &mut self.transport, self.writer.gateway().metrics());
        self.run_worker(now);
        // This comes before the writer's turn, so that a command can come between a verdict and its answer.
        self.issue_credentials(now);
        let is_tick = now >= self.next_tick;
        let has_work = now >= self.writer_free_at && (is_tick || !self.observed.is_empty());
        let mut news = if has_work { self.write(moment, is_tick)? } else { Vec::new() };
        news.extend(self.enrol(now)?);
        while let Ok(response) = self.responses.try_recv() {
            self.frontend.reply(now, &mut self.transport, response);
        }
        Ok(news)
    }

    fn set_clock(&mut self, now: Instant) -> Moment {
        self.now = now;
        self.writer.gateway().clock().set(wall(now));
        Moment { instant: now, time: wall(now) }
    }

    /// One batch of enrolments. Its effect shows at once, and its cost delays the next.
    fn enrol(&mut self, now: Instant) -> Result<Vec<Activity>> {
        self.calls.extend(self.frontend.take_enrolments());
        if self.calls.is_empty() || now < self.enrolments_free_at {
            return Ok(Vec::new());
        }
        let batch: Vec<_> = self.calls.drain(..self.calls.len().min(BATCH)).collect();
        let computing = self.occupy_processor(now, batch.len() as f64 * ENROLMENT_COST);
        self.enrolments_free_at = now + computing + self.machine.sync_time;
        let mut news = Vec::new();
        for name in self.enrolments.serve(&batch) {
            news.push(Activity::Joined { device: number(self.store.read(|view| find_device(view, &name))?.0), name });
        }
        Ok(news)
    }

    /// One batch of bound requests. Its effect shows at once, and its cost delays the next.
    fn issue_credentials(&mut self, now: Instant) {
        if self.credentials_free_at <= now
            && let Ok(first) = self.credentials.calls.try_recv()
        {
            let count = self.credentials.serve_from(first);
            let computing = self.occupy_processor(now, count as f64 * CREDENTIAL_COST);
            self.credentials_free_at = now + computing + self.machine.sync_time;
        }
    }

    fn run_worker(&mut self, now: Instant) {
        let is_free = self.jobs.is_empty() || self.processor_free_at <= now;
        if is_free && let Some(job) = self.jobs.pop_front() {
            self.appraise(job);
        }
        self.jobs.extend(self.frontend.take_jobs());
        if is_free && let Some(next) = self.jobs.front() {
            self.occupy_processor(now, cost_of(next));
        }
    }

    /// Returns how long so many rounds take.
    fn occupy_processor(&mut self, now: Instant, rounds: f64) -> Duration {
        let time = Duration::from_secs_f64(rounds / f64::from(self.machine.rounds_per_second.get()));
        self.processor_free_at = self.processor_free_at.max(now) + time;
        time
    }

    fn appraise(&mut self, job: Job) {
        let output = self.worker.work(job, &mut self.store);
        self.observed.extend(output.observed);
        for job in output.watermarks {
            self.observed.extend(self.worker.check_watermark(job));
        }
    }

    /// One turn of the writer. Its effect shows at once, and its cost delays the next.
    fn write(&mut self, now: Moment, is_tick: bool) -> Result<Vec<Activity>> {
        if is_tick {
            self.next_tick = now.instant + TICK;
        }
        self.unreported.extend(self.observed.iter().map(activity_of));
        let metrics = self.writer.gateway().metrics().clone();
        let (commits, states) = metrics.writes();
        let mut io = SimulatedIo { now, frontend: &mut self.frontend, changed: Vec::new() };
        self.writer.turn(std::mem::take(&mut self.observed), is_tick, &mut io)?;
        let changed = io.changed;
        if let Some(failure) = self.writer.failure() {
            anyhow::bail!("{failure}");
        }
        let (commits, states) = (metrics.writes().0 - commits, metrics.writes().1 - states);
        let computing = self.occupy_processor(now.instant, states as f64 * WRITE_COST);
        self.writer_free_at = now.instant + computing + self.machine.sync_time * commits as u32;

        let mut news = if self.writer.has_queued() { Vec::new() } else { std::mem::take(&mut self.unreported) };
        for name in changed {
            news.push(Activity::Changed(number(self.store.read(|view| find_device(view, &name))?.0)));
        }
        Ok(news)
    }
}

fn cost_of(job: &Job) -> f64 {
    match job {
        Job::Pushes(pushes) => pushes.len() as f64 * PUSH_COST,
        Job::Challenges(rounds) => {
            rounds.iter().map(|round| if round.answer().is_ok() { 1.0 } else { SILENT_ROUND_COST }).sum()
        }
    }
}

fn activity_of(observed: &PendingWrite) -> Activity {
    let (device, observation) = (number(observed.id()), observed.observation());
    let Some(token) = observation.token() else { return Activity::Unanswered(device) };
    Activity::Appraised {
        device,
        token: token.token().clone(),
        nonce: token.nonce().into(),
        asked_at: instant(observation.asked_at),
    }
}
