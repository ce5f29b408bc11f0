//! The members as files in the state folder, and how those are read.

mod write;

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::{fs::File, io, time::SystemTime};

use tercet_proto::internal::os::append::Stamp;
use tercet_proto::internal::os::{staged, staged::Staged, text, text::Files};
use tercet_proto::{FileError, Fingerprint, Name};

use crate::clients::format::{self, Damage, is_plain};
use crate::clients::members::{Change, Members};
use crate::policy::{authorized::MAX_FILE, date};

#[derive(Clone, Copy, PartialEq)]
pub struct List {
    pub name: &'static str,
    heading: &'static str,
}

pub const JOINED: List = List {
    name: "joined",
    heading: "# Clients who have joined. `tercetd revoke NAME` removes one.\n",
};
const REVOKED: List = List {
    name: "revoked",
    heading: "# Keys and invitations that no copy of another file brings back.\n",
};
const INVITATIONS: List = List {
    name: "invitations",
    heading: "# A token's hash, when it expires, and the line that it earns.\n",
};
/// A draining 0.1.1 rewrites `invitations`, and would lose what it cannot read.
const NEWER_INVITATIONS: List = List { name: "invitations.v3", ..INVITATIONS };
const ALL: [List; 4] = [JOINED, REVOKED, INVITATIONS, NEWER_INVITATIONS];

/// How a line of `joined` starts if a crash kept it from being made live.
const UNFINISHED: &str = "#HA256:";

pub struct Folder {
    pub path: PathBuf,
    pub read_at: SystemTime,
    /// False if the last attempt to read the files failed, so that they may hold more than we know.
    is_readable: bool,
    idle_lines: usize,
    /// The files as they were when we last read or wrote them. `None` after a failed write.
    stamps: Option<[Option<Stamp>; 4]>,
    damage: Vec<(List, Damage)>,
    /// Keys that have a line in `joined` from before they were removed.
    stale: HashSet<Fingerprint>,
    /// The names of the invitations in `NEWER_INVITATIONS`.
    newer: HashSet<Name>,
    /// How many lines of invitations a rewrite might save.
    obsolete_lines: usize,
    /// An invitation that has been used is still open in its file.
    lacks_used_mark: bool,
    has_unfinished: bool,
    /// The space set aside at the end of `revoked`.
    reserved: u64,
}

impl Folder {
    /// Reads the files, and writes nothing.
    pub fn read(path: &Path) -> Result<(Self, Members), FileError> {
        let (stamps, mut members) = (Some(stamps(path)), Members::default());
        let read_at = date::now();
        let ((withdrawn, of_revoked), idle_lines) = load(path, REVOKED.name, |text| {
            (
                format::read_revoked(text, &mut members),
                text.lines().filter(|line| is_idle(line)).count(),
            )
        })?;
        let ((stale, of_joined), has_unfinished) = load(path, JOINED.name, |text| {
            (
                format::read_joined(text, &mut members),
                text.lines().any(|line| line.starts_with(UNFINISHED)),
            )
        })?;
        let (mut damage, mut lines) = (vec![(JOINED, of_joined), (REVOKED, of_revoked)], 0);
        for list in [INVITATIONS, NEWER_INVITATIONS] {
            damage.push((
                list,
                load(path, list.name, |text| {
                    lines += text.lines().count();
                    format::read_invitations(text, &mut members)
                })?,
            ));
        }
        let newer = newer_names(&members);
        withdrawn.into_iter().for_each(|digest| members.apply(Change::Withdraw(digest)));
        let lacks_used_mark = format::settle_invitations(&mut members);
        let damage = damage
            .into_iter()
            .flat_map(|(list, all)| all.into_iter().map(move |it| (list, it)))
            .collect();
        let obsolete_lines =
            lines.saturating_sub(members.invitations().map(|it| 1 + it.users.len()).sum());
        Ok((
            Self {
                path: path.into(),
                read_at,
                is_readable: true,
                idle_lines,
                stamps,
                damage,
                stale,
                newer,
                obsolete_lines,
                lacks_used_mark,
                has_unfinished,
                reserved: 0,
            },
            members,
        ))
    }

    /// Reads the files again. The space that has been set aside is still there.
    pub fn read_again(&mut self) -> io::Result<Members> {
        self.is_readable = false;
        let (mut folder, members) = Self::read(&self.path).map_err(io::Error::other)?;
        let revoked =
            |folder: &mut Self| folder.stamps.as_ref().map(|[_, revoked, ..]| revoked.clone());
        if revoked(&mut folder) == revoked(self) {
            folder.reserved = self.reserved;
        }
        *self = folder;
        Ok(members)
    }

    /// Waits for any other daemon or command that is changing the folder.
    pub fn lock(&self) -> io::Result<File> {
        staged::lock_folder(&self.path)
    }

    /// An edit may leave a file's size and time as they were, so a reload does not go by those.
    pub fn mark_as_changed(&mut self) {
        self.stamps = None;
    }

    /// Whether the files may hold something other than what we last read or wrote.
    pub fn has_changed(&self) -> bool {
        !self.is_readable || self.stamps.as_ref() != Some(&stamps(&self.path))
    }

    /// What is wrong with the first damaged line of `joined`.
    pub fn damage_in_joined(&self) -> Option<FileError> {
        let (_, (_, error)) = self.damage.iter().find(|(list, _)| *list == JOINED)?;
        Some(text::placed_in(&self.path.join(JOINED.name), error.clone()))
    }

    pub fn warnings(&self, members: &Members) -> Vec<String> {
        let of_list = |list: List| {
            let mut damage =
                self.damage.iter().filter(|it| it.0 == list).map(|(_, (_, error))| error);
            let (first, more) = (damage.next()?, damage.count());

            let more = if more > 0 { format!(" (others like it: {more})") } else { String::new() };
            Some(format!(
                "{}, {first}; such a line lets nobody in{more}",
                self.path.join(list.name).display()
            ))
        };
        let count = self.stale.iter().filter(|key| members.is_revoked(key)).count();
        let stale = (count > 0).then(|| {
            let path = self.path.join(JOINED.name);
            format!(
                "{} has lines for keys that have been revoked, which stay revoked ({count} in all)",
                path.display()
            )
        });
        ALL.into_iter().filter_map(of_list).chain(stale).collect()
    }
}

/// Reads a file of the folder. One that is missing is empty.
pub fn load<T>(folder: &Path, name: &str, read: impl FnOnce(&str) -> T) -> Result<T, FileError> {
    let path = folder.join(name);
    match path.symlink_metadata() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(read("")),
        // A crash can leave zeros in a file, which must block no revocation.
        _ => Files::tolerating_zeros().load(&path, MAX_FILE, false, |text| Ok(read(text))),
    }
}

pub fn replace(path: &Path, text: &str) -> io::Result<()> {
    staged::tidy_beside(path);
    Staged::write(path, text.as_bytes(), 0o600).and_then(Staged::commit).map_err(unwritable(path))
}

fn unwritable(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("cannot write {}: {error}", path.display()))
}

fn stamps(folder: &Path) -> [Option<Stamp>; 4] {
    ALL.map(|list| Stamp::of(&folder.join(list.name)))
}

fn newer_names(members: &Members) -> HashSet<Name> {
    members.invitations().filter(|it| !is_plain(it)).map(|it| it.name().clone()).collect()
}

fn is_idle(line: &str) -> bool {
    line.starts_with("idle ")
}
