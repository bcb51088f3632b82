//! Fuzzes [`avow_fuzz::cbor`].
#![no_main]

libfuzzer_sys::fuzz_target!(init: avow_fuzz::write_seeds("cbor"), |input: &[u8]| {
    avow_fuzz::cbor::check(input);
});
