//! Fuzzes [`avow_fuzz::x509`].
#![no_main]

libfuzzer_sys::fuzz_target!(init: avow_fuzz::write_seeds("x509"), |input: &[u8]| {
    avow_fuzz::x509::check(input);
});
