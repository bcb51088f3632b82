//! Brings one sink its events: in order, and each at least once.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::Result;
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};

use super::Sink;
use super::sink_lease::{DeliveryTurn, SinkLease};
use crate::cluster::Membership;
use crate::config::{Alert, Config};
use crate::fleet::{FaultMarkers, Gateway};
use crate::metrics::Metrics;
use crate::model::Event;
use crate::store::{Cursor, Store, is_store_error};

const BATCH: u32 = 256;
const LOOK_EVERY: Duration = Duration::from_millis(100);
const FIRST_RETRY: Duration = Duration::from_millis(500);
const LONGEST_RETRY: Duration = Duration::from_secs(60);
/// How long a stopping daemon waits for its sinks. What is left goes out at its next start.
const SHUTDOWN_WAIT: Duration = Duration::from_secs(2);
/// A broker should hear soon that its states are no longer kept current.
const STORE_TIMEOUT: Duration = Duration::from_secs(5);
/// They are not once the event of a pass that has run out is this late.
const LATE_EXPIRY: Duration = Duration::from_secs(5);

struct AlertDispatcher {
    sink: Box<dyn Sink>,
    name: String,
    fault_markers: FaultMarkers,
    metrics: Arc<Metrics>,
    store: Store,
    /// None if no other verifier can share the store.
    lease: Option<SinkLease>,
    cursor: Cursor,
    /// How far the store has the cursor.
    saved: i64,
}

pub(crate) struct AlertDispatchers(Vec<AlertDispatcher>);

pub(crate) struct Running {
    stop: Sender<()>,
    threads: Vec<JoinHandle<()>>,
}

impl AlertDispatchers {
    /// From now on, events are kept for the configured sinks, and for no others but those of other verifiers.
    pub(crate) fn prepare(gateway: &mut Gateway, membership: Option<&Membership>) -> Result<Self> {
        let sinks = super::sinks(gateway)?;
        let names = super::names(gateway);
        // Settings that are empty or gone have probably been lost, so the events are kept for when they are back.
        let has_settings = Config::is_in(gateway.dir()) && !gateway.config().is_blank;
        let cursors: Vec<_> = gateway.write(|store| {
            if has_settings {
                store.forget_sinks_but(&names)?;
            }
            names.iter().map(|name| store.register_sink(name)).collect()
        })?;
        let dispatcher = |((sink, alert), cursor): ((Box<dyn Sink>, &Alert), Cursor)| {
            let name = alert.name(gateway);
            let lease = membership.map(|membership| SinkLease::new(name.clone(), alert.timeout(), membership.clone()));
            let (fault_markers, store) =
                (gateway.fault_markers().clone(), gateway.connect_again()?.with_timeout(STORE_TIMEOUT));
            let metrics = gateway.metrics().clone();
            Ok(AlertDispatcher { sink, name, fault_markers, metrics, store, lease, cursor, saved: cursor.delivered })
        };
        sinks.into_iter().zip(&gateway.config().alerts).zip(cursors).map(dispatcher).collect::<Result<_>>().map(Self)
    }

    pub(crate) fn start(self) -> Result<Running> {
        let (stop, stopped) = crossbeam_channel::bounded(0);
        let spawn = |dispatcher: AlertDispatcher| {
            let stopped = stopped.clone();
            std::thread::Builder::new().name("alerts".into()).spawn(move || dispatcher.run(&stopped))
        };
        Ok(Running { stop, threads: self.0.into_iter().map(spawn).collect::<Result<_, _>>()? })
    }
}

