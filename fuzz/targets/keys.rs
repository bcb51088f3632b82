//! Fuzzes [`avow_fuzz::keys`].
#![no_main]

libfuzzer_sys::fuzz_target!(init: avow_fuzz::write_seeds("keys"), |input: &[u8]| {
    avow_fuzz::keys::check(input);
});
