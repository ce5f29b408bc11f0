//! What a confined client must still do for itself. The daemon's network process needs none of it.

use std::path::PathBuf;

#[derive(Debug, Default)]
pub struct Allowance {
    /// Folders from which it may remove a socket.
    pub removes: Vec<PathBuf>,
    /// Its daemon or its target is at a unix socket. The kernel cannot limit it to that one.
    pub dials_unix: bool,
    /// It keeps the capabilities to pass over permissions, if it has them.
    pub reaches_other_users: bool,
}
