//! The two ways in which a confined client reads the world outside its sandbox. Its monitor then does
//! them for it, afresh each time, so that no replaced file or folder can stop them working. Both block.

use std::net::{SocketAddr, ToSocketAddrs};
use std::os::unix::fs::OpenOptionsExt;
use std::{fs::File, io, path::Path, sync::OnceLock};

use rustix::fs::OFlags;

static DELEGATE: OnceLock<Delegate> = OnceLock::new();

pub struct Delegate {
    pub open: fn(&Path, bool) -> io::Result<File>,
    pub resolve: fn(&str) -> io::Result<Vec<SocketAddr>>,
}

pub fn install(delegate: Delegate) {
    let _ = DELEGATE.set(delegate);
}

/// Opens a file for reading. If it is a pipe, this may wait for a writer.
pub fn open(path: &Path, waits_for_writer: bool) -> io::Result<File> {
    if let Some(delegate) = DELEGATE.get() {
        return (delegate.open)(path, waits_for_writer);
    }
    let flags = if waits_for_writer { OFlags::empty() } else { OFlags::NONBLOCK };
    File::options().read(true).custom_flags(flags.bits() as i32).open(path)
}

pub fn resolve(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    let mut addresses = match (host.parse(), DELEGATE.get()) {
        (Ok(ip), _) => vec![SocketAddr::new(ip, port)],
        (_, Some(delegate)) => (delegate.resolve)(host)?,
        (_, None) => (host, port).to_socket_addrs()?.collect(),
    };
    addresses.iter_mut().for_each(|address| address.set_port(port));
    Ok(addresses)
}
