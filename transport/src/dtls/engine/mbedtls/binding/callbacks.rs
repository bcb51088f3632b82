//! What Mbed TLS calls. In each, `io` is the [`Io`] of the context that is at work, to which no other reference exists
//! meanwhile, and a pointer with a length is valid for that many bytes.

use core::ffi::{c_int, c_void};
use core::slice;
use core::time::Duration;

use mbedtls_rs_sys as sys;
use rand::Rng;

use super::Io;

pub(super) unsafe extern "C" fn send(io: *mut c_void, bytes: *const u8, length: usize) -> c_int {
    // SAFETY: see the module's comment.
    let (io, datagram) = unsafe { (&mut *io.cast::<Io>(), slice::from_raw_parts(bytes, length)) };
    io.outbound.push(datagram.into());
    length as c_int
}

pub(super) unsafe extern "C" fn receive(io: *mut c_void, bytes: *mut u8, room: usize) -> c_int {
    // SAFETY: see the module's comment.
    let (io, buffer) = unsafe { (&mut *io.cast::<Io>(), slice::from_raw_parts_mut(bytes, room)) };
    let length = io.inbound.len();
    let Some(buffer) = buffer.get_mut(..length).filter(|_| length > 0) else { return sys::MBEDTLS_ERR_SSL_WANT_READ };
    buffer.copy_from_slice(&io.inbound);
    io.inbound.clear();
    length as c_int
}

pub(super) unsafe extern "C" fn set_timer(io: *mut c_void, _intermediate_ms: u32, final_ms: u32) {
    // SAFETY: see the module's comment.
    let io = unsafe { &mut *io.cast::<Io>() };
    io.timer = (final_ms > 0).then(|| io.now + Duration::from_millis(final_ms.into()));
}

/// -1 if the timer is off, 0 if it runs, and 2 if it has fired.
pub(super) unsafe extern "C" fn get_timer(io: *mut c_void) -> c_int {
    // SAFETY: see the module's comment.
    let io = unsafe { &*io.cast::<Io>() };
    io.timer.map_or(-1, |due| if due <= io.now { 2 } else { 0 })
}

pub(super) unsafe extern "C" fn random(io: *mut c_void, bytes: *mut u8, length: usize) -> c_int {
    // SAFETY: see the module's comment.
    let (io, buffer) = unsafe { (&mut *io.cast::<Io>(), slice::from_raw_parts_mut(bytes, length)) };
    io.rng.fill_bytes(buffer);
    0
}

/// The session is credited to the identity that was looked up, so Mbed TLS must have read the same.
pub(super) unsafe extern "C" fn set_psk(
    io: *mut c_void,
    ssl: *mut sys::mbedtls_ssl_context,
    identity: *const u8,
    length: usize,
) -> c_int {
    // SAFETY: see the module's comment.
    let (io, identity) = unsafe { (&mut *io.cast::<Io>(), slice::from_raw_parts(identity, length)) };
    let Some(psk) = io.psk.as_ref().filter(|psk| psk.identity() == identity) else { return -1 };
    // SAFETY: Mbed TLS copies the key, and calls nothing of ours for it.
    let code = unsafe { sys::mbedtls_ssl_set_hs_psk(ssl, psk.key().as_ptr(), psk.key().len()) };
    io.has_refused_key = code != 0;
    code
}

pub(super) unsafe extern "C" fn check_cookie(io: *mut c_void, _: *const u8, _: usize, _: *const u8, _: usize) -> c_int {
    // SAFETY: see the module's comment.
    let io = unsafe { &mut *io.cast::<Io>() };
    if core::mem::take(&mut io.accepts_cookie) { 0 } else { -1 }
}

/// The acceptor writes all cookies, before there is a context.
pub(super) extern "C" fn write_cookie(_: *mut c_void, _: *mut *mut u8, _: *mut u8, _: *const u8, _: usize) -> c_int {
    sys::MBEDTLS_ERR_SSL_INTERNAL_ERROR
}
