//! The calls into Mbed TLS. All of the project's `unsafe` code is in this module.
//!
//! Mbed TLS keeps pointers to its configuration and to our [`Io`], so the three share one allocation that never moves.
//! It follows them only during a call, and each call has the [`Context`] to itself.

mod callbacks;
mod crypto;

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ffi::c_int;
use core::ptr::{NonNull, null_mut};
use core::time::Duration;

use mbedtls_rs_sys as sys;
use rand::rngs::StdRng;
use zeroize::Zeroizing;

use crate::Instant;
use crate::dtls::Psk;
use crate::dtls::hello::SUITES;
use crate::dtls::record::CONNECTION_ID_LENGTH;

/// Our own code, outside the range of Mbed TLS's.
pub(super) const KEY_TOO_LONG: c_int = -0x10000;
/// The list ends with 0, and Mbed TLS keeps a pointer to it.
static SUITE_LIST: [c_int; 4] = [SUITES[0] as c_int, SUITES[1] as c_int, SUITES[2] as c_int, 0];
/// A saved session with connection IDs of the greatest length takes less than this.
const LONGEST_SAVED: usize = 512;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Client,
    Server,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct ErrorCode(pub(super) c_int);

fn checked(code: c_int) -> Result<usize, ErrorCode> {
    usize::try_from(code).map_err(|_| ErrorCode(code))
}

/// What the callbacks read and write in place of a socket, a clock and a source of entropy.
pub(super) struct Io {
    /// The one record that Mbed TLS reads next.
    pub(super) inbound: Vec<u8>,
    pub(super) outbound: Vec<Vec<u8>>,
    pub(super) now: Instant,
    /// A server's key.
    pub(super) psk: Option<Psk>,
    timer: Option<Instant>,
    rng: StdRng,
    /// True until a server has read the one hello whose cookie the acceptor has checked.
    accepts_cookie: bool,
    has_refused_key: bool,
}

struct Parts {
    ssl: sys::mbedtls_ssl_context,
    config: sys::mbedtls_ssl_config,
    io: Io,
}

pub(super) struct Context(NonNull<Parts>);

// SAFETY: a context owns all that it points to but constants, and Mbed TLS has no state for each thread.
unsafe impl Send for Context {}
// SAFETY: a shared reference only reads the timer.
unsafe impl Sync for Context {}

impl Context {
    pub(super) fn new(role: Role, rng: StdRng) -> Result<Self, ErrorCode> {
        crypto::install();
        let (inbound, outbound, now) = (Vec::new(), Vec::new(), Instant::ZERO);
        let io =
            Io { inbound, outbound, now, psk: None, timer: None, rng, accepts_cookie: false, has_refused_key: false };
        // Zeroes are what `mbedtls_ssl_init` and `mbedtls_ssl_config_init` write.
        let parts = Box::new(Parts { ssl: Default::default(), config: Default::default(), io });
        let mut context = Self(NonNull::from(Box::leak(parts)));
        let (endpoint, id_length) = match role {
            Role::Client => (sys::MBEDTLS_SSL_IS_CLIENT, 0),
            Role::Server => (sys::MBEDTLS_SSL_IS_SERVER, CONNECTION_ID_LENGTH),
        };
        let (config, io) = (context.config(), context.io_pointer().cast());
        // SAFETY: the pointers are valid until the context is dropped, and each callback expects an `Io`.
        context.call(|ssl| unsafe {
            let (transport, preset) = (sys::MBEDTLS_SSL_TRANSPORT_DATAGRAM, sys::MBEDTLS_SSL_PRESET_DEFAULT);
            checked(sys::mbedtls_ssl_config_defaults(config, endpoint as _, transport as _, preset as _))?;
            sys::mbedtls_ssl_conf_ciphersuites(config, SUITE_LIST.as_ptr());
            sys::mbedtls_ssl_conf_rng(config, Some(callbacks::random), io);
            // Neither is used, and each would lengthen the hello.
            sys::mbedtls_ssl_conf_session_tickets(config, sys::MBEDTLS_SSL_SESSION_TICKETS_DISABLED as _);
            sys::mbedtls_ssl_conf_encrypt_then_mac(config, sys::MBEDTLS_SSL_ETM_DISABLED as _);
            checked(sys::mbedtls_ssl_conf_cid(config, id_length, sys::MBEDTLS_SSL_UNEXPECTED_CID_IGNORE as _))?;
            if role == Role::Server {
                sys::mbedtls_ssl_conf_psk_cb(config, Some(callbacks::set_psk), io);
                let (write, check) = (callbacks::write_cookie, callbacks::check_cookie);
                sys::mbedtls_ssl_conf_dtls_cookies(config, Some(write), Some(check), io);
            }
            checked(sys::mbedtls_ssl_setup(ssl, config))?;
            sys::mbedtls_ssl_set_bio(ssl, io, Some(callbacks::send), Some(callbacks::receive), None);
            sys::mbedtls_ssl_set_timer_cb(ssl, io, Some(callbacks::set_timer), Some(callbacks::get_timer));
            Ok(())
        })?;
        Ok(context)
    }

    /// Mbed TLS is built without locks of its own. Its calls to [`crypto`] each take this lock, which is far cheaper
    /// when the thread holds it already.
    fn call<T>(&mut self, call: impl FnOnce(*mut sys::mbedtls_ssl_context) -> T) -> T {
        // SAFETY: the allocation lives as long as `self`.
        let ssl = unsafe { &raw mut (*self.0.as_ptr()).ssl };
        critical_section::with(|_| call(ssl))
    }

