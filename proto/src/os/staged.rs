//! Files that appear whole or not at all.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind::NotADirectory, ErrorKind::NotFound, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::{fs::OFlags, process::geteuid};
use tempfile::TempPath;

use super::key_mode::{Access, KeyMode};

const PREFIX: &str = ".tercet-staged-";
/// Marks a file that is locked for as long as its writer lives.
const LOCKED_SUFFIX: &str = ".locked";
/// The age at which a staged file with no lock counts as abandoned. It is well past the time for
/// which a hook can keep one staged.
pub const ABANDONED_AFTER: Duration = Duration::from_secs(120);

/// A synced file under a temporary name beside its destination. It is removed if dropped.
pub struct Staged {
    temporary: TempPath,
    destination: PathBuf,
    /// The open file, which holds the lock.
    file: File,
}

impl Staged {
    pub fn write(destination: &Path, contents: &[u8], mode: u32) -> io::Result<Self> {
        Self::write_unsynced(destination, contents, |_| Ok(Access { mode, group: None }))?.synced()
    }

    /// Like `write`, for a file that takes its folder's group if `mode` lets a group read it.
    pub fn write_key(destination: &Path, contents: &[u8], mode: KeyMode) -> io::Result<Self> {
        Self::write_unsynced(destination, contents, |folder| mode.of_file_in(folder))?.synced()
    }

    /// Finds out whether `write_key` would work, and leaves nothing behind.
    pub fn probe(destination: &Path, mode: KeyMode) -> io::Result<()> {
        Self::write_unsynced(destination, b"\n", |folder| mode.of_file_in(folder)).map(drop)
    }

    fn synced(self) -> io::Result<Self> {
        self.file.sync_all().map(|()| self)
    }

    fn write_unsynced(
        destination: &Path,
        contents: &[u8],
        access_in: impl FnOnce(&Path) -> io::Result<Access>,
    ) -> io::Result<Self> {
        // Renaming would fail on a folder, and would replace a device or a pipe.
        let names_folder = destination.as_os_str().as_encoded_bytes().ends_with(b"/");
        if names_folder || fs::metadata(destination).is_ok_and(|metadata| !metadata.is_file()) {
            return Err(io::Error::other("it is not a regular file"));
        }
        let destination = behind_link(destination)?;
        check_replaceable(&destination)?;
        let create = |path: &Path| {
            let file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
            let _ = file.lock();
            // Another process may have taken it for abandoned before it was locked.
            let is_linked = file.metadata()?.nlink() > 0;
            if is_linked { Ok(file) } else { Err(io::ErrorKind::AlreadyExists.into()) }
        };
        let (mut file, temporary) = tempfile::Builder::new()
            .prefix(PREFIX)
            .suffix(LOCKED_SUFFIX)
            .make_in(folder_of(&destination), create)?
            .into_parts();
        access_in(folder_of(&destination))?.apply(&file)?;
        file.write_all(contents)?;
        Ok(Self { temporary, destination, file })
    }

    /// Renames the file into place, over any that is there.
    pub fn commit(self) -> io::Result<()> {
        self.temporary.persist(&self.destination)?;
        sync_folder_of(&self.destination)
    }

    /// Renames the file into place, unless one is there.
    pub fn commit_new(self) -> io::Result<()> {
        self.temporary.persist_noclobber(&self.destination)?;
        sync_folder_of(&self.destination)
    }
}

/// Makes a folder for its owner alone, with its parents, unless it exists.
pub fn create_private_folder(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    fs::DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    sync_folder_of(path)
}

