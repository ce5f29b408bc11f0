//! libFuzzer's entry to `tercet_fuzz::records`.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| tercet_fuzz::records(data));
