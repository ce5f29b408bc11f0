//! libFuzzer's entry to `tercet_fuzz::streams`.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| tercet_fuzz::streams(data));
