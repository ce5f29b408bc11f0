//! Lets root change another user's folder as that user, so that its files stay theirs, and no link
//! that they have put there leads root astray.

use std::os::unix::fs::MetadataExt;
use std::{io, path::Path, path::PathBuf};

/// If we are root, this thread and those that it starts become the owner of `folder` for good. Gives
/// the path by which they reach it.
pub fn become_owner_of(folder: &Path) -> io::Result<PathBuf> {
    let (folder, owner) = (folder.canonicalize()?, folder.metadata()?);
    let user = rustix::process::geteuid();
    if user.as_raw() == owner.uid() {
        return Ok(folder);
    }
    if !user.is_root() {
        return Err(io::Error::other("only its owner and root may use it"));
    }
    let is_open = |above: &Path| {
        above.metadata().is_ok_and(|it| it.uid() == owner.uid() || it.mode() & 0o001 != 0)
    };
    let is_reachable = folder.ancestors().all(is_open);
    if !is_reachable {
        // systemd keeps a dynamic user's state under a folder that only root may enter.
        std::os::unix::fs::chroot(&folder).and_then(|()| std::env::set_current_dir("/"))?;
    }
    switch_to(owner.uid(), owner.gid())?;
    Ok(if is_reachable { folder } else { "/".into() })
}

#[cfg(target_os = "linux")]
fn switch_to(user: u32, group: u32) -> io::Result<()> {
    use rustix::thread::{Gid, Uid, set_thread_gid, set_thread_groups, set_thread_uid};
    set_thread_groups(&[])?;
    set_thread_gid(Gid::from_raw(group))?;
    Ok(set_thread_uid(Uid::from_raw(user))?)
}

#[cfg(not(target_os = "linux"))]
fn switch_to(_: u32, _: u32) -> io::Result<()> {
    Err(io::Error::other("run this as its owner"))
}
