//! libFuzzer's entry to `tercet_fuzz::proxy_header`.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| tercet_fuzz::proxy_header(data));
