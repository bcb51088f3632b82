//! Fuzzes [`avow_fuzz::corim`].
#![no_main]

libfuzzer_sys::fuzz_target!(init: avow_fuzz::write_seeds("corim"), |input: &[u8]| {
    avow_fuzz::corim::check(input);
});
