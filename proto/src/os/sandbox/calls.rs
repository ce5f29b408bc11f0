//! The system calls that a confined process may make. Any other fails with ENOSYS, which a C library
//! takes for an older kernel, and works around.

use std::collections::BTreeMap;

use nix::libc::*;
use seccompiler::{BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp};
use seccompiler::{SeccompCondition, SeccompFilter, SeccompRule};

use super::allowance::Allowance;

#[rustfmt::skip]
const ALWAYS: &[c_long] = &[
    // Descriptors that it has. With no seeking, it can only add to a log file.
    SYS_read, SYS_readv, SYS_write, SYS_writev, SYS_close, SYS_fstat, SYS_dup, SYS_dup3,
    // Sockets.
    SYS_accept4, SYS_connect, SYS_shutdown, SYS_getsockname, SYS_getpeername, SYS_getsockopt, SYS_setsockopt,
    SYS_recvfrom, SYS_recvmsg, SYS_recvmmsg, SYS_sendto, SYS_sendmsg, SYS_sendmmsg,
    // Waiting.
    SYS_epoll_create1, SYS_epoll_ctl, SYS_epoll_pwait, SYS_epoll_pwait2, SYS_eventfd2, SYS_ppoll, SYS_futex,
    SYS_nanosleep, SYS_clock_nanosleep, SYS_sched_yield, SYS_restart_syscall, SYS_wait4,
    // Its own memory, threads and signals.
    SYS_brk, SYS_munmap, SYS_mremap, SYS_madvise, SYS_rseq, SYS_set_robust_list, SYS_sigaltstack,
    SYS_rt_sigaction, SYS_rt_sigprocmask, SYS_rt_sigreturn, SYS_exit, SYS_exit_group,
    // Facts.
    SYS_clock_gettime, SYS_clock_getres, SYS_gettimeofday, SYS_getrandom, SYS_getpid, SYS_gettid, SYS_getuid,
    SYS_geteuid, SYS_getgid, SYS_getegid, SYS_sched_getaffinity, SYS_uname,
    #[cfg(target_arch = "x86_64")] SYS_epoll_wait,
    #[cfg(target_arch = "x86_64")] SYS_poll,
    #[cfg(target_arch = "x86_64")] SYS_dup2,
];

/// A client's reload looks at its files, and has its monitor open them.
#[rustfmt::skip]
const TO_LOOK_AT_FILES: &[c_long] = &[
    SYS_newfstatat, SYS_statx, SYS_readlinkat, SYS_faccessat, SYS_faccessat2, SYS_getcwd, SYS_fstatfs, SYS_getgroups,
    #[cfg(target_arch = "x86_64")] SYS_stat,
    #[cfg(target_arch = "x86_64")] SYS_lstat,
    #[cfg(target_arch = "x86_64")] SYS_access,
    #[cfg(target_arch = "x86_64")] SYS_readlink,
];

const TO_REMOVE_FILES: &[c_long] = &[
    SYS_unlinkat,
    #[cfg(target_arch = "x86_64")]
    SYS_unlink,
];

/// An argument, by its place, whose bits under a mask must have a value.
type Test = (u8, c_int, c_int);

const WHOLE: c_int = -1;
const SOCKET_TYPE: c_int = 0xf;
const TCP_AND_UDP: [[Test; 3]; 4] = [
    [(0, WHOLE, AF_INET), (1, SOCKET_TYPE, SOCK_STREAM), (2, WHOLE, 0)],
    [(0, WHOLE, AF_INET6), (1, SOCKET_TYPE, SOCK_STREAM), (2, WHOLE, 0)],
    [(0, WHOLE, AF_INET), (1, SOCKET_TYPE, SOCK_DGRAM), (2, WHOLE, 0)],
    [(0, WHOLE, AF_INET6), (1, SOCKET_TYPE, SOCK_DGRAM), (2, WHOLE, 0)],
];

/// Says whether the kernel enforces it.
pub fn restrict(allowance: Option<&Allowance>) -> bool {
    let any_of = |place, values: &[c_int]| {
        Vec::from_iter(values.iter().map(|value| vec![(place, WHOLE, *value)]))
    };
    // Each call may pass any one of its lists of tests. One with no list is always allowed.
    let mut calls = BTreeMap::from([
        (SYS_socket, TCP_AND_UDP.map(Vec::from).into()),
        // A pair of streams can never be joined to anything else.
        (SYS_socketpair, vec![vec![(0, WHOLE, AF_UNIX), (1, SOCKET_TYPE, SOCK_STREAM)]]),
        // Threads, and no processes. clone3 hides its flags, so it is left out.
        (SYS_clone, vec![vec![(0, CLONE_THREAD | CLONE_NEWNET | CLONE_NEWNS, CLONE_THREAD)]]),
        // A shared mapping could rewrite a log file.
        (SYS_mmap, vec![vec![(2, PROT_EXEC, 0), (3, MAP_SHARED, 0)]]),
        (SYS_mprotect, vec![vec![(2, PROT_EXEC, 0)]]),
        (SYS_tgkill, any_of(0, &[std::process::id() as c_int])),
        (SYS_prlimit64, any_of(0, &[0])),
        (SYS_prctl, any_of(0, &[PR_SET_NAME, PR_GET_NAME])),
        // F_SETFL could take a log file out of append mode.
        (SYS_fcntl, any_of(1, &[F_GETFD, F_SETFD, F_GETFL, F_DUPFD_CLOEXEC])),
        (SYS_ioctl, any_of(1, &[FIONBIO, FIONREAD].map(|request| request as c_int))),
    ]);
    let mut freely = ALWAYS.to_vec();
    if let Some(Allowance { removes, dials_unix, .. }) = allowance {
        let unix = dials_unix.then(|| vec![(0, WHOLE, AF_UNIX), (1, SOCKET_TYPE, SOCK_STREAM)]);
        calls.entry(SYS_socket).or_default().extend(unix);
        freely.extend(TO_LOOK_AT_FILES);
        freely.extend(TO_REMOVE_FILES.iter().filter(|_| !removes.is_empty()));
    }
    calls.extend(freely.into_iter().map(|call| (call, Vec::new())));
    compile(calls).is_ok_and(|program| seccompiler::apply_filter_all_threads(&program).is_ok())
}

fn compile(
    calls: BTreeMap<c_long, Vec<Vec<Test>>>,
) -> Result<BpfProgram, seccompiler::BackendError> {
    let condition = |(place, mask, value): Test| {
        let [mask, value] = [mask, value].map(|bits| u64::from(bits as u32));
        SeccompCondition::new(place, SeccompCmpArgLen::Dword, SeccompCmpOp::MaskedEq(mask), value)
    };
    let rule = |tests: Vec<Test>| {
        SeccompRule::new(tests.into_iter().map(condition).collect::<Result<_, _>>()?)
    };
    let rules = calls
        .into_iter()
        .map(|(call, lists)| Ok((call, lists.into_iter().map(rule).collect::<Result<_, _>>()?)));
    let (rules, refusal) = (rules.collect::<Result<_, _>>()?, SeccompAction::Errno(ENOSYS as u32));
    SeccompFilter::new(rules, refusal, SeccompAction::Allow, std::env::consts::ARCH.try_into()?)?
        .try_into()
}
