//! What a running verifier counts. The labels are fixed, so no device can add a series.

use std::time::Duration;

use anyhow::Result;
use avow_appraisal::{Reason, ReasonCode};
use avow_host::config::Named;
use prometheus::proto::MetricFamily;
use prometheus::{Counter, Gauge, Histogram, HistogramOpts, IntCounter, IntCounterVec, Opts, Registry};

use crate::model::State;

const ROUND_TRIP_BUCKETS: [f64; 13] = [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0];
const OUTCOMES: [State; 4] = [State::Trusted, State::Warning, State::Untrusted, State::Unreachable];

pub(crate) struct Metrics {
    registry: Registry,
    /// In the order of [`OUTCOMES`].
    rounds: Vec<IntCounter>,
    /// These two are by reason code.
    failures: Vec<IntCounter>,
    refusals: Vec<IntCounter>,
    round_trips: Histogram,
    retransmissions: IntCounter,
    lag: Gauge,
    slip: Counter,
}

impl Metrics {
    pub(crate) fn new() -> Result<Self> {
        let registry = Registry::new();
        let by_label = |name: &str, help: &str, label: &str, values: &[&str]| {
            let family = register(&registry, IntCounterVec::new(Opts::new(name, help), &[label]))?;
            anyhow::Ok(values.iter().map(|value| family.with_label_values(&[value])).collect())
        };
        let codes: Vec<_> = ReasonCode::CHOICES.iter().map(|code| code.name()).collect();
        let round_trips = HistogramOpts::new("avow_round_trip_seconds", "Time from a challenge to its whole answer.");
        let retransmissions = IntCounter::new("avow_retransmissions_total", "CoAP requests that were sent again.");
        let lag = Gauge::new("avow_schedule_lag_seconds", "How long the next challenge is overdue.");
        let slip =
            Counter::new("avow_schedule_slip_seconds_total", "Time by which overload has stretched the intervals.");
        Ok(Self {
            rounds: by_label("avow_rounds_total", "Rounds that have ended.", "outcome", &OUTCOMES.map(State::name))?,
            failures: by_label("avow_round_failures_total", "Rounds that failed a check or warned.", "reason", &codes)?,
            refusals: by_label("avow_refusals_total", "Pushes and uploads that were turned away.", "reason", &codes)?,
            round_trips: register(&registry, Histogram::with_opts(round_trips.buckets(ROUND_TRIP_BUCKETS.into())))?,
            retransmissions: register(&registry, retransmissions)?,
            lag: register(&registry, lag)?,
            slip: register(&registry, slip)?,
            registry,
        })
    }

    pub(crate) fn count_round(&self, outcome: State, reasons: &[Reason]) {
        if let Some(index) = OUTCOMES.iter().position(|known| *known == outcome) {
            self.rounds[index].inc();
        }
        for (index, reason) in reasons.iter().enumerate() {
            if reasons[..index].iter().all(|earlier| earlier.code() != reason.code()) {
                self.failures[reason.code() as usize].inc();
            }
        }
    }

    pub(crate) fn count_refusal(&self, code: ReasonCode) {
        self.refusals[code as usize].inc();
    }

    pub(crate) fn note_round_trip(&self, time: Duration) {
        self.round_trips.observe(time.as_secs_f64());
    }

    /// `slipped` and `retransmissions` are totals. Only the socket's thread calls this.
    pub(crate) fn note_pace(&self, lag: Duration, slipped: Duration, retransmissions: u64) {
        self.lag.set(lag.as_secs_f64());
        self.slip.inc_by((slipped.as_secs_f64() - self.slip.get()).max(0.0));
        self.retransmissions.inc_by(retransmissions.saturating_sub(self.retransmissions.get()));
    }

    pub(crate) fn gather(&self) -> Vec<MetricFamily> {
        self.registry.gather()
    }
}

pub(crate) fn register<M: prometheus::core::Collector + Clone + 'static>(
    registry: &Registry,
    metric: prometheus::Result<M>,
) -> Result<M> {
    let metric = metric?;
    registry.register(Box::new(metric.clone()))?;
    Ok(metric)
}
