//! Fuzzes [`avow_fuzz::fleet_file`].
#![no_main]

libfuzzer_sys::fuzz_target!(init: avow_fuzz::write_seeds("fleet_file"), |input: &[u8]| {
    avow_fuzz::fleet_file::check(input);
});
