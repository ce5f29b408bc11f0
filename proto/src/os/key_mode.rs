//! Who may read a key's file, and the permissions and group that follow from that.

use std::fs::{File, Metadata, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::{fmt, io, path::Path, str::FromStr};

use rustix::process::{getegid, geteuid, getgroups};
use tracing::warn;

const GROUP_READS: u32 = 0o040;
const ALL_READ: u32 = 0o004;
const SETGID: u32 = 0o2000;

/// The permissions of a key's file. Its owner can read it, and nobody else can change it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct KeyMode(u32);

/// The permissions that a file or folder is to have.
#[derive(Clone, Copy)]
pub struct Access {
    pub mode: u32,
    /// `None` if any group will do.
    pub group: Option<u32>,
}

impl KeyMode {
    pub fn is_shared(self) -> bool {
        self.0 & GROUP_READS != 0
    }

    /// The access of a key's file in `folder`.
    pub fn of_file_in(self, folder: &Path) -> io::Result<Access> {
        Ok(Access { mode: self.0, group: self.group_from(folder)? })
    }

    /// The access of a folder of keys in `parent`.
    pub fn of_folder_in(self, parent: &Path) -> io::Result<Access> {
        Ok(Access { mode: self.of_folders(), group: self.group_from(parent)? })
    }

    /// Whoever may read the keys may list and enter their folders.
    pub fn of_folders(self) -> u32 {
        let readers = self.0 & (GROUP_READS | ALL_READ);
        0o700 | readers | readers >> 2
    }

    /// This mode, less any reader that `file` in `folder` does not have already.
    pub fn no_wider_than(self, file: &Metadata, folder: &Metadata) -> Self {
        let has_same_readers = file.gid() == folder.gid() || self.0 & file.mode() & ALL_READ != 0;
        Self(self.0 & (0o600 | if has_same_readers { file.mode() } else { 0 }))
    }

    /// Warns if keys in `folder` would have more readers than is wise, or fewer than were asked for.
    /// The folder need not be there yet.
    pub fn warn_about(self, folder: &Path) {
        let shown = folder.display();
        if self.0 & ALL_READ != 0 {
            warn!("--key-mode {self} lets every user read the keys in {shown}; 640 lets one group");
        }
        if let Ok(Some(group)) = self.group_from(folder)
            && !may_give_to(group)
            && folder.metadata().is_ok_and(|folder| folder.mode() & SETGID == 0)
        {
            warn!("no key can be stored in {shown}: {}", not_a_member(group));
        }
    }

    /// Warns if `folder` or one above it is closed to all but its owner.
    pub fn warn_if_closed(self, folder: &Path) {
        let Some(folder) = folder.canonicalize().ok().filter(|_| self.is_shared()) else { return };
        let is_closed = |path: &&Path| path.metadata().is_ok_and(|it| it.mode() & 0o011 == 0);
        if let Some(closed) = folder.ancestors().find(is_closed) {
            let closed = closed.display();
            warn!("--key-mode {self} lets nobody in while only its owner may enter {closed}");
        }
    }

    /// The group matters only if its members may read and others may not.
    fn group_from(self, folder: &Path) -> io::Result<Option<u32>> {
        let matters = self.0 & (GROUP_READS | ALL_READ) == GROUP_READS;
        matters.then(|| Ok(folder.metadata()?.gid())).transpose()
    }
}

impl Default for KeyMode {
    fn default() -> Self {
        Self(0o600)
    }
}

impl FromStr for KeyMode {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mode = u32::from_str_radix(text, 8).ok().filter(|mode| *mode <= 0o777);
        Err(match mode.ok_or("write an octal mode, such as 640")? {
            mode if mode & 0o111 != 0 => "a key is not a program; write a mode such as 640",
            mode if mode & 0o022 != 0 => "only its owner may write a key; write a mode such as 640",
            mode if mode & 0o400 == 0 => {
                "a key's owner must be able to read it; write a mode such as 640"
            }
            mode if mode & (GROUP_READS | ALL_READ) == ALL_READ => {
                "that lets in everyone but the group; write a mode such as 640"
            }
            mode => return Ok(Self(mode)),
        })
    }
}

impl fmt::Display for KeyMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:o}", self.0)
    }
}

impl Access {
    /// Gives an open file or folder this access. If the group cannot be set, it is left to its owner
    /// alone, so that the wrong group never has the rights of the right one.
    pub fn apply(self, file: &File) -> io::Result<()> {
        let before = file.metadata()?;
        if let Some(group) = self.group.filter(|group| *group != before.gid()) {
            set_mode(file, before.mode() & 0o700)?;
            fchown(file, None, Some(group)).map_err(|error| {
                let cause = match error.kind() {
                    io::ErrorKind::PermissionDenied if !may_give_to(group) => not_a_member(group),
                    _ => format!("--key-mode cannot give keys the folder's group {group}: {error}"),
                };
                io::Error::new(error.kind(), cause)
            })?;
        }
        set_mode(file, self.mode)
    }
}

fn set_mode(file: &File, mode: u32) -> io::Result<()> {
    let before = file.metadata()?.mode();
    // Some file systems refuse any change of mode, so none is asked for without need.
    if before & 0o777 == mode {
        return Ok(());
    }
    let set = |mode| file.set_permissions(Permissions::from_mode(mode));
    // systemd's `RestrictSUIDSGID` refuses any mode with the setgid bit, even to keep that bit.
    set(mode | before & 0o7000).or_else(|_| set(mode | before & 0o1000))
}

fn may_give_to(group: u32) -> bool {
    let mut own = getgroups().unwrap_or_default().into_iter().chain([getegid()]);
    geteuid().is_root() || own.any(|own| own.as_raw() == group)
}

fn not_a_member(group: u32) -> String {
    let user = geteuid().as_raw();
    format!("--key-mode gives keys the folder's group, so add user {user} to group {group}")
}
