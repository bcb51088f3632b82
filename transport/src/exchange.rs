//! Requests and responses as applications see them: whole, with no message layer and no blocks.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::fmt;

use bytes::Bytes;

use crate::block::Block;

/// The header, a token of 8 bytes, and the options of a block: ETag, Content-Format, Max-Age, Block2 and Size2.
const COAP_OVERHEAD: usize = 36;
/// A record's header, its nonce, and the tag of CCM or GCM.
const DTLS_OVERHEAD: usize = 37;

/// A method or a response code.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Code(pub(crate) u8);

macro_rules! codes {
    ($($name:ident $class:literal $detail:literal,)*) => {$(
        #[doc = concat!("Class ", $class, ", detail ", $detail, ".")]
        pub const $name: Self = Self($class << 5 | $detail);
    )*};
}

impl Code {
    pub(crate) const EMPTY: Self = Self(0);

    codes! {
        GET 0 1,
        POST 0 2,
        PUT 0 3,
        DELETE 0 4,
        FETCH 0 5,
        CHANGED 2 4,
        CONTENT 2 5,
        CONTINUE 2 31,
        BAD_REQUEST 4 0,
        UNAUTHORIZED 4 1,
        BAD_OPTION 4 2,
        FORBIDDEN 4 3,
        NOT_FOUND 4 4,
        METHOD_NOT_ALLOWED 4 5,
        NOT_ACCEPTABLE 4 6,
        REQUEST_INCOMPLETE 4 8,
        REQUEST_TOO_LARGE 4 13,
        UNSUPPORTED_FORMAT 4 15,
        TOO_MANY_REQUESTS 4 29,
        NOT_IMPLEMENTED 5 1,
        SERVICE_UNAVAILABLE 5 3,
        PROXYING_NOT_SUPPORTED 5 5,
    }

    /// Whether this is a 2.xx response.
    pub fn is_success(self) -> bool {
        self.0 >> 5 == 2
    }

    pub(crate) fn is_request(self) -> bool {
        (1..32).contains(&self.0)
    }

    pub(crate) fn is_response(self) -> bool {
        matches!(self.0 >> 5, 2 | 4 | 5)
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{:02}", self.0 >> 5, self.0 & 31)
    }
}

/// A request.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Request {
    pub(crate) method: Code,
    pub(crate) confirmable: bool,
    /// Whether it must not travel in the clear.
    pub(crate) is_secure: bool,
    /// What the link to the peer allows, besides the endpoint's own limits.
    pub(crate) max_datagram: u16,
    pub(crate) max_block_exponent: u8,
    #[cfg(feature = "dtls")]
    pub(crate) psk: Option<crate::Psk>,
    pub(crate) host: Option<Box<str>>,
    pub(crate) path: Box<[Box<[u8]>]>,
    pub(crate) query: Box<[Box<[u8]>]>,
    pub(crate) content_format: Option<u16>,
    pub(crate) accept: Option<u16>,
    pub(crate) echo: Option<Vec<u8>>,
    pub(crate) payload: Bytes,
}

fn segments(path: &str) -> impl Iterator<Item = &[u8]> {
    let path = path.strip_prefix('/').unwrap_or(path);
    path.as_bytes().split(|byte| *byte == b'/').filter(move |_| !path.is_empty())
}

impl Request {
    /// A confirmable request for a path such as `/attest`.
    pub fn new(method: Code, path: &str) -> Self {
        Self {
            method,
            confirmable: true,
            is_secure: false,
            max_datagram: u16::MAX,
            max_block_exponent: 6,
            #[cfg(feature = "dtls")]
            psk: None,
            host: None,
            path: segments(path).map(Box::from).collect(),
            query: Box::default(),
            content_format: None,
            accept: None,
            echo: None,
            payload: Bytes::new(),
        }
    }

    /// Sets the body and its Content-Format.
    #[must_use]
    pub fn with_body(self, content_format: u16, payload: impl Into<Bytes>) -> Self {
        Self { content_format: Some(content_format), payload: payload.into(), ..self }
    }

    /// Sets the Content-Format that the response must have.
    #[must_use]
    pub fn with_accept(self, content_format: u16) -> Self {
        Self { accept: Some(content_format), ..self }
    }

    /// Adds a query parameter.
    #[must_use]
    pub fn with_query(mut self, parameter: &str) -> Self {
        self.query = self.query.into_iter().chain([parameter.as_bytes().into()]).collect();
        self
    }

    /// Sends the request once, with no acknowledgement.
    #[must_use]
    pub fn non_confirmable(self) -> Self {
        Self { confirmable: false, ..self }
    }

    /// Sets the largest block of this request and its response, rounded down to a power of two from 16 to 1,024.
    #[must_use]
    pub fn with_block_size(self, size: usize) -> Self {
        Self { max_block_exponent: Block::exponent_for(size), ..self }
    }

    /// Sets the longest UDP payload that the link carries. Blocks are made to fit, and the flights of a DTLS handshake
    /// are cut between their records. A hello takes up to 128 bytes, and cannot be cut.
    #[must_use]
    pub fn with_max_datagram(self, size: u16) -> Self {
        Self { max_datagram: size, ..self }
    }

    /// The largest block that the link allows.
    pub(crate) fn block_exponent(&self) -> u8 {
        let host = self.host.as_ref().map_or(0, |host| 2 + host.len());
        let overhead = COAP_OVERHEAD + host + if self.is_secure { DTLS_OVERHEAD } else { 0 };
        self.max_block_exponent.min(Block::exponent_for(usize::from(self.max_datagram).saturating_sub(overhead)))
    }

