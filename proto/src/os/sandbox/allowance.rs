//! What a confined client must still do for itself. The daemon's network process needs none of it.

use std::path::PathBuf;

#[derive(Debug, Default)]
pub struct Allowance {
    /// Folders from which it may remove a socket.
    pub removes: Vec<PathBuf>,
    /// The client's daemon or target is at a unix socket. The kernel cannot limit it to that one
    /// socket.
    pub dials_unix: bool,
    /// The client keeps the capabilities that override file permissions, if it has them.
    pub reaches_other_users: bool,
}
