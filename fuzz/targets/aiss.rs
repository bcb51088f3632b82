//! Fuzzes [`avow_fuzz::aiss`].
#![no_main]

libfuzzer_sys::fuzz_target!(init: avow_fuzz::write_seeds("aiss"), |input: &[u8]| {
    avow_fuzz::aiss::check(input);
});