    /// Sends the request over DTLS with this key.
    #[cfg(feature = "dtls")]
    #[must_use]
    pub fn with_psk(self, psk: crate::Psk) -> Self {
        Self { is_secure: true, psk: Some(psk), ..self }
    }

    /// For a request that came over DTLS: the identity that its sender gave, and the key that it has proved to hold.
    #[cfg(feature = "dtls")]
    pub fn psk(&self) -> Option<&crate::Psk> {
        self.psk.as_ref()
    }

    pub(crate) fn lacks_key(&self) -> bool {
        #[cfg(feature = "dtls")]
        if self.psk.is_some() {
            return false;
        }
        self.is_secure
    }

    /// The method.
    pub fn method(&self) -> Code {
        self.method
    }

    /// Whether the request is for this path.
    pub fn is_for(&self, path: &str) -> bool {
        self.path.iter().map(Box::as_ref).eq(segments(path))
    }

    /// The query parameters.
    pub fn query(&self) -> impl Iterator<Item = &[u8]> {
        self.query.iter().map(Box::as_ref)
    }

    /// The Content-Format of the body.
    pub fn content_format(&self) -> Option<u16> {
        self.content_format
    }

    /// Whether a response may have this Content-Format.
    pub fn accepts(&self, content_format: u16) -> bool {
        self.accept.is_none_or(|accept| accept == content_format)
    }

    /// The Echo option.
    pub fn echo(&self) -> Option<&[u8]> {
        self.echo.as_deref()
    }

    /// The body.
    pub fn payload(&self) -> &[u8] {
        &self.payload
    }
}

/// A response.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Response {
    pub(crate) code: Code,
    pub(crate) content_format: Option<u16>,
    pub(crate) max_age: Option<u32>,
    pub(crate) size_limit: Option<u32>,
    pub(crate) is_repeatable: bool,
    pub(crate) echo: Option<Vec<u8>>,
    pub(crate) payload: Bytes,
}

impl Response {
    /// A response with no options and no body.
    pub fn new(code: Code) -> Self {
        Self {
            code,
            content_format: None,
            max_age: None,
            size_limit: None,
            is_repeatable: false,
            echo: None,
            payload: Bytes::new(),
        }
    }

    /// An error with its diagnostic text.
    pub fn error(code: Code, diagnostic: &'static str) -> Self {
        Self::new(code).with_payload(diagnostic)
    }

    /// The answer to a request for `/.well-known/core`, given each resource in link format. It honours the filters of
    /// RFC 6690, such as `?rt=name`.
    pub fn discovery(request: &Request, links: &[&str]) -> Self {
        if request.method != Code::GET {
            return Self::error(Code::METHOD_NOT_ALLOWED, "use GET");
        }
        if !request.accepts(crate::LINK_FORMAT) {
            return Self::error(Code::NOT_ACCEPTABLE, "only link format");
        }
        let mut body = Vec::new();
        for link in links.iter().filter(|link| request.query().all(|filter| link_matches(link.as_bytes(), filter))) {
            body.extend_from_slice(if body.is_empty() { b"" } else { b"," });
            body.extend_from_slice(link.as_bytes());
        }
        Self::new(Code::CONTENT).with_content_format(crate::LINK_FORMAT).with_payload(body)
    }

    /// Sets the body.
    #[must_use]
    pub fn with_payload(self, payload: impl Into<Bytes>) -> Self {
        Self { payload: payload.into(), ..self }
    }

    /// Sets the Content-Format of the body.
    #[must_use]
    pub fn with_content_format(self, content_format: u16) -> Self {
        Self { content_format: Some(content_format), ..self }
    }

    /// Sets Max-Age, in seconds.
    #[must_use]
    pub fn with_max_age(self, seconds: u32) -> Self {
        Self { max_age: Some(seconds), ..self }
    }

    /// Says that a copy of the request may be handled anew, so the server need not remember this response.
    #[must_use]
    pub fn repeatable(self) -> Self {
        Self { is_repeatable: true, ..self }
    }

    /// Sets the Echo value that the client must repeat.
    #[must_use]
    pub fn with_echo(self, echo: &[u8]) -> Self {
        Self { echo: Some(echo.into()), ..self }
    }

    /// The response code.
    pub fn code(&self) -> Code {
        self.code
    }

    /// The Content-Format of the body.
    pub fn content_format(&self) -> Option<u16> {
        self.content_format
    }

    /// Max-Age, in seconds.
    pub fn max_age(&self) -> Option<u32> {
        self.max_age
    }

    /// The body.
    pub fn payload(&self) -> &[u8] {
        &self.payload
    }

    /// The body, without a copy.
    pub fn into_payload(self) -> Bytes {
        self.payload
    }
}

fn link_matches(link: &[u8], filter: &[u8]) -> bool {
    fn pair(text: &[u8]) -> (&[u8], &[u8]) {
        let mut parts = text.splitn(2, |byte| *byte == b'=');
        (parts.next().unwrap_or_default(), parts.next().unwrap_or_default())
    }
    let (name, wanted) = pair(filter);
    let mut attributes = link.split(|byte| *byte == b';').map(|part| match part {
        [b'<', target @ .., b'>'] => (&b"href"[..], target),
        _ => pair(part),
    });
    let matches = |value: &[u8]| wanted.strip_suffix(b"*").map_or(value == wanted, |prefix| value.starts_with(prefix));
    attributes.any(|(found, values)| found == name && values.split(|byte| b" \"".contains(byte)).any(matches))
}
