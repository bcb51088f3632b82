//! What a running verifier counts. The labels are fixed, so no device can add a series.

use std::time::Duration;

use anyhow::Result;
use avow_appraisal::{Reason, ReasonCode};
use avow_host::config::Named;
use avow_proto::binding::request::Purpose;
use avow_transport::{Endpoint, HandshakeCause};
use prometheus::proto::MetricFamily;
use prometheus::{Counter, Gauge, Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, Opts, Registry};

use crate::model::{Denial, JoinOutcome, Overload, State};

const ROUND_TRIP_BUCKETS: [f64; 13] = [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0];
const OUTCOMES: [State; 4] = [State::Trusted, State::Warning, State::Untrusted, State::Unreachable];
const CREDENTIALS: [&str; 3] = ["secret", "certificate", "result"];

/// How the schedule stands.
pub(crate) struct ScheduleGauges {
    pub(crate) lag: Duration,
    /// The time by which overload has stretched the intervals in all.
    pub(crate) slipped: Duration,
    pub(crate) overload: Option<Overload>,
}

pub(crate) struct Metrics {
    registry: Registry,
    /// In the order of [`OUTCOMES`].
    rounds: Vec<IntCounter>,
    /// These two are by reason code.
    failures: Vec<IntCounter>,
    refusals: Vec<IntCounter>,
    /// In the order of [`JoinOutcome`].
    enrolments: Vec<IntCounter>,
    /// In the order of [`CREDENTIALS`], and of [`Denial`].
    credentials: Vec<IntCounter>,
    denials: Vec<IntCounter>,
    round_trips: Histogram,
    retransmissions: IntCounter,
    dtls_sessions: IntGauge,
    handshakes: IntCounter,
    /// In the order of [`HandshakeCause::ALL`].
    failed_handshakes: Vec<IntCounter>,
    lag: Gauge,
    slip: Counter,
    overload: Gauge,
    expiry_lag: Gauge,
    commits: IntCounter,
    states_written: IntCounter,
}

