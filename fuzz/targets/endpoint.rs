//! Fuzzes [`avow_fuzz::endpoint`].
#![no_main]

libfuzzer_sys::fuzz_target!(init: avow_fuzz::write_seeds("endpoint"), |input: &[u8]| {
    avow_fuzz::endpoint::check(input);
});
