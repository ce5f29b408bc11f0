//! The one reader of text files: keys and configuration, however an editor saved them.

use std::io::{self, Read};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::{collections::HashMap, fmt, fs::File};

use rustix::{fs::OFlags, io::ioctl_fionbio};
use tracing::warn;
use zeroize::Zeroizing;

use crate::{io::lock::lock, protocol::secret};

/// Why a key or configuration file cannot be used. It gives the file, the line and the cause.
#[derive(Debug, Clone)]
pub struct FileError {
    path: Option<PathBuf>,
    line: Option<usize>,
    cause: String,
}

pub fn error_at(line: usize, cause: impl Into<String>) -> FileError {
    FileError { line: Some(line), ..FileError::new(cause) }
}

pub fn error_in(path: &Path, cause: impl Into<String>) -> FileError {
    FileError::new(cause).in_file(path)
}

/// Fails if `path` names nothing, and is the text of a key that was given where its file belongs.
pub fn check_is_path(path: &Path) -> Result<(), FileError> {
    match secret::is_in(&path.to_string_lossy()) && path.symlink_metadata().is_err() {
        true => Err(FileError::new(
            "a key was given, and not a path; save the key in a file, and give that file's path",
        )),
        false => Ok(()),
    }
}

/// Reads a program's files, at its start and at each reload. What came from a pipe is kept, since a
/// pipe can be read only once.
#[derive(Clone, Default)]
pub struct Files {
    kept: Arc<Mutex<HashMap<PathBuf, Zeroizing<Vec<u8>>>>>,
    /// By inode. A reload that was given up may still be waiting at a pipe, and would share its text.
    turns: Arc<Mutex<HashMap<u64, Arc<Mutex<()>>>>>,
}

impl Files {
    pub fn has_kept(&self, path: &Path) -> bool {
        lock(&self.kept).contains_key(path)
    }

    /// Reads a file of at most `limit` bytes, and parses its text. A `secret` file that others can
    /// read draws a warning.
    pub fn load<T>(
        &self,
        path: &Path,
        limit: u64,
        secret: bool,
        parse: impl FnOnce(&str) -> Result<T, FileError>,
    ) -> Result<T, FileError> {
        check_is_path(path)?;
        let load = || {
            let metadata = path.metadata().ok();
            let pipe = metadata.as_ref().filter(|metadata| metadata.file_type().is_fifo());
            let turn =
                pipe.map(|pipe| Arc::clone(lock(&self.turns).entry(pipe.ino()).or_default()));
            let _turn = turn.as_deref().map(lock);
            let kept = lock(&self.kept).get(path).cloned();
            let kind = metadata.map(|metadata| metadata.file_type());
            let is_file = kind.is_some_and(|kind| kind.is_file());
            let (bytes, exposed) = match kept.filter(|_| !is_file) {
                None => read(path, limit, true)?,
                // Someone may be waiting to write it anew.
                Some(kept) if kind.is_some_and(|kind| kind.is_fifo()) => {
                    Some(read(path, limit, false)?)
                        .filter(|(anew, _)| !anew.is_empty())
                        .unwrap_or((kept, false))
                }
                Some(kept) => (kept, false),
            };
            let parsed = parse(&decode(&bytes)?)?;
            if secret && exposed {
                let path = path.display();
                warn!("other users can read the secret in {path}; run: chmod 600 {path}");
            }
            let mut kept = lock(&self.kept);
            if is_file {
                kept.remove(path)
            } else {
                kept.insert(path.into(), bytes)
            };
            Ok(parsed)
        };
        load().map_err(|error: FileError| error.in_file(path))
    }
}

