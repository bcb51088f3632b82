//! The cryptography that `dimpl` is given: one cipher suite, and a way to tell it a cookie.

use alloc::vec::Vec;
use core::cell::Cell;
use std::sync::LazyLock;

use dimpl::CryptoError;
use dimpl::crypto::{CryptoProvider, HashAlgorithm, HmacProvider, SupportedDtls12CipherSuite, rust_crypto};

static PSK_SUITES: LazyLock<Vec<&dyn SupportedDtls12CipherSuite>> = LazyLock::new(|| {
    rust_crypto::default_provider().cipher_suites.iter().copied().filter(|suite| suite.suite().is_psk()).collect()
});

std::thread_local! {
    static COOKIE: Cell<Option<[u8; 32]>> = const { Cell::new(None) };
}

/// `dimpl` tests its provider for each connection, which takes milliseconds unless the curves are left out. It insists
/// on one suite of DTLS 1.3, which is never offered.
pub(super) fn provider() -> CryptoProvider {
    let whole = rust_crypto::default_provider();
    CryptoProvider {
        cipher_suites: &PSK_SUITES,
        kx_groups: &[],
        dtls13_cipher_suites: &whole.dtls13_cipher_suites[..1],
        hmac_provider: &Hmac,
        ..whole
    }
}

/// Makes `dimpl` accept a cookie that we have issued and checked.
///
/// Its own cookies are keyed by connection, so each forged hello would cost us one. It computes them, and nothing else
/// of a handshake, with `hmac_sha256`.
pub(super) fn accepting_cookie<T>(cookie: [u8; 32], work: impl FnOnce() -> T) -> T {
    COOKIE.set(Some(cookie));
    let outcome = work();
    COOKIE.set(None);
    outcome
}

#[derive(Debug)]
struct Hmac;

impl HmacProvider for Hmac {
    fn hmac_sha256(&self, key: &[u8], data: &[u8]) -> Result<[u8; 32], CryptoError> {
        COOKIE.take().map_or_else(|| rust_crypto::default_provider().hmac_provider.hmac_sha256(key, data), Ok)
    }

    fn hmac(&self, hash: HashAlgorithm, key: &[u8], data: &[u8], out: &mut [u8]) -> Result<usize, CryptoError> {
        rust_crypto::default_provider().hmac_provider.hmac(hash, key, data, out)
    }
}
