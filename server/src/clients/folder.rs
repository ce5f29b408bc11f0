//! The two files of joined clients and invitations in the state folder. Each is replaced whole, in
//! an order that is safe to stop between.

use std::{io, path::Path};

use tercet_proto::FileError;
use tercet_proto::internal::os::{staged, staged::Staged, text::Files};
use tracing::warn;

use super::members::Members;
use crate::policy::authorized::MAX_FILE;

pub const JOINED: &str = "joined";
const INVITATIONS: &str = "invitations";

pub fn read(folder: &Path) -> Result<Members, FileError> {
    let members = load(&folder.join(JOINED), Files::default(), Members::with_joined)?;
    // A crash can leave zeros in a file. Nothing in this one may block a revocation.
    load(&folder.join(INVITATIONS), Files::tolerating_zeros(), |text| {
        Ok(members.with_invitations(text))
    })
}

pub fn warn_of_damage(folder: &Path, members: &Members) {
    if let Some((_, error)) = members.damaged.first() {
        let (path, lines) = (folder.join(INVITATIONS), members.damaged.len());
        warn!(lines, "{}, {error}; such a line lets nobody in, and can be deleted", path.display());
    }
}

/// Writes what has changed. A client's line spends its token, so the line is added first and
/// removed last.
pub fn save(folder: &Path, before: &Members, after: &Members) -> io::Result<()> {
    let invitations = || write(&folder.join(INVITATIONS), &after.invitations_text());
    let joined = || write(&folder.join(JOINED), &after.joined_text);
    match after.joined.len().cmp(&before.joined.len()) {
        // The client has joined whether or not the second file can say so.
        std::cmp::Ordering::Greater => joined().map(|()| drop(invitations())),
        std::cmp::Ordering::Less => invitations().and_then(|()| joined()),
        _ if after.invitations_text() != before.invitations_text() => invitations(),
        _ => {
            let _ = before.is_behind.then(invitations);
            Ok(())
        }
    }
}

fn load<T>(
    path: &Path,
    files: Files,
    parse: impl FnOnce(&str) -> Result<T, FileError>,
) -> Result<T, FileError> {
    match path.symlink_metadata() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => parse(""),
        _ => files.load(path, MAX_FILE, false, parse),
    }
}

fn write(path: &Path, text: &str) -> io::Result<()> {
    staged::tidy_beside(path);
    Staged::write(path, text.as_bytes(), 0o600).and_then(Staged::commit).map_err(|error| {
        io::Error::new(error.kind(), format!("cannot write {}: {error}", path.display()))
    })
}
