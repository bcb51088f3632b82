//! The dashboard. Pages are made here, where every value is escaped, and work without the one small script.

mod approval;
mod audit;
mod chart;
mod claims;
mod credentials;
mod device;
mod device_actions;
mod devices;
mod history;
mod layout;
mod maintenance;
mod overview;
mod release_actions;
mod releases;
mod sign_in;
mod software;
mod user;
mod verifiers;
mod waiting;
mod widgets;

use std::sync::Arc;

use axum::Router;
use axum::extract::Request;
use axum::http::header;
use axum::routing::{get, post};

pub(super) use self::layout::error_page;
use super::app::App;
use super::request::header_text;

const ASSETS: [(&str, &str, &str); 3] = [
    ("/assets/style.css", "text/css; charset=utf-8", include_str!("assets/style.css")),
    ("/assets/live.js", "text/javascript; charset=utf-8", include_str!("assets/live.js")),
    ("/assets/icon.svg", "image/svg+xml", include_str!("assets/icon.svg")),
];

pub(super) fn routes() -> Router<Arc<App>> {
    let pages = Router::new()
        .route("/", get(overview::page))
        .route("/sign-in", get(sign_in::page).post(sign_in::sign_in))
        .route("/sign-out", post(sign_in::sign_out))
        .route("/devices", get(devices::page))
        .route("/devices/{device}", get(device::page))
        .route("/devices/{device}/challenge", post(device_actions::challenge))
        .route("/devices/{device}/accept", post(device_actions::accept))
        .route("/devices/{device}/revoke", get(device_actions::ask_revoke).post(device_actions::revoke))
        .route("/devices/{device}/reinstate", get(device_actions::ask_reinstate).post(device_actions::reinstate))
        .route("/devices/{device}/labels", get(device_actions::ask_labels).post(device_actions::set_labels))
        .route("/devices/{device}/approve", get(approval::ask).post(approval::approve))
        .route("/waiting", get(waiting::page).post(waiting::decide))
        .route("/credentials", get(credentials::page))
        .route("/history", get(history::page))
        .route("/audit", get(audit::page))
        .route("/audit.csv", get(audit::export))
        .route("/report", get(audit::report))
        .route("/maintenance", get(maintenance::page).post(maintenance::add))
        .route("/maintenance/end", post(maintenance::end))
        .route("/releases/reinstate", get(release_actions::ask_reinstate).post(release_actions::reinstate))
        .route("/releases", get(releases::page))
        .route("/releases/deprecate", get(release_actions::ask_deprecate).post(release_actions::deprecate))
        .route("/releases/revoke", get(release_actions::ask_revoke).post(release_actions::revoke));
    ASSETS.into_iter().fold(pages, |routes, (path, kind, content)| {
        routes.route(path, get(([(header::CONTENT_TYPE, kind), (header::CACHE_CONTROL, "max-age=300")], content)))
    })
}

/// Whether an error should be a page. Some programs ask for HTML by default, and their routes never give it.
pub(super) fn is_for_browser(request: &Request) -> bool {
    let path = request.uri().path();
    header_text(request.headers(), header::ACCEPT).is_some_and(|accept| accept.contains("text/html"))
        && !["/api/", "/metrics", "/healthz", "/.well-known/"].iter().any(|start| path.starts_with(start))
        && !super::veraison::owns(path)
}
