//! Gives Mbed TLS the crates `aes` and `sha2`. `mbedtls-rs-sys` builds its own for microcontrollers: they use none of
//! the processor's instructions for this, and its AES does not take constant time.
//!
//! Each state lies in a work area, which is part of a structure that Mbed TLS owns.

use alloc::boxed::Box;
use std::sync::Once;

use aes::Aes128Enc;
use aes::cipher::{BlockCipherEncrypt, KeyInit};
use mbedtls_rs_sys::hook::WorkArea;
use mbedtls_rs_sys::hook::aes::{AesBlock, MbedtlsAes, hook_aes};
use mbedtls_rs_sys::hook::digest::{MbedtlsDigest, MbedtlsSha256, hook_sha256};
use mbedtls_rs_sys::{MBEDTLS_ERR_AES_BAD_INPUT_DATA, MbedtlsError};
use sha2::{Digest, Sha256};

pub(super) fn install() {
    static INSTALLED: Once = Once::new();
    // SAFETY: every context calls this before it calls Mbed TLS.
    INSTALLED.call_once(|| unsafe {
        hook_aes(Some(&AesHook));
        hook_sha256(Some(&Sha256Hook));
    });
}

/// Our cipher suites need only AES-128, and only its forward direction.
struct AesHook;

const UNSUPPORTED: MbedtlsError = MbedtlsError::new(MBEDTLS_ERR_AES_BAD_INPUT_DATA);

/// The key schedule is too large for the work area, so it is in a box. Mbed TLS never copies the AES of CCM or GCM.
fn cipher_in(area: &mut [u8]) -> &mut Option<Box<Aes128Enc>> {
    // SAFETY: the area is zeroed before its first use, which makes it None.
    unsafe { area.cast_mut() }
}

impl MbedtlsAes for AesHook {
    fn init(&self, area: &mut [u8]) {
        area.fill(0);
    }

    fn free(&self, area: &mut [u8]) {
        *cipher_in(area) = None;
    }

    fn set_enc_key(&self, area: &mut [u8], key: &[u8]) -> Result<(), MbedtlsError> {
        *cipher_in(area) = Some(Box::new(Aes128Enc::new_from_slice(key).map_err(|_| UNSUPPORTED)?));
        Ok(())
    }

    fn encrypt(&self, area: &mut [u8], block: &mut AesBlock) -> Result<(), MbedtlsError> {
        cipher_in(area).as_ref().ok_or(UNSUPPORTED)?.encrypt_block(block.into());
        Ok(())
    }

    fn set_dec_key(&self, _: &mut [u8], _: &[u8]) -> Result<(), MbedtlsError> {
        Err(UNSUPPORTED)
    }

    fn decrypt(&self, _: &mut [u8], _: &mut AesBlock) -> Result<(), MbedtlsError> {
        Err(UNSUPPORTED)
    }
}

struct Sha256Hook;

fn put_hash(area: &mut [u8], hash: Sha256) {
    // SAFETY: a hash owns nothing, so the one that is overwritten need not be dropped.
    unsafe { area.cast_mut_maybe() }.write(hash);
}

fn hash_in(area: &mut [u8]) -> &mut Sha256 {
    // SAFETY: Mbed TLS starts a hash before it uses it.
    unsafe { area.cast_mut() }
}

impl MbedtlsSha256 for Sha256Hook {}

impl MbedtlsDigest for Sha256Hook {
    fn output_size(&self, _: &[u8]) -> usize {
        32
    }

    fn init(&self, area: &mut [u8]) {
        put_hash(area, Sha256::new());
    }

    fn reset(&self, area: &mut [u8]) {
        put_hash(area, Sha256::new());
    }

    fn free(&self, area: &mut [u8]) {
        area.fill(0);
    }

    fn update(&self, area: &mut [u8], data: &[u8]) {
        hash_in(area).update(data);
    }

    fn finish(&self, area: &mut [u8], output: &mut [u8]) {
        output[..32].copy_from_slice(&hash_in(area).finalize_reset());
    }

    fn clone(&self, source: &[u8], target: &mut [u8]) {
        // SAFETY: Mbed TLS starts a hash before it copies it.
        put_hash(target, unsafe { source.cast::<Sha256>() }.clone());
    }
}
