//! The one reader of text files: keys and configuration, however an editor saved them.

use std::io::{self, Read};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::{collections::HashMap, fmt, fs::File, fs::Metadata};

use rustix::fs::{StatVfsMountFlags, fstatvfs};
use rustix::io::ioctl_fionbio;
use rustix::process::{getegid, geteuid, getgroups};
use tracing::warn;
use zeroize::Zeroizing;

use super::{delegate, lock::lock};
use crate::protocol::secret;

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

pub fn placed_in(path: &Path, error: FileError) -> FileError {
    error.in_file(path)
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
    /// A lock for each pipe, by inode. A reload that was given up may still be waiting at a pipe,
    /// and would take part of its text.
    turns: Arc<Mutex<HashMap<u64, Arc<Mutex<()>>>>>,
    tolerates_zeros: bool,
}

impl Files {
    /// Takes a stray zero byte for a damaged character, which spoils only its own line.
    pub fn tolerating_zeros() -> Self {
        Self { tolerates_zeros: true, ..Self::default() }
    }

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
            let contents = match kept.filter(|_| !kind.is_some_and(|kind| kind.is_file())) {
                None => read(path, limit, true)?,
                // A writer may be waiting at the named pipe with a new text.
                Some(kept) if kind.is_some_and(|kind| kind.is_fifo()) => {
                    let anew = read(path, limit, false)?;
                    if anew.bytes.is_empty() { Contents::kept(kept) } else { anew }
                }
                Some(kept) => Contents::kept(kept),
            };
            let Contents { bytes, is_file, exposure } = contents;
            let lossy =
                || Zeroizing::new(String::from_utf8_lossy(&bytes).replace('\0', "\u{fffd}"));
            let text =
                decode(&bytes).or_else(|error| self.tolerates_zeros.then(lossy).ok_or(error));
            let parsed = parse(&text?)?;
            if let Some(advice) = exposure.filter(|_| secret) {
                warn!("other users can read the secret in {}; {advice}", path.display());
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
            // A byte-order mark is dropped wherever it stands, since files get joined together.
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
            chunk.valid().chars().for_each(&mut push);
            chunk.invalid().iter().for_each(|_| push(char::REPLACEMENT_CHARACTER));
        }
    }
    let Some((before, _)) = text.split_once('\0') else { return Ok(text) };
    let cause = "this is not UTF-8 or UTF-16 text, or it mixes the two; save it as UTF-8";
    Err(error_at(before.matches('\n').count() + 1, cause))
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

struct Contents {
    bytes: Zeroizing<Vec<u8>>,
    /// False for a pipe, which cannot be read again.
    is_file: bool,
    /// If other users may read it, what to do about that.
    exposure: Option<String>,
}

impl Contents {
    fn kept(bytes: Zeroizing<Vec<u8>>) -> Self {
        Self { bytes, is_file: false, exposure: None }
    }
}

fn read(path: &Path, limit: u64, waits_for_writer: bool) -> Result<Contents, FileError> {
    let unreadable = |error: io::Error| FileError::new(format!("cannot read it: {error}"));
    let too_large = || {
        let (size, unit) =
            if limit >= 1 << 20 { (limit >> 20, "MiB") } else { (limit >> 10, "KiB") };
        FileError::new(format!(
            "it is larger than the limit of {size} {unit}; is this the right file?"
        ))
    };
    let file = delegate::open(path, waits_for_writer).map_err(unreadable)?;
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
    if (&file).take(limit + 1).read_to_end(&mut bytes).map_err(unreadable)? as u64 > limit {
        return Err(too_large());
    }
    let is_file = metadata.is_file();
    let exposure = is_file.then(|| exposure(path, &file, &metadata)).flatten();
    Ok(Contents { bytes, is_file, exposure })
}

/// A secret may be lent to us through our group, in a file that we cannot change. systemd lends a
/// credential through an access list, which shows as mode 0440 too.
fn exposure(path: &Path, file: &File, metadata: &Metadata) -> Option<String> {
    if metadata.mode() & 0o044 == 0 {
        return None;
    }
    let real = |path: &Path| path.canonicalize().ok();
    let credentials = std::env::var_os("CREDENTIALS_DIRECTORY").and_then(|at| real(at.as_ref()));
    let is_credential = real(path).is_some_and(|path| {
        path.starts_with("/run/credentials") || credentials.is_some_and(|at| path.starts_with(at))
    });
    let is_read_only =
        fstatvfs(file).is_ok_and(|disk| disk.f_flag.contains(StatVfsMountFlags::RDONLY));
    let is_ours = metadata.uid() == geteuid().as_raw();
    let mut groups = getgroups().unwrap_or_default().into_iter().chain([getegid()]);
    let is_lent =
        (is_read_only || !is_ours) && groups.any(|group| group.as_raw() == metadata.gid());
    match metadata.mode() & 0o004 == 0 && (is_credential || is_lent) {
        true => None,
        false if is_read_only => {
            Some("it is mounted read-only, so give it the mode 0400 where it comes from".into())
        }
        false if is_ours || geteuid().is_root() => {
            Some(format!("run: chmod 600 {}", path.display()))
        }
        false => Some("it is another user's file, so have its owner limit it to your group".into()),
    }
}
