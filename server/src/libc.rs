//! Three functions of the C library that have no safe form.

#![allow(unsafe_code)]

use std::{ffi::c_int, io, os::fd::AsRawFd};

use rustix::fs::{OFlags, fcntl_setfl};
use rustix::process::Signal;

unsafe extern "C" {
    fn fork() -> c_int;
    fn fcntl(descriptor: c_int, command: c_int, ...) -> c_int;
    // SAFETY: this is glibc's signature. The function takes no pointer, and any thread may call it.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    safe fn malloc_trim(pad: usize) -> c_int;
}

/// Gives the child's id in the parent, and 0 in the child.
pub fn fork_alone() -> io::Result<i32> {
    // SAFETY: the program calls this before it starts any thread, so no lock is held in the child.
    match unsafe { fork() } {
        -1 => Err(io::Error::last_os_error()),
        id => Ok(id),
    }
}

/// Has the kernel send this process SIGCONT when the pipe's last writer has gone. A signal at its
/// parent's death would not do, since the parent's sandbox forbids it.
pub fn continue_at_end_of(pipe: &io::PipeReader) {
    const F_SETOWN: c_int = 8;
    const F_SETSIG: c_int = 10;
    let settings = [(F_SETOWN, std::process::id() as c_int), (F_SETSIG, Signal::CONT.as_raw())];
    // SAFETY: both commands take an integer, and neither touches memory.
    let set =
        |(command, value): (c_int, c_int)| unsafe { fcntl(pipe.as_raw_fd(), command, value) } == 0;
    if cfg!(target_os = "linux") && settings.into_iter().all(set) {
        let _ = fcntl_setfl(pipe, OFlags::ASYNC);
    }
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
        // The daemon works as well without it.
        let _ = std::thread::Builder::new()
            .name("trim".into())
            .stack_size(64 << 10)
            .spawn(trim_for_ever);
    }
}
