//! `run`: keeps every device's state current.
//!
//! The socket's thread challenges devices and takes what they push, workers check signatures, one thread writes the
//! store, and HTTP and each receiver of alerts have threads of their own.

mod challenger;
mod credentials;
mod enrolments;
mod event_loop;
mod frontend;
mod listings;
mod overload;
mod pace;
mod panics;
mod psk_lookup;
mod resolver;
mod schedule;
pub mod simulation;
#[cfg(test)]
mod tests;
mod threads;
mod throttle;
mod unknown_callers;
mod watermarks;
mod worker;
mod writer;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use avow_host::{duration, files};
use avow_transport::{Driver, Uri};
use sha2::{Digest, Sha256};
use tokio::runtime::Runtime;
use tokio::sync::{mpsc, oneshot};

use self::challenger::Challenger;
use self::credentials::{CredentialCall, CredentialService};
use self::enrolments::EnrolmentService;
use self::event_loop::{EventLoop, Inbox};
use self::frontend::{CoapFrontend, Finished};
use self::listings::ListingCollector;
use self::resolver::Resolver;
use self::threads::{WorkerPool, worker_count};
use self::worker::{PushResponder, Worker};
use self::writer::StoreWriter;
use crate::alerts::AlertDispatchers;
use crate::clock::Moment;
use crate::cluster::{Heartbeat, Membership, Relay};
use crate::config::Config;
use crate::fleet::{Gateway, has_file};
use crate::http::Server;
use crate::lock;
use crate::pipeline::{CredentialIssuer, Enroller, FirstAppraiser, Issuer, PushNonceIssuer};

/// How often the store is checked for changes by commands.
const TICK: Duration = Duration::from_millis(250);
const FAILED: &str = "the daemon's thread has failed";

/// Challenges every device of a gateway, again and again.
pub struct Daemon {
    gateway: Gateway,
    driver: Driver,
    /// It comes after the driver, since its sockets must be dropped first.
    runtime: OwnRuntime,
    is_serving: bool,
    http: Option<Server>,
}

/// The runtime of the daemon's sockets. The event loop blocks at times, which it must not do on its caller's.
#[derive(Default)]
struct OwnRuntime(Option<Runtime>);

impl OwnRuntime {
    fn get(&mut self) -> Result<&Runtime> {
        Ok(match &mut self.0 {
            Some(runtime) => runtime,
            unmade => unmade.insert(tokio::runtime::Builder::new_current_thread().enable_all().build()?),
        })
    }
}

impl Drop for OwnRuntime {
    /// A plain drop would wait for name look-ups, and panics in async code.
    fn drop(&mut self) {
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}

impl Daemon {
    /// A daemon with the gateway's own configuration.
    pub fn new(gateway: Gateway) -> Self {
        let driver = Driver::new(transport_config(gateway.config()));
        Self { gateway, driver, runtime: OwnRuntime::default(), is_serving: false, http: None }
    }

    /// Sets how often each device is challenged.
    #[must_use]
    pub fn with_interval(mut self, interval: Duration) -> Self {
        self.gateway.config_mut().every = Some(interval.clamp(Duration::from_millis(1), duration::LONGEST));
        self
    }

    /// Sets how long a device has to answer.
    #[must_use]
    pub fn with_timeout(mut self, timeout: Duration) -> Self {
        self.gateway.config_mut().timeout = Some(timeout);
        self
    }

    /// Sets what it is called among the verifiers on a database. The default is the machine's name.
    #[must_use]
    pub fn with_name(mut self, name: &str) -> Self {
        self.gateway.config_mut().name = Some(name.into());
        self
    }

    /// Adds a site whose devices it reaches, as one of the verifiers on a database.
    #[must_use]
    pub fn with_site(mut self, site: &str) -> Self {
        self.gateway.config_mut().sites.push(site.into());
        self
    }

    /// Serves devices that push on `uri`, and returns the address with the port filled in.
    pub fn listen(&mut self, uri: &Uri) -> Result<SocketAddr> {
        let runtime = self.runtime.get()?.handle().clone();
        let _inside = runtime.enter();
        self.bind(uri)
    }

