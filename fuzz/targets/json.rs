//! Fuzzes [`avow_fuzz::json`].
#![no_main]

libfuzzer_sys::fuzz_target!(init: avow_fuzz::write_seeds("json"), |input: &[u8]| {
    avow_fuzz::json::check(input);
});
