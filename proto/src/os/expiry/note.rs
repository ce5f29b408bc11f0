//! A lease as a file, so that it outlasts the program. `docs/files.md` has the format.

use std::ffi::OsString;
use std::fs::{self, File, TryLockError};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};
use std::{io, os::unix::fs::MetadataExt, thread};

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};

use crate::os::staged::{self, Staged};
use crate::os::{keyfile, text::Files};
use crate::protocol::timers::{CENTURY, HOOK};
use crate::protocol::wire::KEY_LENGTHS;

const MAX_NOTE: u64 = 1 << 20;
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%').add(b'#');

#[derive(Debug, Clone, PartialEq)]
pub enum Place {
    /// A key file, by its absolute path.
    File(PathBuf),
    /// Wherever the hook or the callback has put the key.
    Sink,
}

/// What was agreed for the latest key.
#[derive(Debug, Clone, PartialEq)]
pub struct Terms {
    pub length: usize,
    /// `None` if it never expires, though older keys in other places still may.
    pub lifetime: Option<Duration>,
    /// What the hook is told in `TERCET_PEER`.
    pub peer: String,
}

pub struct Note {
    pub terms: Terms,
    /// When the latest key is due, since 1970.
    pub due: Duration,
    /// Each place that may hold a key, and when that is due. Release 2's notes list none.
    pub places: Vec<(Place, Duration)>,
}

impl Note {
    /// `known` supplies whatever release 2 left out. Its daemon wrote when the key is due and its
    /// length, and its client when the key was asked for and the daemon's address.
    pub fn parse(text: &str, known: &Terms) -> Option<Self> {
        let mut lines = keyfile::lines(text);
        let mut first = lines.next()?;
        let (mut due, second) = (parse_time(first.next()?)?, first.next()?);
        let mut terms = known.clone();
        match second.parse() {
            Ok(length) => terms.length = Some(length).filter(|it| KEY_LENGTHS.contains(it))?,
            Err(_) => (terms.peer, due) = (second.into(), due + known.lifetime?.min(CENTURY)),
        }
        if let (Some(lifetime), Some(peer)) = (first.next(), first.next()) {
            let lifetime = Duration::from_millis(lifetime.parse().ok()?).min(CENTURY);
            terms.lifetime = Some(lifetime).filter(|it| !it.is_zero());
            terms.peer = percent_decode_str(peer).decode_utf8_lossy().into();
        }
        let places = lines.map(|mut line| {
            let due = parse_time(line.next()?)?;
            match (line.next()?, line.next()) {
                ("file", Some(path)) => {
                    let path = OsString::from_vec(percent_decode_str(path).collect());
                    Some((Place::File(path.into()), due))
                }
                ("hook", None) => Some((Place::Sink, due)),
                _ => None,
            }
        });
        Some(Self { terms, due, places: places.collect::<Option<_>>()? })
    }

    pub fn to_text(&self) -> String {
        let Terms { length, lifetime, peer } = &self.terms;
        let (lifetime, peer) =
            (lifetime.unwrap_or_default().as_millis(), percent_encode(peer.as_bytes(), ESCAPED));
        let line = |(place, due): &(Place, Duration)| match place {
            Place::File(path) => {
                let path = percent_encode(path.as_os_str().as_bytes(), ESCAPED);
                format!("{} file {path}\n", show_time(*due))
            }
            Place::Sink => format!("{} hook\n", show_time(*due)),
        };
        format!("{} {length} {lifetime} {peer}\n", show_time(self.due))
            + &String::from_iter(self.places.iter().map(line))
    }
}

/// `None` if there is no such file. One that cannot be read gives an empty text.
pub fn read(path: &Path) -> Option<String> {
    let text = Files::default().load(path, MAX_NOTE, false, |text| Ok(text.to_owned()));
    text.ok().or_else(|| path.exists().then(String::new))
}

pub fn stage(path: &Path, text: &str) -> io::Result<Staged> {
    staged::create_private_folder(staged::folder_of(path))?;
    Staged::write(path, text.as_bytes(), 0o600)
}

/// Waits until no other process, such as a draining predecessor, is storing or replacing this key.
/// One that takes longer than a hook may is taken to be stopped.
pub fn lock(path: &Path) -> Option<File> {
    let started = Instant::now();
    while started.elapsed() < HOOK + Duration::from_secs(1) {
        let file = File::open(path).ok()?;
        let is_current = || Some(file.metadata().ok()?.ino() == fs::metadata(path).ok()?.ino());
        match file.try_lock() {
            Ok(()) if is_current()? => return Some(file),
            Ok(()) | Err(TryLockError::WouldBlock) => thread::sleep(Duration::from_millis(10)),
            Err(TryLockError::Error(_)) => break,
        }
    }
    None
}

fn parse_time(word: &str) -> Option<Duration> {
    humantime::parse_rfc3339(word).ok()?.duration_since(SystemTime::UNIX_EPOCH).ok()
}

fn show_time(since_1970: Duration) -> String {
    humantime::format_rfc3339_millis(SystemTime::UNIX_EPOCH + since_1970).to_string()
}
