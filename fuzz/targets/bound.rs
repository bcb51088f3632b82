//! Fuzzes [`avow_fuzz::bound`].
#![no_main]

libfuzzer_sys::fuzz_target!(init: avow_fuzz::write_seeds("bound"), |input: &[u8]| {
    avow_fuzz::bound::check(input);
});