    /// Opens the socket in the current runtime.
    fn bind(&mut self, uri: &Uri) -> Result<SocketAddr> {
        ensure!(!uri.has_resource(), "{uri}: an address to listen on takes no path");
        let address = if uri.is_secure() {
            uri.resolve().and_then(|address| self.driver.listen_secure_deferred(address))
        } else {
            uri.resolve().and_then(|address| self.driver.listen(address))
        };
        self.is_serving |= address.is_ok();
        address.with_context(|| format!("cannot listen on {uri}; choose another address or port with --coap"))
    }

    /// Serves the API, the dashboard and the metrics on `address`, and returns it with the port filled in.
    pub fn listen_http(&mut self, address: SocketAddr) -> Result<SocketAddr> {
        Ok(self.http.insert(Server::bind(address, &mut self.gateway)?).address())
    }

    /// Runs until `stop` ends, and then writes what it has learnt. The work is done on threads of its own.
    pub async fn run(mut self, stop: impl Future<Output = ()>) -> Result<()> {
        let (started, has_started) = oneshot::channel();
        let (keep_running, stopped) = oneshot::channel::<()>();
        let (finish, mut finished) = oneshot::channel();
        let mut runtime = std::mem::take(&mut self.runtime);
        let work = self.run_on_this_thread(async {
            let _caller_gone = started.send(());
            let _sender_dropped = stopped.await;
        });
        std::thread::Builder::new().name("daemon".into()).spawn(move || {
            let _caller_gone = finish.send(runtime.get().and_then(|runtime| runtime.block_on(work)));
        })?;
        // `stop` is first polled when the daemon is ready, so a caller can do its own work in it.
        if has_started.await.is_ok() {
            tokio::select! {
                () = stop => drop(keep_running),
                outcome = &mut finished => return outcome.context(FAILED)?,
            }
        }
        finished.await.context(FAILED)?
    }

    /// Like [`Self::run`], for a caller that has nothing else on its runtime. `stop` is polled by the event loop itself,
    /// so a watchdog in it shows that the loop is alive.
    pub(crate) async fn run_on_this_thread(mut self, stop: impl Future<Output = ()>) -> Result<()> {
        let _lock = self.claim_folder()?;
        let config = self.gateway.config().clone();
        for uri in &config.coap {
            let address = self.bind(uri)?;
            tracing::info!("listening on {}://{address}", uri.scheme());
        }
        config.check_http()?;
        if let Some(warning) = config.warning() {
            tracing::warn!("{warning}");
        }
        if let Some(address) = config.http.filter(|_| self.http.is_none()) {
            self.listen_http(address.0)?;
        }
        let heartbeat = Heartbeat::begin(&self.gateway)?;
        let membership = heartbeat.as_ref().map(|heartbeat| heartbeat.membership.clone());
        let finished = self.work(membership, stop).await;
        if let Some(heartbeat) = heartbeat {
            heartbeat.finish();
        }
        finished.inspect(|()| tracing::info!("stopped"))
    }

    /// Returns the folder's lock.
    fn claim_folder(&mut self) -> Result<std::fs::File> {
        let gateway = &mut self.gateway;
        gateway.config().check_cluster(gateway.is_shared())?;
        if gateway.is_shared() {
            files::create_private_dir(gateway.dir())?;
            Config::create(gateway.dir(), Config::TEMPLATE)?;
            if has_file(gateway.dir()) && gateway.read(|view| view.is_unused())? {
                tracing::warn!("the database is empty, and store.db is not used; `copy-store` brings it over");
            }
            // This refuses a policy that was never put in force. The writer gives the warning for one that differs.
            gateway.check_policy_file()?;
        }
        let lock = lock::take(gateway.dir())?;
        gateway.note_store_in_use()?;
        gateway.ensure_in_service()?;
        Ok(lock)
    }

