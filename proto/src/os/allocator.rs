//! The C library's allocator, which has no safe interface.

#![allow(unsafe_code, reason = "`malloc_trim` must be declared")]

#[cfg(all(target_os = "linux", target_env = "gnu"))]
unsafe extern "C" {
    // SAFETY: this is glibc's signature. The function takes no pointer, and any thread may call it.
    safe fn malloc_trim(pad: usize) -> std::ffi::c_int;
}

/// Hands freed memory back to the system now and then. glibc keeps what is freed in the middle of its
/// heap: without this the daemon still held 66 MiB after 8,000 tunnels had closed, against 10 MiB before.
pub fn keep_trim() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    {
        let trim_for_ever = || loop {
            std::thread::sleep(std::time::Duration::from_secs(10));
            malloc_trim(0);
        };
        // If the thread cannot start, the daemon only holds more memory.
        let thread = std::thread::Builder::new().name("trim".into()).stack_size(64 << 10);
        let _ = thread.spawn(trim_for_ever);
    }
}
