//! Brings one sink its events: in order, and each at least once.

#[cfg(test)]
mod tests;

use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::Result;
use avow_appraisal::time::{Time, to_millis};
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};

use super::Sink;
use super::filter::EventFilter;
use super::sink_lease::{DeliveryTurn, SinkLease};
use crate::clock::Clock;
use crate::cluster::Membership;
use crate::config::{Alert, Config};
use crate::fleet::{FaultMarkers, Gateway};
use crate::metrics::Metrics;
use crate::model::{Event, ReceiverNote};
use crate::store::{Cursor, MOST_UNDELIVERED, Store, is_store_error};

const BATCH: u32 = 256;
const LOOK_EVERY: Duration = Duration::from_millis(100);
const FIRST_RETRY: Duration = Duration::from_millis(500);
const LONGEST_RETRY: Duration = Duration::from_secs(60);
/// How long a stopping daemon waits for its sinks. What is left goes out at its next start.
const SHUTDOWN_WAIT: Duration = Duration::from_secs(2);
/// A broker should hear soon that its states are no longer kept current.
const STORE_TIMEOUT: Duration = Duration::from_secs(5);
/// A broker's states no longer count as current once an event is written or delivered this late.
const LATE_EVENT: Duration = Duration::from_secs(5);
/// A burst is over when no event has come for this long, when it has lasted that long, or when it has this many.
const BURST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_BURST: Duration = Duration::from_secs(10);
const LARGEST_BURST: usize = 20_000;
const SAVE_EVERY: Duration = Duration::from_secs(1);
/// A verifier on SQLite has this empty file in its folder while a delivery may be under way. On a database, the sink's
/// lease does that job.
const RUNNING_MARKER: &str = "alerts.running";

/// Events that have been decided on, and are still to be delivered.
struct Burst {
    events: Vec<Event>,
    began_at: Instant,
    grew_at: Instant,
}

struct AlertDispatcher {
    sink: Box<dyn Sink>,
    name: String,
    fault_markers: FaultMarkers,
    metrics: Arc<Metrics>,
    store: Store,
    /// None if no other verifier can share the store.
    lease: Option<SinkLease>,
    /// Until then, a delivery by the last run may still arrive, and would come after anything newer.
    quiet_until: Instant,
    cursor: Cursor,
    /// How far the store has the cursor.
    saved: i64,
    saved_at: Instant,
    clock: Clock,
    filter: EventFilter,
    /// The last event that the filter has decided on. It is ahead of the cursor while there is a burst.
    decided: i64,
    burst: Option<Burst>,
    /// While the next event waits for its state to last: from when to when.
    waiting: Option<std::ops::Range<Time>>,
    /// Whether the last attempt has failed.
    is_retrying: bool,
    /// Whether an event of this turn was late.
    is_late: bool,
    note: ReceiverNote,
    /// Whether the store is known to have that note.
    is_noted: bool,
    has_warned_of_loss: bool,
}

pub(crate) struct AlertDispatchers {
    dispatchers: Vec<AlertDispatcher>,
    /// The path of [`RUNNING_MARKER`], if one is needed.
    marker: Option<PathBuf>,
}

pub(crate) struct Running {
    stop: Sender<()>,
    threads: Vec<JoinHandle<()>>,
    marker: Option<PathBuf>,
    /// When the last dispatcher stops waiting for a delivery by the run before.
    quiet_until: Option<Instant>,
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
        let marker = (membership.is_none() && !sinks.is_empty()).then(|| gateway.dir().join(RUNNING_MARKER));
        let was_cut_short = marker.as_ref().is_some_and(|marker| marker.exists());
        let dispatcher = |((sink, alert), cursor): ((Box<dyn Sink>, &Alert), Cursor)| {
            let number = gateway.config().alerts.iter().take_while(|other| !std::ptr::eq(*other, alert)).count() + 1;
            let name = alert.name(gateway);
            let lease = membership.map(|membership| SinkLease::new(name.clone(), alert.timeout(), membership.clone()));
            let (fault_markers, mut store) =
                (gateway.fault_markers().clone(), gateway.connect_again()?.with_timeout(STORE_TIMEOUT));
            let mut filter = EventFilter::new(alert, sink.retains_states());
            store.read(|view| filter.load(view, &name))?;
            let note =
                ReceiverNote { number, label: sink.label(), delay: alert.after.map_or(0, to_millis), failure: None };
            // A broker needs no wait, since its connection ends with the verifier.
            let pause = if was_cut_short && !sink.retains_states() { alert.timeout() } else { Duration::ZERO };
            Ok(AlertDispatcher {
                sink,
                name,
                fault_markers,
                metrics: gateway.metrics().clone(),
                store,
                lease,
                quiet_until: Instant::now() + pause,
                cursor,
                saved: cursor.delivered,
                saved_at: Instant::now(),
                clock: gateway.clock().clone(),
                filter,
                decided: cursor.delivered,
                burst: None,
                waiting: None,
                is_retrying: false,
                is_late: false,
                note,
                is_noted: false,
                has_warned_of_loss: false,
            })
        };
        let dispatchers = sinks.into_iter().zip(&gateway.config().alerts).zip(cursors).map(dispatcher);
        Ok(Self { dispatchers: dispatchers.collect::<Result<_>>()?, marker })
    }

    pub(crate) fn start(self) -> Result<Running> {
        let Self { dispatchers, marker } = self;
        if let Some(Err(error)) = marker.as_ref().map(std::fs::File::create) {
            tracing::warn!("cannot create {RUNNING_MARKER}: {error}; after a crash, alerts may arrive out of order");
        }
        let quiet_until = dispatchers.iter().map(|dispatcher| dispatcher.quiet_until).max();
        let (stop, stopped) = crossbeam_channel::bounded(0);
        let spawn = |dispatcher: AlertDispatcher| {
            let stopped = stopped.clone();
            std::thread::Builder::new().name("alerts".into()).spawn(move || dispatcher.run(&stopped))
        };
        Ok(Running {
            stop,
            threads: dispatchers.into_iter().map(spawn).collect::<Result<_, _>>()?,
            marker,
            quiet_until,
        })
    }
}

