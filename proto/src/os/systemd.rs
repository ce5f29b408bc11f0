//! The service manager. Each function does nothing unless there is one.

use std::io::{self, IoSlice};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::{ffi::OsStrExt, net::UnixDatagram};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{LazyLock, Mutex, OnceLock};
use std::{env, mem::MaybeUninit, str::FromStr, time::Duration};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, SocketAddrUnix};
use rustix::time::{ClockId, clock_gettime};
use tokio::{net::TcpListener, sync::mpsc};

use super::{lock::lock, socket_file::Detached};

/// The name under which the manager keeps our sockets through a restart.
const KEPT: &str = "tercet-kept";
/// What a stop may take beyond its drain.
const STOP_MARGIN: Duration = Duration::from_secs(10);

const BARRIER_WAIT: Duration = Duration::from_millis(500);

/// Set once a drain begins, so that a reload during it cannot pass for a return to service.
static IS_STOPPING: AtomicBool = AtomicBool::new(false);

/// If it is set, notices go there, and this process holds no socket to the manager.
static RELAY: OnceLock<mpsc::UnboundedSender<Notice>> = OnceLock::new();
/// One socket to the manager for the whole run, since a process that is confined or out of
/// descriptors could make no other.
static SOCKET: OnceLock<Option<UnixDatagram>> = OnceLock::new();
static FOR_FIRST_NOTICE: Mutex<Option<UnixDatagram>> = Mutex::new(None);
/// A forked monitor inherits this, and so can tell that it is not the process which was started.
static MAIN_PID: LazyLock<u32> = LazyLock::new(std::process::id);

#[derive(Clone, Copy, PartialEq)]
pub enum Notice {
    Ready,
    Reloading,
    /// The process is still running, which the watchdog must be told.
    Alive,
}

/// The sockets that were passed to this process.
#[derive(Default)]
pub struct Passed {
    /// The sockets of a socket unit.
    pub activated: Vec<Detached>,
    /// Those that the last run gave to [`keep`].
    pub kept: Vec<Detached>,
}

pub fn passed() -> io::Result<Passed> {
    LazyLock::force(&MAIN_PID);
    let names = env::var("LISTEN_FDNAMES").unwrap_or_default();
    let (mut sockets, mut passed) = (listenfd::ListenFd::from_env(), Passed::default());
    for index in 0..sockets.len() {
        let socket = if let Ok(tcp) = sockets.take_tcp_listener(index) {
            tcp.map(OwnedFd::from)
        } else if let Ok(udp) = sockets.take_udp_socket(index) {
            udp.map(OwnedFd::from)
        } else {
            sockets.take_unix_listener(index)?.map(OwnedFd::from)
        };
        let is_kept = names.split(':').nth(index) == Some(KEPT);
        let list = if is_kept { &mut passed.kept } else { &mut passed.activated };
        list.extend(socket.map(Detached::new));
    }
    if !passed.kept.is_empty() {
        // The manager must drop its copies, or a port would stay open after we had closed it.
        send(&format!("FDSTOREREMOVE=1\nFDNAME={KEPT}\n"), &[]);
    }
    Ok(passed)
}

/// Has the manager hold these ports until the next run, so that connections wait and are not refused.
pub fn keep<'a>(sockets: impl Iterator<Item = &'a TcpListener>) {
    let room = number("FDSTORE").unwrap_or(0);
    let sockets: Vec<_> = sockets.take(room).map(AsFd::as_fd).collect();
    for some in sockets.chunks(128) {
        send(&format!("FDSTORE=1\nFDNAME={KEPT}\n"), some);
    }
    // The manager cannot place a message whose sender has exited, unless that was the main process.
    if !sockets.is_empty()
        && *MAIN_PID != std::process::id()
        && let Ok((reader, writer)) = io::pipe()
    {
        send("BARRIER=1", &[writer.as_fd()]);
        drop(writer);
        let limit = Timespec::try_from(BARRIER_WAIT).ok();
        let _ = poll(&mut [PollFd::new(&reader, PollFlags::IN)], limit.as_ref());
    }
}

pub fn is_supervising() -> bool {
    env::var_os("NOTIFY_SOCKET").is_some()
}

/// Whether what is written to `stream` ends up in the journal.
pub fn is_journal(stream: impl AsFd) -> bool {
    let identity =
        rustix::fs::fstat(&stream).map(|file| format!("{}:{}", file.st_dev, file.st_ino));
    identity.is_ok_and(|identity| env::var("JOURNAL_STREAM") == Ok(identity))
}

