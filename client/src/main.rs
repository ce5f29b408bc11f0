//! The `tercet` program.

use std::{ffi::c_int, io, process::ExitCode};

fn main() -> ExitCode {
    tercet_client::internal::main(fork_alone)
}

/// Gives the child's id in the parent, and 0 in the child.
#[allow(unsafe_code, reason = "fork has no safe form")]
fn fork_alone() -> io::Result<i32> {
    unsafe extern "C" {
        fn fork() -> c_int;
    }
    // SAFETY: the program calls this before it starts any thread, so no lock is held in the child.
    Some(unsafe { fork() }).filter(|id| *id != -1).ok_or_else(io::Error::last_os_error)
}
