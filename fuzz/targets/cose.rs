//! Fuzzes [`avow_fuzz::cose`].
#![no_main]

libfuzzer_sys::fuzz_target!(init: avow_fuzz::write_seeds("cose"), |input: &[u8]| {
    avow_fuzz::cose::check(input);
});
