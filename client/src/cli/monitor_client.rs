//! A confined client's requests to its monitor. Each has a socket of its own, passed over the lasting
//! one. A request is a byte for its kind and then text, and an answer is a byte for success and then text.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::{ffi::OsStrExt, net::UnixStream};
use std::{fs::File, path::Path, sync::OnceLock, thread, time::Duration};

use rustix::process::{Pid, WaitOptions, waitpid};
use tercet_proto::internal::os::{delegate, delegate::Delegate, ipc};
use tercet_proto::internal::program::process;
use tercet_proto::{Fingerprint, PublicIdentity};

pub const OPEN: u8 = b'o';
pub const OPEN_WITHOUT_WAITING: u8 = b'n';
pub const RESOLVE: u8 = b'r';
pub const SAVE_KEY: u8 = b's';

static MONITOR: OnceLock<(UnixStream, Option<Pid>)> = OnceLock::new();

/// From now on, this process has that monitor open its files and look its names up.
pub fn start(socket: UnixStream, monitor: i32) {
    let _ = MONITOR.set((socket, Pid::from_raw(monitor)));
    delegate::install(Delegate { open, resolve });
}

/// Has the monitor leave, and reaps it, since a container's first process may not.
pub fn stop() {
    let Some((socket, monitor)) = MONITOR.get() else { return };
    let _ = socket.shutdown(Shutdown::Write);
    for _ in 0..1000 {
        if !matches!(waitpid(*monitor, WaitOptions::NOHANG), Ok(None)) {
            return;
        }
        thread::sleep(Duration::from_micros(100));
    }
}

/// Has the monitor save a joined server's new key. The result is `None` if there is no monitor.
pub fn save_key(old: Fingerprint, new: &PublicIdentity) -> Option<io::Result<()>> {
    MONITOR.get().map(|_| ask(SAVE_KEY, format!("{old} {new}").as_bytes()).map(drop))
}

fn open(path: &Path, waits_for_writer: bool) -> io::Result<File> {
    let kind = if waits_for_writer { OPEN } else { OPEN_WITHOUT_WAITING };
    let (_, file) = ask(kind, path.as_os_str().as_bytes())?;
    Ok(file.ok_or(rustix::io::Errno::MFILE)?.into())
}

fn resolve(host: &str) -> io::Result<Vec<SocketAddr>> {
    Ok(ask(RESOLVE, host.as_bytes())?.0.lines().filter_map(|line| line.parse().ok()).collect())
}

fn ask(kind: u8, text: &[u8]) -> io::Result<(String, Option<OwnedFd>)> {
    let (lasting, _) = MONITOR.get().ok_or(io::ErrorKind::NotConnected)?;
    let (mut ours, theirs) = UnixStream::pair()?;
    if let Err(error) = ipc::send(lasting, &[kind], Some(theirs.as_fd())) {
        // With no monitor the client could never look a name up again, so it exits to be restarted.
        if error.kind() == io::ErrorKind::BrokenPipe {
            process::report("tercet", &"the monitor has died, so the client stops");
            std::process::exit(1);
        }
        return Err(error);
    }
    drop(theirs);
    ours.write_all(text).and_then(|()| ours.shutdown(Shutdown::Write))?;
    let (mut has_worked, mut answer) = ([0], String::new());
    let (len, attached) = ipc::receive(&ours, &mut has_worked)?;
    ours.read_to_string(&mut answer)?;
    match (len, has_worked) {
        (0, _) => Err(io::Error::other("the client's monitor did not answer")),
        (_, [1]) => Ok((answer, attached)),
        _ => Err(io::Error::other(answer)),
    }
}