impl Metrics {
    pub(crate) fn new() -> Result<Self> {
        let registry = Registry::new();
        let by_label = |name: &str, help: &str, label: &str, values: &[&str]| {
            let family = register(&registry, IntCounterVec::new(Opts::new(name, help), &[label]))?;
            anyhow::Ok(values.iter().map(|value| family.with_label_values(&[value])).collect())
        };
        let codes: Vec<_> = ReasonCode::CHOICES.iter().map(|code| code.name()).collect();
        let outcomes: Vec<_> = JoinOutcome::CHOICES.iter().map(|outcome| outcome.name()).collect();
        let denials: Vec<_> = Denial::CHOICES.iter().map(|denial| denial.name()).collect();
        let round_trips = HistogramOpts::new("avow_round_trip_seconds", "Time from a challenge to its whole answer.");
        let retransmissions = IntCounter::new("avow_retransmissions_total", "CoAP requests that were sent again.");
        let dtls_sessions = IntGauge::new("avow_dtls_sessions", "DTLS sessions that are kept.");
        let handshakes = IntCounter::new("avow_dtls_handshakes_total", "DTLS handshakes that have succeeded.");
        let causes: Vec<_> = HandshakeCause::ALL.iter().map(|cause| cause.name()).collect();
        let lag = Gauge::new("avow_schedule_lag_seconds", "How long the next challenge is overdue.");
        let slip =
            Counter::new("avow_schedule_slip_seconds_total", "Time by which overload has stretched the intervals.");
        let overload =
            Gauge::new("avow_overload", "Rounds that fall due for each that is run; 0 while the verifier keeps up.");
        let expiry_lag = Gauge::new(
            "avow_expiry_lag_seconds",
            "How long ago the oldest pass ran out whose event is not written yet.",
        );
        let commits = IntCounter::new("avow_store_commits_total", "Transactions in which rounds were stored.");
        let states_written =
            IntCounter::new("avow_states_written_total", "States that were written in full, not just renewed.");
        Ok(Self {
            rounds: by_label("avow_rounds_total", "Rounds that have ended.", "outcome", &OUTCOMES.map(State::name))?,
            failures: by_label("avow_round_failures_total", "Rounds that failed a check or warned.", "reason", &codes)?,
            refusals: by_label("avow_refusals_total", "Pushes and uploads that were turned away.", "reason", &codes)?,
            enrolments: by_label(
                "avow_enrolments_total",
                "Requests of devices to enrol themselves.",
                "outcome",
                &outcomes,
            )?,
            credentials: by_label("avow_credentials_total", "Bound requests that were granted.", "kind", &CREDENTIALS)?,
            denials: by_label(
                "avow_credential_refusals_total",
                "Bound requests that were refused.",
                "cause",
                &denials,
            )?,
            round_trips: register(&registry, Histogram::with_opts(round_trips.buckets(ROUND_TRIP_BUCKETS.into())))?,
            retransmissions: register(&registry, retransmissions)?,
            dtls_sessions: register(&registry, dtls_sessions)?,
            handshakes: register(&registry, handshakes)?,
            failed_handshakes: by_label(
                "avow_dtls_handshake_failures_total",
                "DTLS handshakes that have failed.",
                "cause",
                &causes,
            )?,
            lag: register(&registry, lag)?,
            slip: register(&registry, slip)?,
            overload: register(&registry, overload)?,
            expiry_lag: register(&registry, expiry_lag)?,
            commits: register(&registry, commits)?,
            states_written: register(&registry, states_written)?,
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

    pub(crate) fn count_enrolment(&self, outcome: JoinOutcome) {
        self.enrolments[outcome as usize].inc();
    }

    pub(crate) fn count_credential(&self, purpose: &Purpose, denial: Option<Denial>) {
        if let Some(denial) = denial {
            self.denials[denial as usize].inc();
        } else if let Some(index) = CREDENTIALS.iter().position(|kind| *kind == purpose.name()) {
            self.credentials[index].inc();
        }
    }

    pub(crate) fn note_round_trip(&self, time: Duration) {
        self.round_trips.observe(time.as_secs_f64());
    }

    /// Only the socket's thread calls this.
    pub(crate) fn note_schedule(&self, schedule: ScheduleGauges) {
        self.lag.set(schedule.lag.as_secs_f64());
        self.slip.inc_by((schedule.slipped.as_secs_f64() - self.slip.get()).max(0.0));
        self.overload.set(schedule.overload.map_or(0.0, Overload::factor));
    }

    /// Only the socket's thread calls this.
    pub(crate) fn note_transport(&self, endpoint: &Endpoint) {
        let raise = |counter: &IntCounter, total: u64| counter.inc_by(total.saturating_sub(counter.get()));
        raise(&self.retransmissions, endpoint.retransmissions());
        raise(&self.handshakes, endpoint.handshakes());
        for (counter, (_, total)) in self.failed_handshakes.iter().zip(endpoint.failed_handshakes()) {
            raise(counter, total);
        }
        self.dtls_sessions.set(endpoint.sessions() as i64);
    }

    pub(crate) fn count_write(&self, states: usize) {
        self.commits.inc();
        self.states_written.inc_by(states as u64);
    }

    /// How many commits there have been, and how many states they have written in full.
    pub(crate) fn writes(&self) -> (u64, u64) {
        (self.commits.get(), self.states_written.get())
    }

    pub(crate) fn overload(&self) -> Option<Overload> {
        Some(self.overload.get()).filter(|factor| *factor > 0.0).map(Overload::new)
    }

    pub(crate) fn note_expiry_lag(&self, lag: Duration) {
        self.expiry_lag.set(lag.as_secs_f64());
    }

    pub(crate) fn expiry_lag(&self) -> Duration {
        Duration::from_secs_f64(self.expiry_lag.get())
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