/// Tells the watchdog that the runtime is alive, for as long as it is.
pub async fn feed_watchdog() {
    let is_ours = number("WATCHDOG_PID").unwrap_or(*MAIN_PID) == std::process::id();
    let Some(limit) = number("WATCHDOG_USEC").filter(|limit| is_ours && *limit > 0) else { return };
    loop {
        give(Notice::Alive);
        tokio::time::sleep(Duration::from_micros(limit) / 3).await;
    }
}

pub fn notify_ready() {
    give(Notice::Ready);
}

pub fn give(notice: Notice) {
    match (RELAY.get(), notice) {
        (Some(relay), _) => drop(relay.send(notice)),
        (None, Notice::Ready) => notify("READY=1\n"),
        (None, Notice::Reloading) => {
            let now = Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default();
            notify(&format!("RELOADING=1\nMONOTONIC_USEC={}\n", now.as_micros()));
        }
        (None, Notice::Alive) => send("WATCHDOG=1\n", &[]),
    }
}

/// Has another process send this one's notices. A confined process may not keep a datagram socket,
/// which could reach any other on the machine.
pub fn relay() -> mpsc::UnboundedReceiver<Notice> {
    let (relay, notices) = mpsc::unbounded_channel();
    let _ = RELAY.set(relay);
    // Unless its unit says otherwise, systemd believes only the process that it started.
    *lock(&FOR_FIRST_NOTICE) = env::var_os("INVOCATION_ID").and_then(|_| new_socket());
    notices
}

/// Says that a process which relays is ready, and that its monitor speaks for it from now on. It must
/// come before the first byte from the network, since it closes that process's only socket to the manager.
pub fn give_first_notice() {
    if let Some(socket) = lock(&FOR_FIRST_NOTICE).take() {
        let _ = send_by(&socket, "NOTIFYACCESS=all\nREADY=1\n", &[]);
    }
}

/// Says that the program is stopping, and asks not to be killed during `drain`, whatever the unit's
/// `TimeoutStopSec`.
pub fn notify_stopping(drain: Duration) {
    notify("STOPPING=1\n");
    notify(&format!("EXTEND_TIMEOUT_USEC={}\n", (drain + STOP_MARGIN).as_micros()));
    IS_STOPPING.store(true, Ordering::Relaxed);
}

fn notify(state: &str) {
    if !IS_STOPPING.load(Ordering::Relaxed) {
        send(state, &[]);
    }
}

pub(crate) fn open_socket() {
    SOCKET.get_or_init(|| RELAY.get().is_none().then(new_socket)?);
}

fn new_socket() -> Option<UnixDatagram> {
    let socket = is_supervising().then(UnixDatagram::unbound)?.ok()?;
    socket.set_write_timeout(Some(Duration::from_secs(1))).ok().map(|()| socket)
}

fn send(state: &str, descriptors: &[BorrowedFd<'_>]) {
    let once = SOCKET.get().is_none().then(new_socket).flatten();
    if let Some(socket) = SOCKET.get().unwrap_or(&once) {
        let _ = send_by(socket, state, descriptors);
    }
}

/// Sends one notice. The usual crate for this cannot reach an abstract socket.
fn send_by(
    socket: &UnixDatagram,
    state: &str,
    descriptors: &[BorrowedFd<'_>],
) -> io::Result<usize> {
    let address = match env::var_os("NOTIFY_SOCKET").unwrap_or_default().as_bytes() {
        #[cfg(target_os = "linux")]
        [b'@', name @ ..] => SocketAddrUnix::new_abstract_name(name),
        path => SocketAddrUnix::new(path),
    }?;
    let rights = SendAncillaryMessage::ScmRights(descriptors);
    let mut space = vec![MaybeUninit::uninit(); rights.size()];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if !descriptors.is_empty() {
        control.push(rights);
    }
    let text = [IoSlice::new(state.as_bytes())];
    Ok(rustix::net::sendmsg_addr(socket, &address, &text, &mut control, SendFlags::empty())?)
}

/// How many sockets have been passed in, from descriptor 3 on.
pub fn count_passed() -> i32 {
    number("LISTEN_FDS").unwrap_or(0)
}

fn number<T: FromStr>(variable: &str) -> Option<T> {
    env::var(variable).ok()?.parse().ok()
}
