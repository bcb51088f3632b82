//! The audit log and reports, which the API and the dashboard take the same parameters for.

use axum::http::header;
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use super::app::App;
use super::problem::Problem;
use super::request::parameter;
use crate::clock::{parse_since, parse_until};
use crate::fleet::ReportRequest;
use crate::formats::report;
use crate::store::AuditFilter;

const CSV: &str = "text/csv; charset=utf-8";

#[derive(Clone, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub(super) struct AuditQuery {
    /// A day or a moment in UTC, or how long ago, such as `7d`.
    pub(super) since: Option<String>,
    /// Likewise. A day counts in full.
    pub(super) until: Option<String>,
    /// A user's or a token's name.
    pub(super) actor: Option<String>,
    /// Such as `release.revoke`, or `release` for all of that kind.
    pub(super) action: Option<String>,
    /// The name of a device, release or token.
    pub(super) subject: Option<String>,
    pub(super) model: Option<String>,
    /// The `next` of the page before.
    pub(super) before: Option<i64>,
    #[param(minimum = 1, maximum = 1000, default = 100)]
    pub(super) limit: Option<usize>,
}

impl AuditQuery {
    pub(super) fn filter(&self, app: &App) -> Result<AuditFilter, Problem> {
        let text =
            |text: &Option<String>| text.as_deref().map(str::trim).filter(|text| !text.is_empty()).map(String::from);
        let filter = AuditFilter {
            since: parameter("since", self.since.as_deref(), |text| parse_since(text, app.clock.now()))?,
            until: parameter("until", self.until.as_deref(), |text| parse_until(text, app.clock.now()))?,
            actor: text(&self.actor),
            action: text(&self.action),
            model: text(&self.model),
            subject: text(&self.subject),
            before: self.before,
        };
        filter.check().map(|()| filter).map_err(Problem::bad_request)
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub(super) struct ReportQuery {
    /// A day or a moment in UTC, or how long ago.
    #[param(default = "30d")]
    since: Option<String>,
    /// Likewise. A day counts in full, and the default is now.
    until: Option<String>,
    /// `KEY=VALUE`. Repeat it for the devices that have all.
    label: Option<String>,
    model: Option<String>,
    #[serde(default)]
    #[param(inline)]
    format: ReportFormat,
}

#[derive(Clone, Copy, Default, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum ReportFormat {
    #[default]
    Json,
    /// A row for each device.
    Csv,
    /// CSV, with a row for each incident.
    Incidents,
    Html,
}

/// A browser saves it, so a report's page never runs under the dashboard's origin.
fn attachment(media_type: &str, name: &str, content: Vec<u8>) -> Response {
    let headers = [
        (header::CONTENT_TYPE, media_type.into()),
        (header::CONTENT_DISPOSITION, format!("attachment; filename=\"{name}\"")),
    ];
    (headers, content).into_response()
}

impl App {
    /// Oldest first.
    pub(super) async fn audit_csv(&self, query: &AuditQuery) -> Result<Response, Problem> {
        let filter = query.filter(self)?;
        let table = self.reports.run(move |gateway| {
            let mut entries = gateway.audit_entries(&filter, usize::MAX)?;
            entries.reverse();
            report::audit_csv(&entries)
        });
        Ok(attachment(CSV, "avow-audit.csv", table.await?))
    }

    pub(super) async fn report(&self, query: ReportQuery) -> Result<Response, Problem> {
        let now = self.clock.now();
        let request = ReportRequest {
            since: parameter("since", query.since.as_deref(), |text| parse_since(text, now))?
                .unwrap_or(parse_since("30d", now)?),
            until: parameter("until", query.until.as_deref(), |text| parse_until(text, now))?,
            labels: parameter("label", query.label.as_deref(), str::parse)?.unwrap_or_default(),
            model: query.model.filter(|model| !model.is_empty()),
        };
        let answer = self.reports.run(move |gateway| {
            let report = gateway.period_report(request)?;
            Ok(match query.format {
                ReportFormat::Json => axum::Json(report).into_response(),
                ReportFormat::Csv => attachment(CSV, "avow-devices.csv", report::devices_csv(&report)?),
                ReportFormat::Incidents => attachment(CSV, "avow-incidents.csv", report::incidents_csv(&report)?),
                ReportFormat::Html => {
                    attachment("text/html; charset=utf-8", "avow-report.html", report::page(&report).into())
                }
            })
        });
        answer.await
    }
}
