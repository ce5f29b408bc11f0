//! The file of a unix socket, and listening sockets that pass between processes.

use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::{fs, io, os::fd::OwnedFd, sync::Arc};

use rustix::fs::{Mode, OFlags};
use socket2::{Domain, SockAddr, Socket, Type};

/// Removes a socket file that nothing listens on, and nothing else.
pub fn remove_if_stale(path: &Path, address: &SockAddr) -> io::Result<()> {
    let Ok(metadata) = fs::symlink_metadata(path) else { return Ok(()) };
    if !metadata.file_type().is_socket() {
        let cause = "a file that is not a socket is in the way";
        return Err(io::Error::new(io::ErrorKind::AlreadyExists, cause));
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    match socket.connect(address) {
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => fs::remove_file(path),
        Err(error) if error.kind() != io::ErrorKind::WouldBlock => Err(error),
        _ => Err(io::Error::new(io::ErrorKind::AddrInUse, "another program is listening there")),
    }
}

/// Removes the file of a unix socket on drop, unless a successor has replaced it.
pub struct SocketFile {
    path: PathBuf,
    /// The file is held open, or a successor's file could be given the same inode number.
    inode: fs::File,
}

impl SocketFile {
    pub(crate) fn new(path: &Path) -> io::Result<Self> {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        Ok(Self { path: path.into(), inode: rustix::fs::open(path, flags, Mode::empty())?.into() })
    }

    pub(crate) fn set_mode(&self, mode: u32) -> io::Result<()> {
        fs::set_permissions(&self.path, fs::Permissions::from_mode(mode))
    }

    pub(crate) fn is_at(&self, path: &Path) -> bool {
        let [there, own] = [fs::symlink_metadata(path), self.inode.metadata()]
            .map(|file| file.ok().map(|file| file.ino()));
        self.path == path && there.is_some() && there == own
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if self.is_at(&self.path) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// A listening socket that belongs to no runtime.
pub struct Detached {
    pub socket: OwnedFd,
    pub file: Option<Arc<SocketFile>>,
}

impl Detached {
    pub fn new(socket: OwnedFd) -> Self {
        Self { socket, file: None }
    }
}