    fn config(&mut self) -> *mut sys::mbedtls_ssl_config {
        // SAFETY: the allocation lives as long as `self`.
        unsafe { &raw mut (*self.0.as_ptr()).config }
    }

    fn io_pointer(&self) -> *mut Io {
        // SAFETY: the allocation lives as long as `self`.
        unsafe { &raw mut (*self.0.as_ptr()).io }
    }

    pub(super) fn io(&mut self) -> &mut Io {
        // SAFETY: no callback runs while `self` is borrowed.
        unsafe { &mut *self.io_pointer() }
    }

    pub(super) fn timer(&self) -> Option<Instant> {
        // SAFETY: no callback runs while `self` is borrowed.
        unsafe { (*self.io_pointer()).timer }
    }

    pub(super) fn prepare_client(&mut self, psk: &Psk, rto: Duration) -> Result<(), ErrorCode> {
        let (config, key, identity) = (self.config(), psk.key(), psk.identity());
        let rto = rto.as_millis() as u32;
        // SAFETY: Mbed TLS copies the key and the identity.
        self.call(|ssl| unsafe {
            sys::mbedtls_ssl_conf_handshake_timeout(config, rto, 32 * rto);
            let code = sys::mbedtls_ssl_conf_psk(config, key.as_ptr(), key.len(), identity.as_ptr(), identity.len());
            checked(if code != 0 && key.len() > 32 { KEY_TOO_LONG } else { code })?;
            checked(sys::mbedtls_ssl_set_cid(ssl, sys::MBEDTLS_SSL_CID_ENABLED as _, [].as_ptr(), 0)).map(drop)
        })
    }

    pub(super) fn prepare_server(&mut self, id: [u8; CONNECTION_ID_LENGTH]) -> Result<(), ErrorCode> {
        self.io().accepts_cookie = true;
        let enabled = sys::MBEDTLS_SSL_CID_ENABLED as _;
        // SAFETY: Mbed TLS copies the ID.
        checked(self.call(|ssl| unsafe { sys::mbedtls_ssl_set_cid(ssl, enabled, id.as_ptr(), id.len()) })).map(drop)
    }

    /// Returns whether the handshake is over.
    pub(super) fn handshake(&mut self) -> Result<bool, ErrorCode> {
        // SAFETY: the context is set up.
        match self.call(|ssl| unsafe { sys::mbedtls_ssl_handshake(ssl) }) {
            sys::MBEDTLS_ERR_SSL_WANT_READ => Ok(false),
            _ if self.io().has_refused_key => Err(ErrorCode(KEY_TOO_LONG)),
            code => checked(code).map(|_| true),
        }
    }

    pub(super) fn has_connection_id(&mut self) -> bool {
        let mut enabled = 0;
        // SAFETY: the ID and its length may be null.
        self.call(|ssl| unsafe { sys::mbedtls_ssl_get_peer_cid(ssl, &mut enabled, null_mut(), null_mut()) });
        enabled == sys::MBEDTLS_SSL_CID_ENABLED as c_int
    }

    /// Returns the length of the next message, if there is one.
    pub(super) fn read(&mut self, buffer: &mut [u8]) -> Result<Option<usize>, ErrorCode> {
        // SAFETY: it writes no more than the length that it is given.
        match self.call(|ssl| unsafe { sys::mbedtls_ssl_read(ssl, buffer.as_mut_ptr(), buffer.len()) }) {
            0 | sys::MBEDTLS_ERR_SSL_WANT_READ => Ok(None),
            code => checked(code).map(Some),
        }
    }

    pub(super) fn write(&mut self, message: &[u8]) -> Result<(), ErrorCode> {
        // SAFETY: it reads no more than the length that it is given.
        checked(self.call(|ssl| unsafe { sys::mbedtls_ssl_write(ssl, message.as_ptr(), message.len()) })).map(drop)
    }

    pub(super) fn close_notify(&mut self) {
        // SAFETY: the context is set up.
        self.call(|ssl| unsafe { sys::mbedtls_ssl_close_notify(ssl) });
    }

    /// Takes the session out of the context, which can then load any other of its role.
    pub(super) fn save(&mut self) -> Result<Zeroizing<Box<[u8]>>, ErrorCode> {
        let (mut buffer, mut length) = (Zeroizing::new([0; LONGEST_SAVED]), 0);
        // SAFETY: it writes no more than the length that it is given.
        checked(self.call(|ssl| unsafe {
            sys::mbedtls_ssl_context_save(ssl, buffer.as_mut_ptr(), LONGEST_SAVED, &mut length)
        }))?;
        self.io().psk = None;
        Ok(Zeroizing::new(buffer[..length].into()))
    }

    /// It takes `self`, since a context that fails to load is of no more use.
    pub(super) fn load(mut self, saved: &[u8]) -> Result<Self, ErrorCode> {
        // SAFETY: it reads no more than the length that it is given. On failure it leaves the context zeroed.
        checked(self.call(|ssl| unsafe { sys::mbedtls_ssl_context_load(ssl, saved.as_ptr(), saved.len()) }))?;
        Ok(self)
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        let config = self.config();
        // SAFETY: both functions take a structure that is zeroed or set up.
        self.call(|ssl| unsafe {
            sys::mbedtls_ssl_free(ssl);
            sys::mbedtls_ssl_config_free(config);
        });
        // SAFETY: `new` has leaked this box, and nothing points into it any more.
        drop(unsafe { Box::from_raw(self.0.as_ptr()) });
    }
}
