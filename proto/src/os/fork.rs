//! Splits a program into the process that is confined, and its monitor.

#![allow(unsafe_code, reason = "these two calls have no safe form")]

use std::io::{self, PipeReader};
use std::os::fd::{AsRawFd, IntoRawFd, RawFd};
use std::{ffi::CStr, os::unix::net::UnixStream};

use nix::libc::{self, c_int};
use rustix::fs::{OFlags, fcntl_setfl};

pub enum Side {
    Confined {
        socket: UnixStream,
        monitor: i32,
        /// A descriptor that must stay open until this process ends.
        alive: RawFd,
    },
    Monitor(UnixStream),
}

/// No other thread may have been started. Each side gets a socket to the other.
pub fn split() -> io::Result<Side> {
    let ((socket, monitors), (watched, alive)) = (UnixStream::pair()?, io::pipe()?);
    // SAFETY: with no other thread, no lock is held in the child.
    match unsafe { libc::fork() } {
        -1 => Err(io::Error::last_os_error()),
        0 => {
            // A monitor that was stopped would otherwise outlive its parent.
            continue_at_end_of(watched);
            Ok(Side::Monitor(monitors))
        }
        monitor => Ok(Side::Confined { socket, monitor, alive: alive.into_raw_fd() }),
    }
}

/// Gives the monitor a name of its own in `ps`.
pub fn name_monitor(name: &CStr) {
    #[cfg(target_os = "linux")]
    let _ = rustix::thread::set_name(name);
}

/// Has the kernel send this process SIGCONT when the pipe's last writer has gone. A signal at its
/// parent's death would not do, since the parent's sandbox forbids it.
fn continue_at_end_of(pipe: PipeReader) {
    const F_SETSIG: c_int = 10;
    let settings = [(libc::F_SETOWN, std::process::id() as c_int), (F_SETSIG, libc::SIGCONT)];
    let set = |(command, value): (c_int, c_int)| {
        // SAFETY: both commands take an integer, and neither touches memory.
        unsafe { libc::fcntl(pipe.as_raw_fd(), command, value) == 0 }
    };
    if cfg!(target_os = "linux") && settings.into_iter().all(set) {
        let _ = fcntl_setfl(&pipe, OFlags::ASYNC);
    }
    std::mem::forget(pipe);
}
