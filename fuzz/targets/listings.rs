//! Fuzzes [`avow_fuzz::listings`].
#![no_main]

libfuzzer_sys::fuzz_target!(init: avow_fuzz::write_seeds("listings"), |input: &[u8]| {
    avow_fuzz::listings::check(input);
});
