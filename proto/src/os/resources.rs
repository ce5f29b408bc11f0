//! What the system gives this process: cores, descriptors, entropy and limits.

use std::{fs, os::fd::RawFd, sync::OnceLock};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::kernel;

/// It is remembered, since a confined process could not read its container's quota.
pub(crate) fn count_workers() -> usize {
    static COUNT: OnceLock<usize> = OnceLock::new();
    *COUNT.get_or_init(|| std::thread::available_parallelism().map_or(1, Into::into))
}

/// Closes those of the descriptors beyond the standard three that are `unwanted`. Nothing in this
/// process may own one of them.
pub fn close_inherited(unwanted: impl Fn(RawFd) -> bool) {
    let number = |entry: fs::DirEntry| entry.file_name().to_str()?.parse().ok();
    let open: Vec<RawFd> = match fs::read_dir("/proc/self/fd") {
        Ok(entries) => entries.flatten().filter_map(number).collect(),
        Err(_) => (0..1024).collect(),
    };
    open.into_iter()
        .filter(|it| *it > 2 && unwanted(*it))
        .for_each(|it| _ = nix::unistd::close(it));
}

/// Keeps keys out of core dumps, and away from debuggers run by the same user.
pub fn forbid_core_dumps() {
    let _ = setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) });
    #[cfg(target_os = "linux")]
    let _ = rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable);
}

/// At its first use aws-lc looks for the device that tells of a restored snapshot, and may gather entropy for 30 ms.
pub fn seed_random_numbers() {
    let _ = aws_lc_rs::rand::fill(&mut [0]);
}

/// Raises the limit on descriptors as far as it may go, and gives the limit then in force.
pub fn raise_descriptor_limit() -> u64 {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    kernel::descriptor_limit()
}