/// Decodes UTF-8 or UTF-16, with every line end as `\n` and no byte-order mark. A byte of a legacy
/// code page becomes U+FFFD, which does no harm in a comment and is valid nowhere else.
pub fn decode(bytes: &[u8]) -> Result<Zeroizing<String>, FileError> {
    // Room for the worst case, since growing would leave a copy of a secret behind.
    let mut text =
        Zeroizing::new(String::with_capacity(if bytes.is_ascii() { 1 } else { 3 } * bytes.len()));
    let mut after_return = false;
    let mut push = |c: char| {
        match c {
            '\r' => text.push('\n'),
            '\n' if after_return => {}
            // Anywhere, not only first, since files get joined together.
            '\u{feff}' => {}
            _ => text.push(c),
        }
        after_return = c == '\r';
    };
    let unit = match bytes {
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => Some(u16::from_le_bytes as fn([u8; 2]) -> u16),
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => Some(u16::from_be_bytes as fn([u8; 2]) -> u16),
        _ => None,
    };
    if let Some(unit) = unit {
        let (pairs, odd) = bytes.as_chunks();
        char::decode_utf16(pairs.iter().copied().map(unit))
            .chain(odd.iter().map(|_| Ok(char::REPLACEMENT_CHARACTER)))
            .for_each(|c| push(c.unwrap_or(char::REPLACEMENT_CHARACTER)));
    } else {
        for chunk in bytes.utf8_chunks() {
            chunk
                .valid()
                .chars()
                .chain(chunk.invalid().iter().map(|_| char::REPLACEMENT_CHARACTER))
                .for_each(&mut push);
        }
    }
    match text.split_once('\0') {
        Some((before, _)) => {
            let line = before.matches('\n').count() + 1;
            Err(error_at(
                line,
                "this is not UTF-8 or UTF-16 text, or it mixes the two; save it as UTF-8",
            ))
        }
        None => Ok(text),
    }
}

impl FileError {
    pub(super) fn new(cause: impl Into<String>) -> Self {
        Self { path: None, line: None, cause: secret::hide(&cause.into()).into() }
    }

    pub(super) fn in_file(self, path: &Path) -> Self {
        Self { path: Some(secret::hide(&path.to_string_lossy()).as_ref().into()), ..self }
    }
}

impl fmt::Display for FileError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.path, self.line) {
            (Some(path), Some(line)) => write!(f, "{}, line {line}: ", path.display())?,
            (Some(path), None) => write!(f, "{}: ", path.display())?,
            (None, Some(line)) => write!(f, "line {line}: ")?,
            (None, None) => {}
        }
        f.write_str(&self.cause)
    }
}

impl std::error::Error for FileError {}

/// The file's bytes, and whether other users may read it.
fn read(
    path: &Path,
    limit: u64,
    waits_for_writer: bool,
) -> Result<(Zeroizing<Vec<u8>>, bool), FileError> {
    let unreadable = |error: io::Error| FileError::new(format!("cannot read it: {error}"));
    let too_large = || {
        let limit = if limit >= 1 << 20 {
            format!("{} MiB", limit >> 20)
        } else {
            format!("{} KiB", limit >> 10)
        };
        FileError::new(format!("it is larger than the limit of {limit}; is this the right file?"))
    };
    let flags = if waits_for_writer { OFlags::empty() } else { OFlags::NONBLOCK };
    let file = File::options().read(true).custom_flags(flags.bits() as i32).open(path);
    let file = file.map_err(unreadable)?;
    let _ = ioctl_fionbio(&file, false);
    let metadata = file.metadata().map_err(unreadable)?;
    if metadata.is_dir() {
        return Err(FileError::new("this is a folder, not a file"));
    }
    if metadata.len() > limit {
        return Err(too_large());
    }
    // A pipe has no length to go by.
    let mut bytes = Zeroizing::new(Vec::with_capacity(metadata.len().max(8 << 10) as usize + 1));
    if file.take(limit + 1).read_to_end(&mut bytes).map_err(unreadable)? as u64 > limit {
        return Err(too_large());
    }
    Ok((bytes, metadata.is_file() && is_exposed(path, metadata.permissions().mode())))
}

/// systemd lets a unit's user read a credential through an access list, which shows as mode 0440.
fn is_exposed(path: &Path, mode: u32) -> bool {
    let real = |path: &Path| path.canonicalize().ok();
    let credentials = std::env::var_os("CREDENTIALS_DIRECTORY").and_then(|at| real(at.as_ref()));
    let is_credential = real(path).is_some_and(|path| {
        path.starts_with("/run/credentials") || credentials.is_some_and(|at| path.starts_with(at))
    });
    mode & if is_credential { 0o004 } else { 0o044 } != 0
}
