//! Decides what each request gets. It does no I/O and signs nothing.

mod access;
mod limiter;

use alloc::string::ToString;
use alloc::vec::Vec;

use avow_proto::binding;
use avow_transport::{Code, Instant, OCTET_STREAM, Peer, Request, Response};

use self::access::AccessControl;
#[cfg(feature = "daemon")]
pub(crate) use self::access::is_private;
pub use self::access::{Network, NetworkError};
use self::limiter::RateLimiter;

const RESULT_FORMAT: u16 = 263;
const ATTEST_LINK: &str = "</attest>;rt=\"avow.attest\";ct=";
const RESULT_LINK: &str = "</result>;rt=\"avow.result\";ct=263";

/// A request for a token that has passed every check.
#[derive(Debug, Clone)]
pub struct Challenge {
    nonce: Vec<u8>,
    success: Code,
    wants_watermark: bool,
    is_confidential: bool,
}

impl Challenge {
    /// A challenge from this device itself.
    pub fn new(nonce: &[u8]) -> Self {
        Self { nonce: nonce.into(), success: Code::CONTENT, wants_watermark: false, is_confidential: true }
    }

    /// Asks for the watermark too.
    #[must_use]
    pub fn with_watermark(self) -> Self {
        Self { wants_watermark: true, ..self }
    }

    /// Says that strangers may see the token.
    #[must_use]
    pub fn public(self) -> Self {
        Self { is_confidential: false, ..self }
    }

    /// Says that only the verifier can see the token.
    #[must_use]
    pub fn confidential(self) -> Self {
        Self { is_confidential: true, ..self }
    }

    /// What the tokens that are nested in this one's answer.
    #[cfg(feature = "daemon")]
    pub(crate) fn for_submodules(&self) -> Self {
        Self { nonce: binding::nested_nonce(&self.nonce).into(), ..self.clone() }
    }

    /// Whether an AISS token must carry its watermark.
    pub fn wants_watermark(&self) -> bool {
        self.wants_watermark
    }

    /// Whether the token may hold private claims, such as a location.
    pub fn is_confidential(&self) -> bool {
        self.is_confidential
    }

    /// The nonce that the token must carry.
    pub fn nonce(&self) -> &[u8] {
        &self.nonce
    }
}

/// What to do with a request. It will get no further variant, since a caller must act on each.
#[derive(Debug)]
pub enum Decision {
    /// Send this.
    Respond(Response),
    /// Make a token, and send [`Responder::answer`].
    Attest(Challenge),
}

/// The resources `/attest`, `/result` and `/.well-known/core`.
pub struct Responder {
    content_format: u16,
    access: AccessControl,
    limiter: RateLimiter,
    result: Option<Vec<u8>>,
}

impl Responder {
    /// Challenges per second from one address, unless set otherwise.
    pub const DEFAULT_RATE: u32 = 50;

    /// A responder for tokens of this Content-Format, open to loopback and DTLS alone. `seed` must be secret: it keys Echo.
    pub fn new(content_format: u16, seed: [u8; 32]) -> Self {
        Self {
            content_format,
            access: AccessControl::new(seed),
            limiter: RateLimiter::new(Self::DEFAULT_RATE),
            result: None,
        }
    }

    /// Also answers this network over plain CoAP. If it is the whole Internet, challengers first prove their address with Echo.
    #[must_use]
    pub fn with_allowed_network(mut self, network: Network) -> Self {
        self.access.allow(network);
        self
    }

    /// Sets how many challenges a second one address may make. All together may make four times as many.
    #[must_use]
    pub fn with_rate_limit(self, per_second: u32) -> Self {
        Self { limiter: RateLimiter::new(per_second), ..self }
    }

    /// The Content-Format of its tokens.
    pub fn content_format(&self) -> u16 {
        self.content_format
    }

    /// Sets the signed result that it shows at `/result`.
    pub fn set_result(&mut self, result: Option<&[u8]>) {
        if self.result.as_deref() != result {
            self.result = result.map(Vec::from);
        }
    }

    /// Decides on one request.
    pub fn handle(&mut self, now: Instant, peer: Peer, request: &Request) -> Decision {
        self.admit(now, peer, request).map_or_else(Decision::Respond, Decision::Attest)
    }

    fn admit(&mut self, now: Instant, peer: Peer, request: &Request) -> Result<Challenge, Response> {
        let require = |holds: bool, code: Code, diagnostic: &'static str| {
            holds.then_some(()).ok_or(Response::error(code, diagnostic))
        };
        self.access.check_allowed(peer)?;
        if request.is_for("/.well-known/core") {
            // `format!` would cost firmware a kilobyte.
            let links = [&(ATTEST_LINK.to_string() + &self.content_format.to_string()), RESULT_LINK];
            return Err(Response::discovery(request, &links[..1 + usize::from(self.result.is_some())]));
        }
        if request.is_for("/result") {
            require(request.method() == Code::GET, Code::METHOD_NOT_ALLOWED, "use GET")?;
            require(request.accepts(RESULT_FORMAT), Code::NOT_ACCEPTABLE, "the result is a CWT, format 263")?;
            self.access.check_echo(now, peer, request.echo())?;
            self.limiter.take(now, peer.address().ip())?;
            let result = self.result.clone().ok_or(Response::error(Code::NOT_FOUND, "there is no result"))?;
            return Err(Response::new(Code::CONTENT)
                .with_content_format(RESULT_FORMAT)
                .with_max_age(0)
                .with_payload(result));
        }
        require(request.is_for("/attest"), Code::NOT_FOUND, "try /attest")?;
        let success = match request.method() {
            Code::FETCH => Code::CONTENT,
            Code::POST => Code::CHANGED,
            _ => return Err(Response::error(Code::METHOD_NOT_ALLOWED, "use FETCH or POST")),
        };
        let is_raw = request.content_format().is_none_or(|format| format == OCTET_STREAM);
        require(is_raw, Code::UNSUPPORTED_FORMAT, "send the raw nonce, format 42")?;
        require(request.accepts(self.content_format), Code::NOT_ACCEPTABLE, "no token in that format")?;
        require(
            matches!(request.payload().len(), 32 | 48 | 64),
            Code::BAD_REQUEST,
            "nonce must be 32, 48 or 64 bytes",
        )?;
        require(!binding::is_bound(request.payload()), Code::FORBIDDEN, "a bound challenge")?;
        // Echo comes first, so that forged addresses cannot use up the allowance of real ones.
        self.access.check_echo(now, peer, request.echo())?;
        self.limiter.take(now, peer.address().ip())?;
        let asks = |word: &[u8]| request.query().any(|parameter| parameter == word);
        let is_confidential = access::is_private(peer) && !asks(b"public");
        Ok(Challenge { nonce: request.payload().into(), success, wants_watermark: asks(b"watermark"), is_confidential })
    }

    /// The response that carries `token`, or 5.03 if none could be made.
    pub fn answer(&self, challenge: &Challenge, token: Option<Vec<u8>>) -> Response {
        match token {
            Some(token) => Response::new(challenge.success)
                .with_content_format(self.content_format)
                .with_max_age(0)
                .with_payload(token),
            None => Response::error(Code::SERVICE_UNAVAILABLE, "cannot make a token now").with_max_age(5),
        }
    }
}
