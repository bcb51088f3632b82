//! `/metrics` and `/healthz`.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use avow_host::config::Named;
use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use axum::routing::get;
use axum::{Json, Router};
use prometheus::{Gauge, IntGauge, IntGaugeVec, Opts, Registry, TextEncoder};

use super::access::Reader;
use super::app::App;
use super::problem::Problem;
use crate::fleet::{ClusterStatus, FleetSummary};
use crate::metrics::register;
use crate::model::State as DeviceState;

const LONGEST_CHECK: Duration = Duration::from_secs(3);

pub(super) fn routes() -> Router<Arc<App>> {
    Router::new().route("/metrics", get(metrics)).route("/healthz", get(health))
}

/// Fails while evidence cannot be stored, since no state is current then.
pub(super) fn require_health(app: &App) -> Result<(), Problem> {
    if let Some(cause) = app.fault_markers.explain() {
        return Err(Problem::unavailable(format!("no device is trusted, since {cause}")));
    }
    Ok(())
}

async fn health(State(app): State<Arc<App>>) -> Result<impl IntoResponse, Problem> {
    let look = app.lookups.run(|gateway| gateway.read(|view| view.revision()));
    let silence = |_| Problem::unavailable("the store or its database does not answer");
    tokio::time::timeout(LONGEST_CHECK, look).await.map_err(silence)??;
    require_health(&app).map(|()| Json(serde_json::json!({"status": "ok"})))
}

async fn metrics(_: Reader, State(app): State<Arc<App>>) -> Result<impl IntoResponse, Problem> {
    let alerting = app.lookups.run(|gateway| {
        let (windows, now) = (gateway.windows(false)?, gateway.now());
        Ok(Alerting {
            undelivered: crate::alerts::undelivered(gateway)?,
            behind: gateway.receivers()?.iter().filter(|receiver| receiver.is_behind).count(),
            open_windows: windows.iter().filter(|window| window.is_open_at(now)).count(),
        })
    });
    let alerting = alerting.await?;
    let waiting = app.lookups.run(|gateway| gateway.read(|view| view.count_waiting(None))).await?;
    let text = render(&app, &*app.fleet_summary().await?, &alerting, waiting).map_err(Problem::internal)?;
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text))
}

struct Alerting {
    undelivered: Vec<Option<i64>>,
    behind: usize,
    open_windows: usize,
}

fn render(app: &App, fleet_summary: &FleetSummary, alerting: &Alerting, waiting: u32) -> Result<String> {
    let registry = Registry::new();
    let gauges = |name: &str, help: &str, label: &str, values: &mut dyn Iterator<Item = (String, i64)>| {
        let family = register(&registry, IntGaugeVec::new(Opts::new(name, help), &[label]))?;
        for (label, value) in values {
            family.with_label_values(&[label]).set(value);
        }
        anyhow::Ok(())
    };
    let mut states =
        DeviceState::CHOICES.iter().map(|state| (state.to_string(), fleet_summary.counts.of(*state).into()));
    gauges("avow_devices", "Devices in each state.", "state", &mut states)?;
    let mut reasons = fleet_summary.reasons.iter().map(|(code, devices)| (code.to_string(), (*devices).into()));
    gauges("avow_devices_with_reason", "Devices whose state has this reason.", "reason", &mut reasons)?;
    let mut alerts = alerting
        .undelivered
        .iter()
        .zip(1..)
        .map(|(events, number): (_, u32)| (number.to_string(), events.unwrap_or(0)));
    gauges("avow_undelivered_events", "Events that wait for each [[alert]], by its number.", "alert", &mut alerts)?;
    let behind = IntGauge::new("avow_receivers_behind", "Receivers of alerts that fail, or are over 30 s late.");
    register(&registry, behind)?.set(alerting.behind as i64);
    let windows = IntGauge::new("avow_maintenance_windows", "Maintenance windows that are open.");
    register(&registry, windows)?.set(alerting.open_windows as i64);
    register(&registry, IntGauge::new("avow_newcomers_waiting", "Devices that wait for approval."))?
        .set(waiting.into());
    if let Some(ClusterStatus { verifiers, unattended }) = &fleet_summary.cluster_status {
        let running = register(&registry, IntGauge::new("avow_verifiers", "Verifiers that run on the database."))?;
        running.set(verifiers.iter().filter(|verifier| verifier.is_running()).count() as i64);
        let left = IntGauge::new("avow_devices_unattended", "Devices with an address that no verifier challenges.");
        register(&registry, left)?.set(unattended.iter().map(|group| i64::from(group.devices)).sum());
    }
    gauges("avow_build_info", "Always 1.", "version", &mut [(env!("CARGO_PKG_VERSION").into(), 1)].into_iter())?;
    let interval = register(&registry, Gauge::new("avow_interval_seconds", "How often each device is challenged."))?;
    interval.set(app.config.interval().as_secs_f64());
    let failing = register(&registry, IntGauge::new("avow_store_failing", "1 while evidence cannot be stored."))?;
    failing.set(require_health(app).is_err().into());
    Ok(TextEncoder::new().encode_to_string(&[registry.gather(), app.metrics.gather()].concat())?)
}
