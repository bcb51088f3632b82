//! The engine Mbed TLS. A session that is idle is kept as the few hundred bytes that Mbed TLS saves of it.

#[allow(unsafe_code, reason = "this is the one binding to C")]
mod binding;

use alloc::boxed::Box;
use alloc::format;
use core::cell::RefCell;
use core::time::Duration;

use mbedtls_rs_sys as sys;
use rand::SeedableRng;
use rand::rngs::StdRng;
use zeroize::Zeroizing;

use self::binding::{Context, ErrorCode, Role};
use super::{Engine, EngineError, Output};
use crate::Instant;
use crate::config::jittered;
use crate::dtls::hello::ClientHello;
use crate::dtls::record::records;
use crate::dtls::{HandshakeCause, HandshakeError, Psk};

/// RFC 5246 section 6.2.1.
const LONGEST_MESSAGE: usize = 1 << 14;

std::thread_local! {
    /// For each role, the context that a session has left last. Making one costs more than a round.
    static SPARE_CONTEXTS: RefCell<[Option<Context>; 2]> = const { RefCell::new([None, None]) };
}

pub(super) fn version() -> alloc::string::String {
    format!("{}.{}.{}", sys::MBEDTLS_VERSION_MAJOR, sys::MBEDTLS_VERSION_MINOR, sys::MBEDTLS_VERSION_PATCH)
}

enum State {
    Active(Context),
    Suspended(Zeroizing<Box<[u8]>>),
    /// It could not be saved or loaded.
    Lost,
}

pub(super) struct MbedTls {
    state: State,
    role: Role,
    is_connected: bool,
    has_connection_id: bool,
}

impl From<ErrorCode> for EngineError {
    fn from(code: ErrorCode) -> Self {
        let (cause, message) = match code.0 {
            sys::MBEDTLS_ERR_SSL_INVALID_MAC => return Self::KeyMismatch,
            sys::MBEDTLS_ERR_SSL_TIMEOUT => return Self::TimedOut,
            sys::MBEDTLS_ERR_SSL_PEER_CLOSE_NOTIFY => return Self::Closed,
            sys::MBEDTLS_ERR_SSL_BAD_PROTOCOL_VERSION => (HandshakeCause::Version, "the peer lacks DTLS 1.2".into()),
            binding::KEY_TOO_LONG => (
                HandshakeCause::Other,
                "this build takes keys of up to 32 bytes; build it with CFLAGS=-DMBEDTLS_PSK_MAX_LEN=64".into(),
            ),
            other => (HandshakeCause::Other, format!("Mbed TLS gives the error -{:#06x}", other.unsigned_abs())),
        };
        Self::Other(HandshakeError::new(cause, message))
    }
}

fn rng_from(seed: Option<u64>) -> StdRng {
    seed.map_or_else(rand::make_rng, StdRng::seed_from_u64)
}

impl MbedTls {
    pub(super) fn client(psk: &Psk, rto: Duration, seed: Option<u64>) -> Result<Self, EngineError> {
        let mut rng = rng_from(seed);
        // Without jitter, devices that are switched on together would repeat their flights together.
        let rto = jittered(rto, &mut rng);
        let mut context = Context::new(Role::Client, rng)?;
        context.prepare_client(psk, rto)?;
        Ok(Self::new(context, Role::Client))
    }

    pub(super) fn server(
        hello: &ClientHello<'_>,
        connection_id: u32,
        seed: Option<u64>,
        output: &mut Output,
    ) -> Result<Self, EngineError> {
        let mut context = Context::new(Role::Server, rng_from(seed))?;
        context.prepare_server(connection_id.to_be_bytes())?;
        let mut server = Self::new(context, Role::Server);
        server.receive(Instant::ZERO, hello.record.0, output)?;
        Ok(server)
    }

    fn new(context: Context, role: Role) -> Self {
        Self { state: State::Active(context), role, is_connected: false, has_connection_id: false }
    }

