//! Fuzzes [`avow_fuzz::eat`].
#![no_main]

libfuzzer_sys::fuzz_target!(init: avow_fuzz::write_seeds("eat"), |input: &[u8]| {
    avow_fuzz::eat::check(input);
});