/// Makes a folder that the readers of keys can enter, with its parents, unless it exists. With no
/// `mode` it is private.
pub fn create_key_folder(path: &Path, mode: Option<KeyMode>) -> io::Result<()> {
    let Some(mode) = mode.map(KeyMode::of_folders) else { return create_private_folder(path) };
    let missing = path.ancestors().take_while(|it| !it.as_os_str().is_empty() && !it.is_dir());
    for folder in Vec::from_iter(missing).into_iter().rev() {
        match fs::DirBuilder::new().mode(mode).create(folder) {
            Err(_) if folder.is_dir() => continue,
            made => made?,
        }
        // The umask may have taken bits away.
        change_own_folder(folder, |_| Access { mode, group: None })?;
        sync_folder_of(folder)?;
    }
    Ok(())
}

/// Gives a client's folder the permissions that go with `mode`, and the group of the key folder above
/// it. The key folder is the operator's, so it only gains the permissions that it lacks.
pub fn match_client_folder(path: &Path, mode: KeyMode) -> io::Result<()> {
    let key_folder = folder_of(path).canonicalize()?;
    let access = mode.of_folder_in(&key_folder)?;
    change_own_folder(path, |_| access)?;
    open_key_folder(&key_folder, mode)
}

/// Lets the readers of keys list and enter the key folder.
pub fn open_key_folder(path: &Path, mode: KeyMode) -> io::Result<()> {
    let widened = |before| Access { mode: before | mode.of_folders(), group: None };
    change_own_folder(&path.canonicalize()?, widened)
}

/// `access` is given the folder's permissions. A link, or another user's folder, is something that
/// the operator has arranged, so it is left as it is.
fn change_own_folder(path: &Path, access: impl FnOnce(u32) -> Access) -> io::Result<()> {
    let found = path.symlink_metadata()?;
    if !found.is_dir() || found.uid() != geteuid().as_raw() {
        return Ok(());
    }
    let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let folder = rustix::fs::open(path, flags, rustix::fs::Mode::empty())?;
    access(found.mode() & 0o777).apply(&folder.into())
}

/// Removes a file for good, even if the machine then crashes.
pub fn remove(path: &Path) -> io::Result<()> {
    fs::remove_file(path).and_then(|()| sync_folder_of(path))
}

/// Makes sure that a file no longer holds what it did. If no new file can take its place, as on a full
/// disk, it is overwritten, or else removed. One that is missing is made only if it `is_wanted`.
pub fn destroy(path: &Path, contents: &[u8], mode: KeyMode, is_wanted: bool) -> io::Result<()> {
    let old = match fs::metadata(path) {
        Err(error) if !matches!(error.kind(), NotFound | NotADirectory) => return Err(error),
        found => found.ok().filter(fs::Metadata::is_file),
    };
    let mode = match &old {
        _ if is_wanted => mode,
        // The mode was chosen for another folder, whose group may not be this one's.
        Some(old) => mode.no_wider_than(old, &folder_of(&behind_link(path)?).metadata()?),
        None => return Ok(()),
    };
    let Err(error) = Staged::write_key(path, contents, mode).and_then(Staged::commit) else {
        return Ok(());
    };
    let Some(old) = old else { return Ok(()) };
    let overwrite = || {
        if old.mode() & 0o200 == 0 {
            let _ = fs::set_permissions(path, Permissions::from_mode(old.mode() & 0o777 | 0o200));
        }
        let mut file = File::options().write(true).open(path)?;
        // The old key must go even if this fails, which gives the file no new reader.
        let _ = mode.of_file_in(folder_of(&behind_link(path)?)).and_then(|it| it.apply(&file));
        file.write_all(contents)?;
        file.set_len(contents.len() as u64).and_then(|()| file.sync_all())
    };
    overwrite().or_else(|_| remove(&behind_link(path)?)).or(Err(error))
}

/// Waits for the sole right to change a folder's files, among programs that ask for it.
pub fn lock_folder(path: &Path) -> io::Result<File> {
    let folder = File::open(path)?;
    // Some network file systems have no locks. Each file is still replaced whole there.
    let _ = folder.lock();
    Ok(folder)
}

