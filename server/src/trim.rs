//! Hands freed memory back to the system. This is tercet's only `unsafe`.
//!
//! glibc keeps what is freed in the middle of its heap, so the daemon would stay at its peak size for
//! ever: without this it still held 66 MiB after 8,000 tunnels had closed, against 10 MiB before them.

#![allow(unsafe_code)]

use std::{ffi::c_int, thread, time::Duration};

const INTERVAL: Duration = Duration::from_secs(10);

// SAFETY: this is glibc's signature. The function takes no pointer, and any thread may call it.
unsafe extern "C" {
    safe fn malloc_trim(pad: usize) -> c_int;
}

pub fn start() {
    let trim_for_ever = || loop {
        thread::sleep(INTERVAL);
        malloc_trim(0);
    };
    // The daemon works as well without it.
    let _ = thread::Builder::new().name("trim".into()).stack_size(64 << 10).spawn(trim_for_ever);
}
