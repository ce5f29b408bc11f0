//! libFuzzer's entry to `tercet_fuzz::alice`.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| tercet_fuzz::alice(data));
