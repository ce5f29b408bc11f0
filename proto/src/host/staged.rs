//! Files that appear whole or not at all.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use tempfile::TempPath;

const PREFIX: &str = ".tercet-staged-";
/// Well past the time for which a hook can keep a file staged.
const ABANDONED_AFTER: Duration = Duration::from_secs(120);

/// A synced file under a temporary name beside its destination. It is removed if dropped.
pub struct Staged {
    temporary: TempPath,
    destination: PathBuf,
}

impl Staged {
    pub fn write(destination: &Path, contents: &[u8], mode: u32) -> io::Result<Self> {
        // Renaming would fail on a folder, and would replace a device or a pipe.
        let names_folder = destination.as_os_str().as_encoded_bytes().ends_with(b"/");
        if names_folder || fs::metadata(destination).is_ok_and(|metadata| !metadata.is_file()) {
            return Err(io::Error::other("it is not a regular file"));
        }
        // Renaming would also replace a link, where the user means the file behind it.
        let destination =
            if destination.is_symlink() { destination.canonicalize()? } else { destination.into() };
        let create =
            |path: &Path| File::options().write(true).create_new(true).mode(0o600).open(path);
        let (mut file, temporary) = tempfile::Builder::new()
            .prefix(PREFIX)
            .make_in(folder_of(&destination), create)?
            .into_parts();
        file.set_permissions(Permissions::from_mode(mode))?;
        file.write_all(contents)?;
        file.sync_all()?;
        Ok(Self { temporary, destination })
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

/// Whether a file was staged by a process that died before it could rename or remove it.
pub fn is_abandoned(entry: &fs::DirEntry) -> bool {
    entry.file_name().as_encoded_bytes().starts_with(PREFIX.as_bytes())
        && is_older(entry, ABANDONED_AFTER)
}

pub fn is_older(entry: &fs::DirEntry, age: Duration) -> bool {
    let modified = entry.metadata().and_then(|metadata| metadata.modified());
    modified.is_ok_and(|time| time.elapsed().is_ok_and(|elapsed| elapsed >= age))
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// A new name lasts through a crash only once its folder is synced.
fn sync_folder_of(path: &Path) -> io::Result<()> {
    match File::open(folder_of(path)) {
        // A drop folder, which we may write but not read. The file is in place by now.
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(()),
        folder => folder?.sync_all(),
    }
}
