//! Accepts connections, and bounds how many there are and how slow they may be.

use std::collections::HashMap;
use std::convert::Infallible;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::http::{HeaderMap, Request};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::task::{Id, JoinSet};
use tokio::time::timeout;

use super::app::App;
use super::tls::Tls;
use super::write_timeout::WriteTimeout;

/// Half of the usual limit on open files, so that the store can always open its own.
const MOST_CONNECTIONS: usize = 512;
const MOST_FROM_ONE: usize = 128;
const MAX_HEAD: usize = 32 << 10;
/// For the TLS handshake, for the head of a request, and between two requests.
const HEAD_TIME: Duration = Duration::from_secs(10);
/// For taking a response.
const WRITE_TIME: Duration = Duration::from_secs(30);
/// For open requests when the verifier stops.
const GRACE: Duration = Duration::from_secs(2);

/// Whom limits count a request against. One host may have a whole /64.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Client(IpAddr);

impl Client {
    pub(super) fn new(address: IpAddr) -> Self {
        Self(match address.to_canonical() {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            address => address,
        })
    }

    /// Only the last entry is the proxy's own word.
    fn forwarded(headers: &HeaderMap) -> Option<Self> {
        let list = headers.get_all("x-forwarded-for").iter().next_back()?.to_str().ok()?;
        let last = list.rsplit(',').next()?.trim();
        last.parse().or_else(|_| last.parse().map(|socket: std::net::SocketAddr| socket.ip())).ok().map(Self::new)
    }
}

pub(super) struct Listener {
    socket: TcpListener,
    tls: Option<Tls>,
    routes: Router,
    app: Arc<App>,
    connections: JoinSet<()>,
    clients: HashMap<Id, Client>,
}

impl Listener {
    pub(super) fn new(socket: TcpListener, tls: Option<Tls>, routes: Router, app: &Arc<App>) -> Self {
        Self { socket, tls, routes, app: app.clone(), connections: JoinSet::new(), clients: HashMap::new() }
    }

    pub(super) async fn run(mut self) {
        let mut stopping = std::pin::pin!(self.app.stopping());
        loop {
            tokio::select! {
                biased;
                () = &mut stopping => break,
                Some(ended) = self.connections.join_next_with_id() => {
                    self.clients.remove(&ended.map_or_else(|error| error.id(), |(id, ())| id));
                }
                accepted = self.socket.accept() => match accepted {
                    Ok((stream, peer)) => self.admit(stream, Client::new(peer.ip())),
                    // Such as too many open files, which trying again at once would not cure.
                    Err(_) => tokio::time::sleep(Duration::from_millis(50)).await,
                },
            }
        }
        drop(self.socket);
        let _some_still_open = timeout(GRACE, self.connections.join_all()).await;
    }

    /// A connection beyond the limits is closed at once.
    fn admit(&mut self, stream: tokio::net::TcpStream, client: Client) {
        let has_too_many = || self.clients.values().filter(|other| **other == client).count() >= MOST_FROM_ONE;
        if self.clients.len() >= MOST_CONNECTIONS || (!self.app.config.behind_proxy && has_too_many()) {
            return;
        }
        let _only_slower = stream.set_nodelay(true);
        let (stream, tls) = (WriteTimeout::new(stream, WRITE_TIME), self.tls.as_mut().map(Tls::acceptor));
        let (routes, app) = (self.routes.clone(), self.app.clone());
        let task = self.connections.spawn(async move {
            let Some(tls) = tls else { return serve(stream, client, routes, &app).await };
            if let Ok(Ok(stream)) = timeout(HEAD_TIME, tls.accept(stream)).await {
                serve(stream, client, routes, &app).await;
            }
        });
        self.clients.insert(task.id(), client);
    }
}

async fn serve(stream: impl AsyncRead + AsyncWrite + Unpin, peer: Client, routes: Router, app: &App) {
    let service = hyper::service::service_fn(|mut request: Request<Incoming>| {
        let forwarded = app.config.behind_proxy.then(|| Client::forwarded(request.headers())).flatten();
        request.extensions_mut().insert(forwarded.unwrap_or(peer));
        let answer = super::answer(routes.clone(), request.map(Body::new));
        async { Ok::<_, Infallible>(answer.await) }
    });
    let mut builder = http1::Builder::new();
    // So a request is finished even if its client hangs up, and no evidence is dropped halfway.
    builder.half_close(true);
    builder.timer(TokioTimer::new()).header_read_timeout(HEAD_TIME).max_buf_size(MAX_HEAD).max_header_size(MAX_HEAD);
    let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service));
    tokio::select! {
        _ = &mut connection => return,
        () = app.stopping() => connection.as_mut().graceful_shutdown(),
    }
    let _client_gone = connection.await;
}
