//! Fuzzes [`avow_fuzz::psa`].
#![no_main]

libfuzzer_sys::fuzz_target!(init: avow_fuzz::write_seeds("psa"), |input: &[u8]| {
    avow_fuzz::psa::check(input);
});
