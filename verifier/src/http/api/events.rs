//! The stream of events. Each client reads the store at its own pace, so none can hold up another.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::IntoResponse;
use futures_util::{StreamExt, stream as streams};
use serde::Deserialize;
use tokio::sync::OwnedSemaphorePermit;
use utoipa::IntoParams;

use crate::http::access::Reader;
use crate::http::app::App;
use crate::http::metrics::require_health;
use crate::http::problem::Problem;
use crate::http::request::{Query, header_text};
use crate::model::Event;
use crate::store::Cursor;

const POLL_EVERY: Duration = Duration::from_millis(200);
/// So that proxies keep the stream open, and either side notices that the other is gone.
const COMMENT_EVERY: Duration = Duration::from_secs(5);
const EVENTS_AT_ONCE: u32 = 256;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub(super) struct Start {
    /// The ID of the last event that you have; 0 for all that are kept. The default is to start now.
    after: Option<u64>,
}

struct Subscriber {
    app: Arc<App>,
    secret: String,
    last: i64,
    _place: OwnedSemaphorePermit,
}

/// Follow every device's changes, as server-sent events.
#[utoipa::path(get, path = "/api/v1/events", tag = "fleet", operation_id = "follow_events",
    params(Start, ("Last-Event-ID" = Option<u64>, Header, description = "Like `after`, which it overrides.")),
    responses((status = OK, description = "Each event's data is an Event.", body = Event,
               content_type = "text/event-stream")))]
pub(super) async fn stream(
    Reader(secret): Reader,
    State(app): State<Arc<App>>,
    Query(Start { after }): Query<Start>,
    headers: HeaderMap,
) -> Result<impl IntoResponse, Problem> {
    let resumed = header_text(&headers, "last-event-id").filter(|id| !id.is_empty()).map(str::parse).transpose();
    let after = resumed.map_err(|_| Problem::bad_request("Last-Event-ID must be the number of an event"))?.or(after);
    require_health(&app)?;
    let highest = app.lookups.run(|gateway| gateway.read(|view| view.highest_event())).await?;
    let last = after.map_or(Some(highest), |after| i64::try_from(after).ok()).filter(|last| *last <= highest);
    let last = last.ok_or_else(|| {
        let detail =
            format!("the last event is {highest}, so this is another store or a restored one; start again from 0");
        Problem::new(StatusCode::CONFLICT, detail)
    })?;
    let place =
        app.streams.clone().try_acquire_owned().map_err(|_| Problem::unavailable("too many streams are open"))?;
    // With this ID, a client that is cut off before its first event still misses none.
    let opening = if after.is_none() { format!("id: {last}\n\n") } else { ":\n\n".into() };
    let stopping = app.stopping();
    let rest = streams::unfold(Subscriber { app, secret, last, _place: place }, |mut subscriber| async {
        subscriber.next().await.map(|text| (text, subscriber))
    });
    let body = Body::from_stream(streams::iter([opening]).chain(rest).take_until(stopping).map(Ok::<_, Infallible>));
    Ok(([(header::CONTENT_TYPE.as_str(), "text/event-stream"), ("x-accel-buffering", "no")], body))
}

impl Subscriber {
    /// None once the token has ended, or silence would no longer mean that nothing has changed.
    async fn next(&mut self) -> Option<String> {
        let started = Instant::now();
        while started.elapsed() < COMMENT_EVERY {
            require_health(&self.app).ok()?;
            let (secret, cursor) = (self.secret.clone(), Cursor { joined: 0, delivered: self.last });
            let events = self.app.lookups.run(move |gateway| {
                let bearer = gateway.bearer_of(&secret)?;
                bearer.map(|_| gateway.read(|view| view.events_after(cursor, EVENTS_AT_ONCE))).transpose()
            });
            let events = events.await.ok()??;
            if let Some(last) = events.last() {
                self.last = last.id;
                let entry =
                    |event: &Event| Some(format!("id: {}\ndata: {}\n\n", event.id, serde_json::to_string(event).ok()?));
                return events.iter().map(entry).collect();
            }
            tokio::time::sleep(POLL_EVERY).await;
        }
        Some(":\n\n".into())
    }
}