    /// Loads the session if it is suspended. The saved bytes are dropped, since a second use would repeat a nonce.
    fn context(&mut self) -> Result<&mut Context, EngineError> {
        if matches!(self.state, State::Suspended(_))
            && let State::Suspended(saved) = core::mem::replace(&mut self.state, State::Lost)
        {
            let spare = SPARE_CONTEXTS.with_borrow_mut(|spares| spares[self.role as usize].take());
            let context = spare.map_or_else(|| Context::new(self.role, rng_from(None)), Ok)?;
            self.state = State::Active(context.load(&saved)?);
        }
        match &mut self.state {
            State::Active(context) => Ok(context),
            _ => Err(EngineError::Closed),
        }
    }

    /// Lets Mbed TLS work until it needs another record.
    fn advance(&mut self, now: Instant, record: &[u8], output: &mut Output) -> Result<(), EngineError> {
        let (role, was_connected) = (self.role, self.is_connected);
        let context = self.context()?;
        context.io().inbound.extend_from_slice(record);
        // A server's timer never fires: it repeats its flight when the client repeats its own.
        if role == Role::Client {
            context.io().now = now;
        }
        let outcome = if was_connected { read_messages(context, output).map(|()| true) } else { context.handshake() };
        context.io().inbound.clear();
        output.datagrams.append(&mut context.io().outbound);
        if outcome? && !was_connected {
            self.has_connection_id = context.has_connection_id();
            self.is_connected = true;
        }
        Ok(())
    }
}

fn read_messages(context: &mut Context, output: &mut Output) -> Result<(), ErrorCode> {
    output.buffer.resize(LONGEST_MESSAGE, 0);
    while let Some(length) = context.read(&mut output.buffer)? {
        output.messages.push(output.buffer[..length].into());
    }
    Ok(())
}

impl Engine for MbedTls {
    fn handle_timeout(&mut self, now: Instant, output: &mut Output) -> Result<(), EngineError> {
        self.advance(now, &[], output)
    }

    fn poll_timeout(&self) -> Instant {
        let timer = if let State::Active(context) = &self.state { context.timer() } else { None };
        timer.unwrap_or(Instant::from_micros(u64::MAX))
    }

    fn receive(&mut self, now: Instant, datagram: &[u8], output: &mut Output) -> Result<(), EngineError> {
        for record in records(datagram) {
            // In a session, Mbed TLS would take a hello in the clear for a client that reconnects.
            if record.is_protected() || !self.is_connected {
                self.advance(now, record.0, output)?;
            }
        }
        Ok(())
    }

    fn send(&mut self, message: &[u8], output: &mut Output) -> Result<(), EngineError> {
        let context = self.context()?;
        let outcome = context.write(message);
        output.datagrams.append(&mut context.io().outbound);
        Ok(outcome?)
    }

    fn close(&mut self, output: &mut Output) {
        if let Ok(context) = self.context() {
            context.close_notify();
            output.datagrams.append(&mut context.io().outbound);
        }
        // The next session to be closed can then use the context.
        self.suspend();
    }

    fn set_key(&mut self, psk: &Psk) {
        if let State::Active(context) = &mut self.state {
            context.io().psk.get_or_insert_with(|| psk.clone());
        }
    }

    fn is_connected(&self) -> bool {
        self.is_connected
    }

    fn has_connection_id(&self) -> bool {
        self.has_connection_id
    }

    fn suspend(&mut self) -> bool {
        let State::Active(context) = &mut self.state else { return true };
        let saved = match context.save() {
            Ok(saved) => saved,
            Err(ErrorCode(sys::MBEDTLS_ERR_SSL_BAD_INPUT_DATA)) => return false,
            Err(_) => {
                self.state = State::Lost;
                return true;
            }
        };
        if let State::Active(context) = core::mem::replace(&mut self.state, State::Suspended(saved)) {
            SPARE_CONTEXTS.with_borrow_mut(|spares| spares[self.role as usize] = Some(context));
        }
        true
    }
}
