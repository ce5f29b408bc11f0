//! Shell commands that are handed a key.

use std::io::{self, Read, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, ChildStderr, Command, ExitStatus, Stdio};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::{path::PathBuf, thread, time::Duration};

use rustix::io::ioctl_fionbio;
use rustix::process::{Pid, Signal, kill_process_group};
use zeroize::Zeroizing;

use crate::protocol::key::{Key, base64_line};
use crate::protocol::name::{Escaped, Name};
use crate::protocol::timers::HOOK;

const SHELL: &str = "/bin/sh";
const MAX_STDERR: usize = 1024;
/// The shortest piece of a key that is looked for in a hook's standard error.
const MIN_REDACTED_LEN: usize = 6;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Hook {
    pub command: String,
    /// Where the hook runs, if not in our own working folder.
    pub folder: Option<PathBuf>,
    /// Whether it shares our standard output, which is otherwise discarded.
    pub shows_output: bool,
    /// Whether a failure quotes its standard error. No filter can hide every encoding of the key.
    pub is_quoted: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum HookError {
    #[error("could not start: {0}")]
    Start(#[from] io::Error),
    #[error("did not finish within {} s", HOOK.as_secs())]
    Timeout,
    /// The hook's status, and if `is_quoted`, the start of its standard error, cleaned of the key
    /// and escaped.
    #[error("failed ({0}){1}")]
    Failed(ExitStatus, String),
}

impl Hook {
    /// Runs the command with the key on its standard input, and blocks until it ends. If it fails,
    /// `stop` is dropped or this process dies, it is killed with all that it started.
    pub(super) fn run(&self, key: &Key, peer: &str, stop: &Receiver<()>) -> Result<(), HookError> {
        let group = Group::new()?;
        let mut command = shell(&self.command);
        command
            .env("TERCET_KEY_ID", key.id().to_string())
            .env("TERCET_KEY_LABEL", key.label().map_or("", Name::as_str))
            .env("TERCET_KEY_REASON", if key.is_stand_in() { "expired" } else { "agreed" })
            .env("TERCET_PEER", peer)
            .stdout(if self.shows_output { Stdio::inherit() } else { Stdio::null() })
            .stderr(if self.is_quoted { Stdio::piped() } else { Stdio::null() })
            .process_group(Pid::as_raw(Some(Pid::from_child(&group.0))));
        if let Some(folder) = &self.folder {
            command.current_dir(folder);
        }
        let mut child = spawn(&mut command)?;
        if let Some(mut stdin) = child.stdin.take() {
            // A key fits in a pipe's buffer, and a hook need not read it.
            let _ = stdin.write_all(base64_line(key.as_bytes()).as_bytes());
        }

        let mut stderr = Stderr::new(child.stderr.take());
        let (mut pause, mut is_stopped) = (Duration::from_micros(200), false);
        let status = loop {
            if let Some(status) = child.try_wait()? {
                break status;
            }
            stderr.listen();
            is_stopped = stop.recv_timeout(pause) != Err(RecvTimeoutError::Timeout);
            if is_stopped {
                // A hook that succeeded just before the kill still counts as a success.
                break kill(child).ok_or(HookError::Timeout)?;
            }
            pause = pause.mul_f32(1.25).min(Duration::from_millis(20));
        };
        stderr.listen();
        if status.success() {
            group.release();
            stderr.discard_the_rest();
            return Ok(());
        }
        if is_stopped {
            return Err(HookError::Timeout);
        }
        Err(HookError::Failed(status, redact(&stderr.start, key)))
    }
}

/// A process group, led by a shell that kills it if we die. A hook that outlived us could otherwise
/// install its key over the newer one of our successor.
struct Group(Child);

impl Group {
    fn new() -> io::Result<Self> {
        spawn(&mut silent_leader("read -r _ || kill -KILL 0")).map(Self)
    }

    /// Spares whatever the hook has left in the background.
    fn release(mut self) {
        if let Some(mut stdin) = self.0.stdin.take() {
            let _ = stdin.write_all(b"\n");
        }
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        // The leader has not been reaped, so its id cannot belong to anyone else.
        if self.0.stdin.is_some() {
            let _ = kill_process_group(Pid::from_child(&self.0), Signal::KILL);
        }
        let _ = self.0.wait();
    }
}

/// A hook's standard error, of which only the start is kept.
struct Stderr {
    pipe: Option<ChildStderr>,
    start: Zeroizing<Vec<u8>>,
}

impl Stderr {
    fn new(pipe: Option<ChildStderr>) -> Self {
        let pipe = pipe.filter(|pipe| ioctl_fionbio(pipe, true).is_ok());
        Self { pipe, start: Zeroizing::new(Vec::with_capacity(MAX_STDERR)) }
    }

    fn listen(&mut self) {
        let Some(pipe) = &mut self.pipe else { return };
        let mut heard = Zeroizing::new(vec![0; 64 << 10]);
        match pipe.read(&mut heard) {
            Ok(0) => self.pipe = None,
            Ok(len) => {
                let room = MAX_STDERR - self.start.len();
                self.start.extend(heard.iter().take(len.min(room)));
            }
            Err(_) => {}
        }
    }

    /// Leaves a `cat` to drain the pipe, since a background job would die of a pipe with no reader, and may
    /// well outlive us.
    fn discard_the_rest(mut self) {
        self.listen();
        if let Some(pipe) = self.pipe.filter(|pipe| ioctl_fionbio(pipe, false).is_ok()) {
            let _ = silent_leader("exec 3<&0; cat <&3 &").stdin(pipe).status();
        }
    }
}

/// Kills a hook and gives its status, unless it will not die, as when it has become another user or
/// is stuck on a mount. It must then not keep an expired key in place, so it is reaped in the
/// background.
fn kill(mut child: Child) -> Option<ExitStatus> {
    let _ = child.kill();
    for _ in 0..500 {
        if let Some(status) = child.try_wait().ok()? {
            return Some(status);
        }
        thread::sleep(Duration::from_millis(2));
    }
    let _ = thread::Builder::new().spawn(move || child.wait());
    None
}

/// Starts a hook. The system's error does not say whether the shell or the working folder is at
/// fault, so ours does.
fn spawn(command: &mut Command) -> io::Result<Child> {
    command.spawn().map_err(|error| {
        let culprit = match command.get_current_dir() {
            Some(folder) if !folder.is_dir() => format!("its folder {}", folder.display()),
            _ => format!("the shell {SHELL}"),
        };
        io::Error::new(error.kind(), format!("{culprit}: {error}"))
    })
}

/// A shell with no output, in a process group of its own.
fn silent_leader(script: &str) -> Command {
    let mut command = shell(script);
    command.stdout(Stdio::null()).stderr(Stdio::null()).process_group(0);
    command
}

fn shell(script: &str) -> Command {
    let mut command = Command::new(SHELL);
    command.args(["-c", script]).env_remove("NOTIFY_SOCKET").stdin(Stdio::piped());
    command
}

/// Tools echo their bad input, and `set -x` echoes everything, so blank any word with a piece of the key.
fn redact(stderr: &[u8], key: &Key) -> String {
    let (base64, hex) = (base64_line(key.as_bytes()), Zeroizing::new(hex::encode(key.as_bytes())));
    let forms = [base64.as_bytes(), hex.as_bytes(), key.as_bytes()];
    let is_telltale = |piece: &[u8]| {
        let mut own = forms.iter().flat_map(|form| form.windows(MIN_REDACTED_LEN));
        own.any(|own| own.eq_ignore_ascii_case(piece))
    };
    let mut text = String::new();
    for word in stderr.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()) {
        let word = match str::from_utf8(word) {
            Ok(shown) if !word.windows(MIN_REDACTED_LEN).any(is_telltale) => shown,
            _ => "[hidden]",
        };
        text += &format!("{}{}", if text.is_empty() { ": " } else { " " }, Escaped(word));
    }
    text
}
