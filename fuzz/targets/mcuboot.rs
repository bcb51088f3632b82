//! Fuzzes [`avow_fuzz::mcuboot`].
#![no_main]

libfuzzer_sys::fuzz_target!(init: avow_fuzz::write_seeds("mcuboot"), |input: &[u8]| {
    avow_fuzz::mcuboot::check(input);
});
