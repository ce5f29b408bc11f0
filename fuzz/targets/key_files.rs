//! libFuzzer's entry to `tercet_fuzz::key_files`.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| tercet_fuzz::key_files(data));
