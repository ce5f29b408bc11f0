//! The audit log's file, and the lines that it has yet to take.

use std::sync::{Arc, Mutex};
use std::{fs::File, io, path::Path, path::PathBuf, time::Duration};

use tercet_proto::internal::os::{append, lock::lock};
use tokio::{task::spawn_blocking, time::timeout};

use super::line::Lines;

/// While the file takes nothing, lines wait in memory up to this size. Later ones are only counted.
const MAX_PENDING: usize = 64 << 20;
/// A log that hangs must not hold up a revocation or an exit for longer than this.
pub const PATIENCE: Duration = Duration::from_secs(2);

pub const HANGS: &str = "a write to the audit log has not returned";

/// Clones share one log. With no file, it drops its lines.
#[derive(Clone, Default)]
pub struct AuditLog {
    state: Arc<Mutex<State>>,
    writing: Arc<tokio::sync::Mutex<()>>,
}

#[derive(Default)]
struct State {
    file: Option<LogFile>,
    pending: Vec<u8>,
    lost: u64,
    /// Why the last write failed, if it did.
    failure: Option<String>,
}

#[derive(Clone)]
pub struct LogFile {
    path: PathBuf,
    file: Arc<File>,
}

impl LogFile {
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = append::open_log(path).map_err(failure("open", path))?;
        Ok(Self { path: path.into(), file: file.into() })
    }
}

impl AuditLog {
    /// Lines go to this file from now on, those that are waiting too.
    pub fn switch_to(&self, file: Option<LogFile>) {
        lock(&self.state).file = file;
    }

    /// Takes no more lines, and writes those that it has.
    pub fn close(&self) {
        let State { file, pending, .. } = std::mem::take(&mut *lock(&self.state));
        let last = Self {
            state: Arc::new(State { file, pending, ..State::default() }.into()),
            ..self.clone()
        };
        tokio::spawn(async move { last.write().await });
    }

    pub fn add(&self, Lines(lines): Lines) {
        match &mut *lock(&self.state) {
            State { file: None, .. } => {}
            State { pending, .. } if pending.len() < MAX_PENDING => pending.extend(lines),
            State { lost, .. } => {
                *lost += lines.iter().filter(|byte| **byte == b'\n').count() as u64
            }
        }
    }

    /// Writes and syncs all that has been added. What cannot be written is kept for the next call.
    pub async fn write(&self) -> io::Result<()> {
        let (turn, state) = (Arc::clone(&self.writing).lock_owned().await, Arc::clone(&self.state));
        let (file, mut lines) = {
            let State { file, pending, .. } = &mut *lock(&state);
            (file.clone(), std::mem::take(pending))
        };
        let Some(LogFile { path, file }) = file.filter(|_| !lines.is_empty()) else {
            return Ok(());
        };
        let write = move || {
            let (_turn, written) = (turn, append::write_log(&file, &mut lines));
            let written = written.map_err(failure("write", &path));
            let State { pending, lost, failure, .. } = &mut *lock(&state);
            *failure = written.as_ref().err().map(ToString::to_string);
            lines.append(pending);
            let mut lines = Lines(lines);
            if written.is_ok() && *lost > 0 {
                lines.add("lost", None, None).number("count", Some(std::mem::take(lost)));
            }
            *pending = lines.0;
            written
        };
        spawn_blocking(write).await?
    }

    /// Like `write`, for a caller whose work stands whatever becomes of the log.
    pub async fn try_to_write(&self) -> io::Result<()> {
        let written = timeout(PATIENCE, self.write()).await;
        written.inspect_err(|_| lock(&self.state).failure = Some(HANGS.into()))?
    }

    pub fn failure(&self) -> Option<String> {
        lock(&self.state).failure.clone()
    }
}

fn failure(act: &str, path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| {
        io::Error::new(
            error.kind(),
            format!("cannot {act} the audit log {}: {error}", path.display()),
        )
    }
}
