//! What has happened: history, the audit log and reports.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, State};
use axum::response::Response;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::devices::DevicePath;
use crate::clock::{parse_since, parse_until};
use crate::fleet::HistoryFilter;
use crate::http::access::Reader;
use crate::http::app::App;
use crate::http::downloads::{AuditQuery, ReportQuery};
use crate::http::problem::Problem;
use crate::http::request::{Query, cut_page, page_limit, parameter};
use crate::model::{AuditEntry, Event, PeriodReport};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub(super) struct Period {
    /// A day or a moment in UTC, or how long ago, such as `7d`.
    since: Option<String>,
    /// Likewise. A day counts in full.
    until: Option<String>,
}

impl Period {
    fn filter(&self, app: &App) -> Result<HistoryFilter, Problem> {
        Ok(HistoryFilter {
            since: parameter("since", self.since.as_deref(), |text| parse_since(text, app.clock.now()))?,
            until: parameter("until", self.until.as_deref(), |text| parse_until(text, app.clock.now()))?,
            ..HistoryFilter::default()
        })
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub(super) struct HistoryQuery {
    /// A day or a moment in UTC, or how long ago, such as `7d`.
    since: Option<String>,
    /// Likewise. A day counts in full.
    until: Option<String>,
    /// `KEY=VALUE`, as the device had it then. Repeat it for those that had all.
    label: Option<String>,
    model: Option<String>,
    /// The `next` of the page before.
    before: Option<i64>,
    #[param(minimum = 1, maximum = 1000, default = 100)]
    limit: Option<usize>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct History {
    /// Oldest first.
    events: Vec<Event>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct HistoryPage {
    /// Newest first.
    events: Vec<Event>,
    /// What to pass as `before`. Null on the last page.
    next: Option<i64>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct AuditPage {
    /// Newest first.
    entries: Vec<AuditEntry>,
    /// What to pass as `before`. Null on the last page.
    next: Option<i64>,
}

/// List a device's changes and reboots, also those of its earlier names and enrolments.
#[utoipa::path(get, path = "/api/v1/devices/{device}/history", tag = "devices", operation_id = "device_history",
    params(DevicePath, Period), responses((status = OK, description = "All that is kept.", body = History)))]
pub(super) async fn device_history(
    _: Reader,
    Query(period): Query<Period>,
    State(app): State<Arc<App>>,
    Path(DevicePath { device }): Path<DevicePath>,
) -> Result<Json<History>, Problem> {
    let filter = period.filter(&app)?;
    let mut events = app.scans.run(move |gateway| gateway.history(&device)).await?;
    events.retain(|event| filter.matches(event));
    Ok(Json(History { events }))
}

/// List the changes and reboots of the whole fleet.
#[utoipa::path(get, path = "/api/v1/history", tag = "records", operation_id = "fleet_history", params(HistoryQuery),
    responses((status = OK, description = "One page.", body = HistoryPage)))]
pub(super) async fn history(
    _: Reader,
    State(app): State<Arc<App>>,
    Query(query): Query<HistoryQuery>,
) -> Result<Json<HistoryPage>, Problem> {
    let HistoryQuery { since, until, label, model, before, limit } = query;
    let (labels, limit) = (parameter("label", label.as_deref(), str::parse)?.unwrap_or_default(), page_limit(limit)?);
    let filter = HistoryFilter { labels, model, before, ..Period { since, until }.filter(&app)? };
    let mut events = app.scans.run(move |gateway| gateway.fleet_history(&filter, limit + 1)).await?;
    let next = cut_page(&mut events, limit).map(|last| last.id);
    Ok(Json(HistoryPage { events, next }))
}

/// List who has changed what.
#[utoipa::path(get, path = "/api/v1/audit", tag = "records", operation_id = "audit_log", params(AuditQuery),
    responses((status = OK, description = "One page.", body = AuditPage)))]
pub(super) async fn audit(
    _: Reader,
    State(app): State<Arc<App>>,
    Query(query): Query<AuditQuery>,
) -> Result<Json<AuditPage>, Problem> {
    let (filter, limit) = (query.filter(&app)?, page_limit(query.limit)?);
    let mut entries = app.scans.run(move |gateway| gateway.audit_entries(&filter, limit + 1)).await?;
    let next = cut_page(&mut entries, limit).map(|last| last.id);
    Ok(Json(AuditPage { entries, next }))
}

/// Export the audit log.
#[utoipa::path(get, path = "/api/v1/audit.csv", tag = "records", operation_id = "export_audit_log", params(AuditQuery),
    responses((status = OK, description = "Every entry that passes the filters, whatever the limit.", body = String, content_type = "text/csv")))]
pub(super) async fn audit_csv(
    _: Reader,
    State(app): State<Arc<App>>,
    Query(query): Query<AuditQuery>,
) -> Result<Response, Problem> {
    app.audit_csv(&query).await
}

/// Sum up a period for each device.
#[utoipa::path(get, path = "/api/v1/report", tag = "records", operation_id = "report", params(ReportQuery),
    responses((status = OK, description = "The report, in the format that was asked for.",
               content((PeriodReport = "application/json"), (String = "text/csv"), (String = "text/html")))))]
pub(super) async fn report(
    _: Reader,
    State(app): State<Arc<App>>,
    Query(query): Query<ReportQuery>,
) -> Result<Response, Problem> {
    app.report(query).await
}
