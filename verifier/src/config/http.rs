use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;

use anyhow::{Context, Result};
use serde::Deserialize;

/// Where to serve: `HOST:PORT`, the same as a URL, or a port alone, which is on loopback.
#[derive(Debug, Clone, Copy)]
pub(crate) struct HttpAddress(pub(crate) SocketAddr);

impl FromStr for HttpAddress {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        anyhow::ensure!(!text.starts_with("https://"), "leave out https://; --tls-cert and --tls-key turn TLS on");
        let bare = text.trim().trim_start_matches("http://").trim_end_matches('/');
        let on_loopback = bare.trim_start_matches(':').parse().ok().map(|port: u16| (Ipv4Addr::LOCALHOST, port).into());
        (on_loopback.or_else(|| bare.to_socket_addrs().ok()?.min_by_key(SocketAddr::is_ipv6)).map(Self))
            .with_context(|| format!("{text:?} is no address to listen on; write it like 127.0.0.1:8080 or [::]:8443"))
    }
}

/// How a session on Veraison's routes spells its nonce.
#[derive(Debug, Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum NonceEncoding {
    /// Standard and padded, which the released clients read.
    #[default]
    Base64,
    /// Unpadded, as Veraison's main branch has sent it since August 2026.
    Base64url,
}
