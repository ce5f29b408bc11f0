//! Files that grow by lines, at a cost that does not depend on their size.

use std::fs::{self, File};
use std::io::{self, Seek, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::{path::Path, time::SystemTime};

use super::staged::{self, Staged};
use super::text;

/// Lines that are on disk as comments, and so mean nothing yet. They are removed if dropped.
///
/// A crash or a full disk can cut a write short, and the start of a client's line would grant more
/// than the whole. So only the last step, which needs no space, makes each line count.
pub struct Appended {
    file: File,
    start: u64,
    text: String,
    is_committed: bool,
}

/// What changes whenever a file does.
#[derive(Debug, Clone, PartialEq)]
pub struct Stamp {
    inode: u64,
    len: u64,
    modified: SystemTime,
}

impl Appended {
    /// Each of `lines` starts with an ASCII character. A file that is missing is made with `heading`.
    pub fn write(path: &Path, heading: &str, lines: &[String]) -> io::Result<Self> {
        let file = open_as_utf8(path, heading)?;
        let start = file.metadata()?.len();
        let gap = if ends_mid_line(&file)? { "\n" } else { "" };
        let joined = |first: fn(&str) -> &str| {
            let parts = lines.iter().flat_map(|it| [first(it), it.get(1..).unwrap_or(""), "\n"]);
            String::from_iter([gap].into_iter().chain(parts))
        };
        let text = joined(|line| line.get(..1).unwrap_or(""));
        let this = Self { file, start, text, is_committed: false };
        this.file.write_all_at(joined(|_| "#").as_bytes(), start)?;
        this.file.sync_all().map(|()| this)
    }

    pub fn commit(mut self) -> io::Result<()> {
        self.file.write_all_at(self.text.as_bytes(), self.start)?;
        self.file.sync_all()?;
        self.is_committed = true;
        Ok(())
    }
}

impl Drop for Appended {
    fn drop(&mut self) {
        if !self.is_committed {
            let _ = self.file.set_len(self.start);
        }
    }
}

impl Stamp {
    pub fn of(path: &Path) -> Option<Self> {
        let file = path.metadata().ok()?;
        Some(Self { inode: file.ino(), len: file.len(), modified: file.modified().ok()? })
    }
}

/// Sets disk space aside for `bytes` more at the end of a file, where the file system can.
pub fn reserve(path: &Path, heading: &str, bytes: u64) -> io::Result<()> {
    let file = open_as_utf8(path, heading)?;
    #[cfg(target_os = "linux")]
    rustix::fs::fallocate(
        &file,
        rustix::fs::FallocateFlags::KEEP_SIZE,
        file.metadata()?.len(),
        bytes,
    )?;
    #[cfg(not(target_os = "linux"))]
    let _ = (file, bytes);
    Ok(())
}

/// Overwrites some of a file's lines with spaces, which needs no room on the disk.
pub fn erase_lines(path: &Path, is_unwanted: impl Fn(&str) -> bool) -> io::Result<()> {
    let (file, mut offset) = (File::options().write(true).open(path)?, 0);
    for line in fs::read(path)?.split(|byte| matches!(byte, b'\n' | b'\r')) {
        if is_unwanted(&String::from_utf8_lossy(line)) {
            // Part of a line could be read as a whole one, so it becomes a comment first.
            file.write_all_at(b"#", offset)?;
            file.write_all_at(&vec![b' '; line.len().saturating_sub(1)], offset + 1)?;
        }
        offset += line.len() as u64 + 1;
    }
    file.sync_all()
}

/// Opens a log for its owner alone. What is written goes to its end, on a line of its own.
pub fn open_log(path: &Path) -> io::Result<File> {
    // Opening a named pipe only to write would wait for a reader.
    let mut file = File::options().read(true).append(true).create(true).mode(0o600).open(path)?;
    if ends_mid_line(&file)? {
        // On a full disk the next write fails too, and says why.
        let _ = file.write_all(b"\n");
    }
    Ok(file)
}

/// Moves `lines` to the end of a log, and syncs it. After a failure, `lines` holds those that are
/// still to be written, and the log has no half line.
pub fn write_log(mut file: &File, lines: &mut Vec<u8>) -> io::Result<()> {
    if file.metadata().is_ok_and(|it| it.is_file() && it.nlink() == 0) {
        return Err(io::Error::other("it has been deleted; reload to make a new one"));
    }
    let mut rest = lines.as_slice();
    let failure = loop {
        match file.write(rest) {
            Ok(len) if len >= rest.len() => break None,
            Ok(0) => break Some(io::ErrorKind::WriteZero.into()),
            Ok(len) => rest = rest.split_at(len).1,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => break Some(error),
        }
    };
    let Some(failure) = failure else {
        lines.clear();
        return if file.metadata()?.is_file() { file.sync_data() } else { Ok(()) };
    };
    let written = lines.split_at(lines.len() - rest.len()).0;
    let torn = written.iter().rev().take_while(|byte| **byte != b'\n').count();
    lines.drain(..written.len() - torn);
    // A draining daemon shares the log, so it is cut only if nothing has been added since.
    if let (1.., Ok(end)) = (torn, file.stream_position())
        && file.metadata()?.len() == end
    {
        let _ = file.set_len(end.saturating_sub(torn as u64));
    }
    Err(failure)
}

/// An editor may have saved the file as UTF-16, to which no UTF-8 can be added.
fn open_as_utf8(path: &Path, heading: &str) -> io::Result<File> {
    let open = || File::options().read(true).write(true).open(path);
    let mut start = [b'#'; 2];
    let text = match open() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => heading.to_owned().into(),
        Ok(file)
            if file.read_at(&mut start, 0).is_ok()
                && start.iter().any(|it| matches!(it, 0 | 0xff)) =>
        {
            match text::decode(&fs::read(path)?) {
                Ok(text) => text,
                Err(_) => return Ok(file),
            }
        }
        opened => return opened,
    };
    staged::tidy_beside(path);
    Staged::write(path, text.as_bytes(), 0o600)?.commit()?;
    open()
}

fn ends_mid_line(file: &File) -> io::Result<bool> {
    let Some(last) = file.metadata()?.len().checked_sub(1) else { return Ok(false) };
    let mut byte = [0];
    file.read_exact_at(&mut byte, last).map(|()| byte != *b"\n")
}
