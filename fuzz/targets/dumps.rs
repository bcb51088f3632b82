//! Fuzzes [`avow_fuzz::dumps`].
#![no_main]

libfuzzer_sys::fuzz_target!(init: avow_fuzz::write_seeds("dumps"), |input: &[u8]| {
    avow_fuzz::dumps::check(input);
});