/// Removes the files that dead processes left staged beside `destination`, and says when to look again.
pub fn tidy_beside(destination: &Path) -> Option<Duration> {
    let entries = fs::read_dir(folder_of(&behind_link(destination).ok()?)).ok()?;
    entries.flatten().filter_map(|entry| tidy(&entry)).min()
}

/// Like `tidy_beside`, for one entry of a folder.
pub fn tidy(entry: &fs::DirEntry) -> Option<Duration> {
    let name = entry.file_name();
    let name = name.to_str().filter(|name| name.starts_with(PREFIX))?;
    let metadata = entry.metadata().ok().filter(fs::Metadata::is_file)?;
    let file = name.ends_with(LOCKED_SUFFIX).then(|| File::open(entry.path()).ok()).flatten();
    let left = match file.as_ref().map(File::try_lock) {
        Some(Ok(())) => Duration::ZERO,
        Some(Err(fs::TryLockError::WouldBlock)) => ABANDONED_AFTER,
        _ => {
            ABANDONED_AFTER.saturating_sub(metadata.modified().ok()?.elapsed().unwrap_or_default())
        }
    };
    if left.is_zero() {
        let _ = fs::remove_file(entry.path());
    }
    Some(left).filter(|left| !left.is_zero())
}

pub fn is_older(entry: &fs::DirEntry, age: Duration) -> bool {
    let modified = entry.metadata().and_then(|metadata| metadata.modified());
    modified.is_ok_and(|time| time.elapsed().is_ok_and(|elapsed| elapsed >= age))
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// A path that is the same however the file's folder is written, whether or not the file is there
/// yet.
pub fn real_place(file: &Path) -> PathBuf {
    let folder = folder_of(file).canonicalize().ok();
    folder.zip(file.file_name()).map_or(file.into(), |(folder, name)| folder.join(name))
}

/// Gives the same result for each path that leads to one file, whether or not the file exists yet.
pub fn real_file(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| real_place(path))
}

pub fn is_same_file(one: &Path, other: &Path) -> bool {
    real_file(one) == real_file(other)
}

/// Follows a symbolic link, since a rename would replace the link, and the user means the file
/// behind it.
fn behind_link(path: &Path) -> io::Result<PathBuf> {
    if path.is_symlink() { path.canonicalize() } else { Ok(path.into()) }
}

/// Finds out now what would fail the rename. By the time of the rename it is too late to keep the
/// two ends alike.
fn check_replaceable(path: &Path) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    {
        use rustix::fs::{AtFlags, CWD, StatxAttributes, StatxFlags, statx};
        let has = |path, attributes| {
            let found = statx(CWD, path, AtFlags::empty(), StatxFlags::empty());
            found.is_ok_and(|found| found.stx_attributes.intersects(attributes))
        };
        if has(path, StatxAttributes::MOUNT_ROOT) {
            return Err(io::Error::other(
                "it is a mount point, which cannot be replaced whole; mount its folder instead",
            ));
        }
        let frozen = StatxAttributes::IMMUTABLE | StatxAttributes::APPEND;
        if has(path, frozen) || has(folder_of(path), frozen) {
            return Err(io::Error::other("it or its folder is immutable or append-only"));
        }
    }
    let (Ok(file), Ok(folder)) = (path.metadata(), folder_of(path).metadata()) else {
        return Ok(());
    };
    let (is_sticky, user) = (folder.mode() & 0o1000 != 0, geteuid().as_raw());
    if is_sticky && ![0, file.uid(), folder.uid()].contains(&user) {
        return Err(io::Error::other("it is another user's, in a sticky folder"));
    }
    Ok(())
}

/// A new name lasts through a crash only once its folder is synced.
fn sync_folder_of(path: &Path) -> io::Result<()> {
    match File::open(folder_of(path)) {
        // This is a drop folder, which we may write but not read. The file is in place by now.
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(()),
        folder => folder?.sync_all(),
    }
}