impl Running {
    pub(crate) fn finish(self) {
        drop(self.stop);
        let deadline = Instant::now() + SHUTDOWN_WAIT;
        while Instant::now() < deadline && !self.threads.iter().all(JoinHandle::is_finished) {
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}

impl AlertDispatcher {
    fn run(mut self, stopped: &Receiver<()>) {
        let (mut retry, mut failure, mut is_stopping) = (FIRST_RETRY, None, false);
        loop {
            let outcome = self.work(is_stopping);
            self.save();
            // Another verifier may reach what we cannot.
            if let Some(lease) = self.lease.as_mut().filter(|_| is_stopping || outcome.is_err()) {
                self.sink.disconnect();
                lease.resign(&mut self.store);
                // The database may be back at any moment.
                retry = if outcome.as_ref().is_err_and(is_store_error) { FIRST_RETRY } else { retry };
            }
            let (label, error) = (self.sink.label(), outcome.err().map(|error| format!("{error:#}")));
            match (&error, &failure) {
                (Some(error), before) if before.as_ref() != Some(error) => {
                    tracing::error!(cause = error, "cannot alert {label}; its events are kept, and tried again");
                }
                (None, Some(_)) => tracing::info!("{label} takes alerts again"),
                _ => {}
            }
            let pause = if error.is_some() { retry.mul_f64(rand::random_range(0.5..1.0)) } else { LOOK_EVERY };
            retry = if error.is_some() { LONGEST_RETRY.min(retry * 2) } else { FIRST_RETRY };
            failure = error;
            if is_stopping {
                return;
            }
            is_stopping = stopped.recv_timeout(pause) == Err(RecvTimeoutError::Disconnected);
        }
    }

    fn work(&mut self, is_stopping: bool) -> Result<()> {
        match self.lease.as_mut().map_or(Ok(DeliveryTurn::GoesOn), |lease| lease.look(&mut self.store))? {
            DeliveryTurn::Theirs => {
                self.sink.disconnect();
                return Ok(());
            }
            DeliveryTurn::Begins(cursor) => {
                self.cursor = cursor;
                self.saved = cursor.delivered;
            }
            DeliveryTurn::GoesOn => {}
        }
        self.catch_up()?;
        self.sink.rest(!is_stopping && !self.fault_markers.any() && self.metrics.expiry_lag() < LATE_EXPIRY)
    }

    fn deliver(&mut self, event: &Event) -> Result<()> {
        match &mut self.lease {
            Some(lease) => lease.guard(event.id, || self.sink.deliver(event)),
            None => self.sink.deliver(event),
        }
    }

    fn catch_up(&mut self) -> Result<()> {
        if self.sink.connect()? {
            self.redeliver_states()?;
        }
        loop {
            let (events, last) =
                self.store.read(|view| Ok((view.events_after(self.cursor, BATCH)?, view.last_event()?)))?;
            let mut saved_at = Instant::now();
            for event in &events {
                if event.id <= self.cursor.joined || self.sink.wants(event.kind) {
                    self.deliver(event)?;
                }
                self.cursor.delivered = event.id;
                if saved_at.elapsed() > Duration::from_secs(1) {
                    self.save();
                    saved_at = Instant::now();
                }
            }
            if events.len() < BATCH as usize {
                self.cursor.delivered = self.cursor.delivered.max(last);
                return Ok(());
            }
            self.save();
        }
    }

    /// Delivers again those delivered events that still tell a device's state, or that it is gone.
    fn redeliver_states(&mut self) -> Result<()> {
        let mut cursor = Cursor { joined: self.cursor.delivered, delivered: 0 };
        loop {
            let mut events = self.store.read(|view| view.events_after(cursor, BATCH))?;
            events.retain(|event| event.id <= cursor.joined);
            events.iter().try_for_each(|event| self.deliver(event))?;
            let Some(last) = events.last() else { return Ok(()) };
            cursor.delivered = last.id;
        }
    }

    /// A failure only means that some events may go out twice.
    fn save(&mut self) {
        let delivered = self.cursor.delivered;
        let mut write = || match &self.lease {
            Some(lease) => lease.save(&mut self.store, delivered),
            None => self.store.write(|store| store.set_delivered(&self.name, delivered)),
        };
        if delivered != self.saved && write().is_ok() {
            self.saved = delivered;
        }
    }
}