    async fn work(mut self, membership: Option<Membership>, stop: impl Future<Output = ()>) -> Result<()> {
        let config = self.gateway.config().clone();
        let (metrics, clock) = (self.gateway.metrics().clone(), self.gateway.clock().clone());
        let push_nonces = Arc::new(match membership {
            Some(_) => PushNonceIssuer::new(self.gateway.nonce_key().sealing_key(), config.nonce_lifetime())?.shared(),
            None => PushNonceIssuer::new(rand::random(), config.nonce_lifetime())?,
        });
        let (now, nonce_key) =
            (Moment { instant: self.driver.now(), time: clock.now() }, self.gateway.nonce_key().clone());
        let challenger = Challenger::new(now, &config, worker_count(), nonce_key, rand::random());
        let frontend =
            CoapFrontend::new(challenger, push_nonces.clone(), membership.clone(), self.gateway.result_keys().clone());
        let resolver = Resolver::new(self.gateway.dir());
        let issuer = Issuer::of(&self.gateway).fast();
        let dispatchers = AlertDispatchers::prepare(&mut self.gateway, membership.as_ref())?;
        let relay = Relay::start(&self.gateway)?;
        let listings = ListingCollector::start(&self.gateway)?;
        let writer = StoreWriter::start(self.gateway, self.is_serving, membership)?;
        let (worker, queues) = worker_for(&writer, push_nonces, issuer);
        let services = || CallerServices::new(&worker, &queues, writer.gateway().opener(), rand::random());
        let services = self.is_serving.then(services).transpose()?;
        let (workers, updates) = WorkerPool::start(writer, &worker, services)?;
        let dispatchers = dispatchers.start()?;
        let http = self.http.map(|server| server.start(workers.writer_handle(), self.is_serving)).transpose()?;

        let (mut event_loop, mut inbox) = (
            EventLoop::new(self.driver, frontend, resolver, workers, listings, metrics, clock),
            Inbox { updates, responses: queues.responses },
        );
        tracing::info!("challenging each device every {}", duration::brief(config.interval()));
        event_loop.run(&mut inbox, stop).await;
        drop((inbox, http, relay));
        let finished = event_loop.finish();
        dispatchers.finish();
        finished
    }
}

fn transport_config(config: &Config) -> avow_transport::Config {
    let transport = avow_transport::Config::default().with_dtls_engine(config.dtls_engine);
    config.dtls_sessions.map_or(transport, |sessions| transport.with_sessions(sessions.into()))
}

/// What answers the devices that call, besides the workers.
struct CallerServices {
    enrolments: EnrolmentService,
    credentials: CredentialService,
}

/// The other ends of a worker's channels.
struct WorkerQueues {
    responses: mpsc::UnboundedReceiver<Finished>,
    credential_calls: crossbeam_channel::Receiver<CredentialCall>,
}

fn worker_for(writer: &StoreWriter, push_nonces: Arc<PushNonceIssuer>, issuer: Issuer) -> (Worker, WorkerQueues) {
    let (gateway, (responses, response_queue)) = (writer.gateway(), mpsc::unbounded_channel());
    let (credentials, credential_calls) = crossbeam_channel::unbounded();
    let (clock, metrics) = (gateway.clock().clone(), gateway.metrics().clone());
    let worker = Worker {
        first_appraiser: FirstAppraiser::new(gateway, gateway.config().interval()),
        appraiser: writer.appraiser().clone(),
        push_nonces,
        unknown_callers: writer.unknown_callers().clone(),
        responder: PushResponder { issuer, clock, metrics, responses, credentials }.into(),
    };
    (worker, WorkerQueues { responses: response_queue, credential_calls })
}

impl CallerServices {
    /// Each gets a gateway from `open`. `seed` must be random and secret.
    fn new(worker: &Worker, queues: &WorkerQueues, open: impl Fn() -> Result<Gateway>, seed: [u8; 32]) -> Result<Self> {
        let PushResponder { issuer, responses, .. } = &*worker.responder;
        let enroller = Enroller::new(worker.push_nonces.clone(), issuer.clone(), seed);
        let enrolments = EnrolmentService { enroller, gateway: open()?, responses: responses.clone() };
        let credentials = CredentialService {
            issuer: CredentialIssuer::new(issuer.clone(), Sha256::digest(seed).into()),
            gateway: open()?,
            calls: queues.credential_calls.clone(),
            responses: responses.clone(),
        };
        Ok(Self { enrolments, credentials })
    }
}