impl Running {
    pub(crate) fn finish(self) {
        drop(self.stop);
        let deadline = Instant::now() + SHUTDOWN_WAIT;
        while Instant::now() < deadline && !self.threads.iter().all(JoinHandle::is_finished) {
            std::thread::sleep(Duration::from_millis(5));
        }
        let is_idle = self.threads.iter().all(JoinHandle::is_finished)
            && self.quiet_until.is_none_or(|until| until <= Instant::now());
        if let Some(marker) = self.marker.filter(|_| is_idle) {
            let _next_run_waits = std::fs::remove_file(marker);
        }
    }
}

impl AlertDispatcher {
    fn run(mut self, stopped: &Receiver<()>) {
        let (mut retry, mut failure, mut is_stopping) = (FIRST_RETRY, None, false);
        loop {
            let outcome = self.turn(is_stopping);
            // Another verifier may reach what we cannot.
            if let Some(lease) = self.lease.as_mut().filter(|_| is_stopping || outcome.is_err()) {
                self.sink.disconnect();
                lease.resign(&mut self.store);
            }
            // The store may be back at any moment.
            if outcome.as_ref().is_err_and(is_store_error) {
                retry = FIRST_RETRY;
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

    fn turn(&mut self, is_stopping: bool) -> Result<()> {
        let outcome = self.work(is_stopping);
        if let Err(error) = &outcome {
            self.roll_back();
            self.note_failure(error);
        }
        self.try_saving();
        outcome
    }

    fn work(&mut self, is_stopping: bool) -> Result<()> {
        match self.lease.as_mut().map_or(Ok(DeliveryTurn::GoesOn), |lease| lease.look(&mut self.store))? {
            DeliveryTurn::Theirs => {
                self.sink.disconnect();
                self.roll_back();
                return Ok(());
            }
            DeliveryTurn::Begins(cursor) => {
                self.cursor = cursor;
                self.saved = cursor.delivered;
                self.is_noted = false;
                self.roll_back();
                self.store.read(|view| self.filter.load(view, &self.name))?;
            }
            DeliveryTurn::GoesOn => {}
        }
        // A receiver that is slow from the start must show as behind meanwhile.
        self.write_note(self.note.failure.clone());
        if Instant::now() < self.quiet_until {
            return Ok(());
        }
        self.is_late = false;
        self.catch_up()?;
        let is_over =
            |burst: &Burst| burst.grew_at.elapsed() >= BURST_PAUSE || burst.began_at.elapsed() >= LONGEST_BURST;
        if is_stopping || self.is_retrying || self.burst.as_ref().is_none_or(is_over) {
            self.flush()?;
        }
        let is_recorded = !self.fault_markers.any() && self.metrics.expiry_lag() < LATE_EVENT;
        // After a late turn, more events may have waited as long. The next turn shows that.
        self.sink.rest(is_recorded && !is_stopping && !self.is_late)?;
        self.is_retrying = false;
        self.write_note(None);
        Ok(())
    }

    /// Decides on all events that are due, and delivers them unless the sink takes bursts.
    fn catch_up(&mut self) -> Result<()> {
        if self.sink.connect()? {
            self.redeliver_states()?;
        }
        loop {
            let now = self.clock.now();
            self.waiting.take_if(|waiting| !waiting.contains(&now));
            let limit = if self.waiting.is_some() { 0 } else { BATCH };
            let (events, last) = self.store.read(|view| {
                let events = view.events_for_sink(Cursor { delivered: self.decided, ..self.cursor }, limit)?;
                self.filter.read_windows(view, events.iter().map(|(_, event)| event.time).fold(now, Time::min))?;
                Ok((events, view.last_event()?))
            })?;
            let is_last_batch = events.len() < BATCH as usize;
            for (device, event) in events {
                if let Some(due) = self.filter.due_at(&event, now) {
                    self.waiting = Some(now..due);
                    break;
                }
                let (id, is_first) = (event.id, event.id <= self.cursor.joined);
                self.note_if_late(if is_first { now } else { event.time + self.filter.delay() })?;
                let chosen = self.filter.decide(&mut self.store, device, event, is_first, now)?;
                self.decided = id;
                self.send(chosen)?;
            }
            if self.waiting.is_none() && is_last_batch {
                self.decided = self.decided.max(last);
            }
            if self.waiting.is_some() || is_last_batch {
                for device in self.filter.due_for_release(now) {
                    self.note_if_late(now)?;
                    let chosen = self.filter.release(&mut self.store, device, self.decided, now)?;
                    self.send(chosen)?;
                }
                return Ok(());
            }
        }
    }

    /// Tells the sink at once if what was due at this time is late, since the turn may go on for long.
    fn note_if_late(&mut self, due: Time) -> Result<()> {
        if !self.is_late && self.clock.now() >= due + LATE_EVENT {
            self.is_late = true;
            self.sink.rest(false)?;
        }
        Ok(())
    }

    fn send(&mut self, event: Option<Event>) -> Result<()> {
        if let Some(event) = event {
            let now = Instant::now();
            let burst = self.burst.get_or_insert(Burst { events: Vec::new(), began_at: now, grew_at: now });
            burst.events.push(event);
            burst.grew_at = now;
        }
        // Devices that get no event count too, since one statement saves them all.
        let size = |burst: &Burst| burst.events.len().max(self.filter.uncommitted_devices());
        let may_grow = |burst: &Burst| self.sink.takes_bursts() && size(burst) < LARGEST_BURST;
        if self.burst.as_ref().is_some_and(may_grow) { Ok(()) } else { self.flush() }
    }

    /// Delivers what has been decided, and moves the cursor past it.
    fn flush(&mut self) -> Result<()> {
        if let Some(burst) = self.burst.take() {
            if self.filter.relies_on_what_was_told() {
                self.save()?;
            }
            self.deliver(self.cursor.delivered + 1, &burst.events)?;
            self.write_note(None);
        }
        self.cursor.delivered = self.decided;
        self.filter.commit();
        if self.saved_at.elapsed() > SAVE_EVERY {
            self.try_saving();
        }
        Ok(())
    }

    /// Goes back to the cursor. By the next attempt, an event may be outdated.
    fn roll_back(&mut self) {
        self.burst = None;
        self.waiting = None;
        self.decided = self.cursor.delivered;
        self.filter.roll_back();
    }

    /// `first` is the ID from which another verifier must repeat, should it take over meanwhile.
    fn deliver(&mut self, first: i64, events: &[Event]) -> Result<()> {
        match &mut self.lease {
            Some(lease) => lease.guard(first, || self.sink.deliver(events)),
            None => self.sink.deliver(events),
        }
    }

    /// Delivers again those delivered events that still tell a device's state, or that it is gone.
    fn redeliver_states(&mut self) -> Result<()> {
        let mut cursor = Cursor { joined: self.cursor.delivered, delivered: 0 };
        loop {
            let mut events = self.store.read(|view| view.device_events_after(cursor, BATCH))?;
            events.retain(|(_, event)| event.id <= cursor.joined);
            let Some((_, last)) = events.last() else { return Ok(()) };
            cursor.delivered = last.id;
            for (device, event) in events {
                if let Some(event) = self.filter.reminder(device, event) {
                    self.deliver(event.id, &[event])?;
                }
            }
        }
    }

    /// Writes the cursor, and what the filter holds back.
    fn save(&mut self) -> Result<()> {
        let (delivered, withheld) = (self.cursor.delivered, self.filter.unsaved());
        if delivered == self.saved && withheld.is_empty() {
            return Ok(());
        }
        match &self.lease {
            Some(lease) => lease.save(&mut self.store, delivered, &withheld)?,
            None => self.store.write(|store| {
                for (device, held) in &withheld {
                    store.set_withheld(&self.name, *device, *held)?;
                }
                store.set_delivered(&self.name, delivered)
            })?,
        }
        self.saved = delivered;
        self.filter.note_saved();
        Ok(())
    }

    /// After a delivery, a failure to save only means that some events may go out twice.
    fn try_saving(&mut self) {
        let _tried_again_later = self.save();
        self.saved_at = Instant::now();
    }

    fn note_failure(&mut self, error: &anyhow::Error) {
        self.is_retrying = true;
        if is_store_error(error) {
            return;
        }
        self.write_note(Some(format!("{error:#}")));
        let waiting = self.store.read(|view| view.undelivered(&self.name)).ok().flatten();
        let is_losing = waiting.is_some_and(|count| count > MOST_UNDELIVERED);
        if is_losing && !self.has_warned_of_loss {
            tracing::error!(
                "more than a million events wait for {}, so the oldest are no longer kept for it",
                self.note.label
            );
        }
        self.has_warned_of_loss = is_losing;
    }

    /// Tells `status` and the dashboard why deliveries fail, or that they do not.
    fn write_note(&mut self, failure: Option<String>) {
        if !self.is_noted || failure != self.note.failure {
            self.note.failure = failure;
            self.is_noted = self.store.autocommit(|store| store.set_receiver_note(&self.name, &self.note)).is_ok();
        }
    }
}
