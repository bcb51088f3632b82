use alloc::boxed::Box;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;
use core::net::{IpAddr, Ipv6Addr, SocketAddr};
use core::str::FromStr;

use crate::{Code, Request};

/// A `coap://` or `coaps://` address. Without a scheme it is `coap://`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Uri {
    secure: bool,
    host: Host,
    port: u16,
    /// The path and query as written; empty if there are none.
    resource: Box<str>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
enum Host {
    Ip(IpAddr),
    Zoned(Box<(Ipv6Addr, String)>),
    Name(Box<str>),
}

/// Why text is not a CoAP address.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("{0}; write it like coaps://192.0.2.7:5684, coaps://pump-7.local or coap://[fe80::1%eth0]")]
pub struct UriError(&'static str);

impl FromStr for Uri {
    type Err = UriError;

    fn from_str(text: &str) -> Result<Self, UriError> {
        let (secure, rest) = match text.trim().split_once("://") {
            None => (false, text.trim()),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("coap") => (false, rest),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("coaps") => (true, rest),
            Some(_) => return Err(UriError("the scheme must be coap or coaps")),
        };
        if rest.len() > 512 || rest.chars().any(|c| c == '#' || c.is_whitespace() || c.is_control()) {
            return Err(UriError("the address is too long, or has a space or a #"));
        }
        let (authority, resource) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        let (host, port) = match authority.rsplit_once(':') {
            Some((host, port)) if !authority.ends_with(']') && authority.parse::<Ipv6Addr>().is_err() => {
                (host, port.parse().map_err(|_| UriError("the port must be a number up to 65535"))?)
            }
            _ => (authority, if secure { 5684 } else { 5683 }),
        };
        if resource.split(['/', '?', '&']).any(|part| percent_decode(part).is_none_or(|part| part.len() > 255)) {
            return Err(UriError("the path has a bad % escape or too long a segment"));
        }
        Ok(Self {
            secure,
            host: Host::parse(host)?,
            port,
            resource: if resource == "/" { "" } else { resource }.into(),
        })
    }
}

impl Host {
    fn parse(text: &str) -> Result<Self, UriError> {
        let Some(literal) = text.strip_prefix('[').and_then(|text| text.strip_suffix(']')) else {
            let is_name = text.len() <= 253
                && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
                && text.bytes().any(|byte| byte.is_ascii_alphabetic());
            return match text.parse::<IpAddr>() {
                Ok(ip) => Ok(Self::Ip(ip.to_canonical())),
                Err(_) if is_name => Ok(Self::Name(text.to_ascii_lowercase().into())),
                Err(_) => Err(UriError("the host is neither a name nor an IP address")),
            };
        };
        let (ip, zone) = literal.split_once('%').unwrap_or((literal, ""));
        let ip: Ipv6Addr = ip.parse().map_err(|_| UriError("the IPv6 address is not valid"))?;
        // RFC 6874 writes the % as %25; people write it bare.
        Ok(match zone.strip_prefix("25").filter(|zone| !zone.is_empty()).unwrap_or(zone) {
            "" => Self::Ip(ip.to_canonical()),
            zone => Self::Zoned(Box::new((ip, zone.into()))),
        })
    }
}

fn percent_decode(text: &str) -> Option<Box<[u8]>> {
    let (mut bytes, mut decoded) = (text.bytes(), Vec::new());
    while let Some(byte) = bytes.next() {
        let mut digit = || char::from(bytes.next()?).to_digit(16);
        decoded.push(if byte == b'%' { (digit()? << 4 | digit()?) as u8 } else { byte });
    }
    Some(decoded.into())
}

impl Uri {
    /// Whether the scheme is `coaps`.
    pub fn is_secure(&self) -> bool {
        self.secure
    }

    /// `coap` or `coaps`.
    pub fn scheme(&self) -> &'static str {
        if self.secure { "coaps" } else { "coap" }
    }

    /// Whether there is a path or query.
    pub fn has_resource(&self) -> bool {
        !self.resource.is_empty()
    }

    /// The socket address, if it needs no look-up.
    pub fn literal(&self) -> Option<SocketAddr> {
        if let Host::Ip(ip) = self.host { Some(SocketAddr::new(ip, self.port)) } else { None }
    }

    /// A request to this address. `default_path` applies unless the address has a path of its own.
    ///
    /// For `coaps://`, the request fails unless it is given a key. It is never sent in the clear.
    pub fn request(&self, method: Code, default_path: &str) -> Request {
        let (path, query) = self.resource.split_once('?').unwrap_or((&self.resource, ""));
        let mut request = Request { is_secure: self.secure, ..Request::new(method, default_path) };
        if let Some(path) = path.strip_prefix('/').filter(|path| !path.is_empty()) {
            request.path = path.split('/').filter_map(percent_decode).collect();
        }
        request.query = query.split('&').filter(|part| !part.is_empty()).filter_map(percent_decode).collect();
        if let Host::Name(name) = &self.host {
            request.host = Some(name.clone());
        }
        request
    }

    /// Looks up the name or the zone, preferring IPv4. This blocks.
    #[cfg(feature = "tokio")]
    pub fn resolve(&self) -> std::io::Result<SocketAddr> {
        use std::io::{Error, ErrorKind};
        use std::net::{SocketAddrV6, ToSocketAddrs, UdpSocket};
        match &self.host {
            Host::Ip(ip) => Ok(SocketAddr::new(*ip, self.port)),
            Host::Zoned(zoned) => {
                let (ip, zone) = &**zoned;
                let index = zone.parse().or_else(|_| {
                    rustix::net::netdevice::name_to_index(UdpSocket::bind("[::]:0")?, zone)
                        .map_err(|_| Error::new(ErrorKind::NotFound, alloc::format!("there is no interface {zone}")))
                })?;
                Ok(SocketAddrV6::new(*ip, self.port, 0, index).into())
            }
            Host::Name(name) => (&**name, self.port)
                .to_socket_addrs()?
                .min_by_key(SocketAddr::is_ipv6)
                .ok_or_else(|| Error::new(ErrorKind::NotFound, "the name has no address")),
        }
    }
}

impl fmt::Display for Uri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://", self.scheme())?;
        match &self.host {
            Host::Ip(IpAddr::V6(ip)) => write!(f, "[{ip}]"),
            Host::Ip(ip) => write!(f, "{ip}"),
            Host::Zoned(zoned) => write!(f, "[{}%25{}]", zoned.0, zoned.1),
            Host::Name(name) => f.write_str(name),
        }?;
        write!(f, ":{}{}", self.port, self.resource)
    }
}
