//! HTTP: the API, the dashboard, the metrics and Veraison's routes.
//!
//! One thread speaks HTTP. Work that can take long runs on a few more, each with a connection to the store of its own,
//! so no request waits in the schedule's way.

mod access;

mod api;
mod app;
mod changes;
mod crl;
mod dashboard;
mod downloads;
mod listener;
mod metrics;
mod problem;
mod request;
mod sampler;
mod tls;
mod veraison;
mod write_timeout;

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;

use anyhow::{Context, Result, ensure};
use axum::Router;
use axum::extract::Request;
use axum::http::header::{self, HeaderValue};
use axum::http::{Method, StatusCode};
use axum::response::Response;
use tokio::sync::watch;
use tower_service::Service;

use self::app::App;
use self::listener::Listener;
use self::problem::Problem;
use self::tls::Tls;
use self::veraison::Veraison;
use crate::fleet::Gateway;
use crate::pipeline::WriterHandle;

/// A bound address, and all that is served on it.
pub(crate) struct Server {
    socket: TcpListener,
    address: SocketAddr,
    tls: Option<Tls>,
    app: Arc<App>,
    veraison: Option<Veraison>,
}

/// Dropping it lets open requests end, and stops the server.
pub(crate) struct Serving {
    stop: watch::Sender<bool>,
    thread: Option<JoinHandle<()>>,
}

/// Checks the settings and reads the files that they name.
pub(crate) fn check(gateway: &Gateway) -> Result<()> {
    gateway.config().check_http()?;
    veraison::signers(gateway)?;
    if let Some(address) = gateway.config().http {
        tls_for(address.0, gateway)?;
    }
    Ok(())
}

fn tls_for(address: SocketAddr, gateway: &Gateway) -> Result<Option<Tls>> {
    let tls = Tls::configured(gateway)?;
    ensure!(
        tls.is_some() || gateway.config().behind_proxy || address.ip().to_canonical().is_loopback(),
        "{address} is not a loopback address, so tokens would cross the network in the clear; give --tls-cert and \
         --tls-key, or --behind-proxy if a proxy provides TLS"
    );
    Ok(tls)
}

impl Server {
    pub(crate) fn bind(address: SocketAddr, gateway: &mut Gateway) -> Result<Self> {
        let tls = tls_for(address, gateway)?;
        let socket = TcpListener::bind(address)
            .with_context(|| format!("cannot listen on {address}; choose another address or port with --http"))?;
        socket.set_nonblocking(true)?;
        if gateway.read(|view| view.access_tokens())?.is_empty() {
            tracing::warn!("nobody can sign in yet; make a token with `avow-verifier token add NAME --admin`");
        }
        let app = Arc::new(App::new(gateway, tls.is_some())?);
        let veraison = gateway.config().veraison.then(|| Veraison::new(app.clone(), gateway)).transpose()?;
        Ok(Self { address: socket.local_addr()?, socket, tls, app, veraison })
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }

    /// `serves_coap` says whether devices can push over that.
    pub(crate) fn start(self, writer: WriterHandle, serves_coap: bool) -> Result<Serving> {
        let Self { socket, address, tls, app, veraison } = self;
        app.takes_pushes.fetch_or(serves_coap, Ordering::Relaxed);
        let (stop, scheme) = (app.stop.clone(), if tls.is_some() { "https" } else { "http" });
        let routes = (api::routes().merge(metrics::routes()).merge(dashboard::routes()).with_state(app.clone()))
            .merge(veraison.map(|veraison| veraison.routes(writer)).unwrap_or_default());
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().thread_name("http-work").build()?;
        let socket = {
            let _inside = runtime.enter();
            tokio::net::TcpListener::from_std(socket)?
        };
        let thread = std::thread::Builder::new().name("http".into()).spawn(move || {
            let listener = Listener::new(socket, tls, routes, &app);
            runtime.block_on(async { tokio::join!(listener.run(), sampler::run(&app)) });
            runtime.shutdown_background();
        })?;
        tracing::info!("serving HTTP on {scheme}://{address}");
        Ok(Serving { stop, thread: Some(thread) })
    }
}

impl Drop for Serving {
    fn drop(&mut self) {
        self.stop.send_replace(true);
        let _failure_is_logged = self.thread.take().map(JoinHandle::join);
    }
}

/// Answers one request. Every error leaves as problem details, or for a browser as a page.
async fn answer(mut routes: Router, request: Request) -> Response {
    let (wants_page, is_get) = (dashboard::is_for_browser(&request), request.method() == Method::GET);
    let missing = if wants_page {
        "there is no such page"
    } else if veraison::owns(request.uri().path()) {
        "there is nothing at this address; Veraison's routes need --veraison"
    } else {
        "there is nothing at this address; /api/v1/openapi.json lists the API's routes"
    };
    let Ok(mut response) = routes.call(request).await;
    let status = response.status();
    if status.is_client_error() || status.is_server_error() {
        let is_plain =
            response.headers().get(header::CONTENT_TYPE).is_none_or(|kind| kind.as_bytes().starts_with(b"text/plain"));
        let problem =
            response.extensions_mut().remove::<Problem>().or(is_plain.then(|| router_problem(status, missing)));
        if let Some(problem) = problem {
            let (parts, _) = response.into_parts();
            response = if wants_page { dashboard::error_page(&problem, is_get) } else { problem.to_json() };
            let kept = parts.headers.iter().filter(|(name, _)| !name.as_str().starts_with("content-"));
            response.headers_mut().extend(kept.map(|(name, value)| (name.clone(), value.clone())));
        }
    }
    let headers = response.headers_mut();
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.entry(header::CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
    response
}

/// For what the router refuses before any handler runs.
fn router_problem(status: StatusCode, missing: &str) -> Problem {
    let detail = match status {
        StatusCode::NOT_FOUND => missing,
        StatusCode::METHOD_NOT_ALLOWED => "this address takes another method; see the Allow header",
        _ => "the address cannot be read; write names in UTF-8, and percent-encode them",
    };
    Problem::new(status, detail)
}
