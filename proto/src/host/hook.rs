//! Shell commands that are handed a key.

use std::process::{ExitStatus, Stdio};
use std::{io, path::PathBuf, time::Duration};

use rustix::process::{Pid, Signal, kill_process_group};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::{Child, Command};
use tokio::time::timeout;
use zeroize::Zeroizing;

use crate::protocol::key::{Key, base64_line};
use crate::protocol::name::{Escaped, Name};
use crate::protocol::timers::HOOK;

const MAX_COMPLAINT: u64 = 1024;
/// The shortest piece of a key that is looked for in a hook's complaint.
const TELLTALE_LEN: usize = 6;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Hook {
    pub command: String,
    /// Where it runs, if not in our own working folder.
    pub folder: Option<PathBuf>,
    /// Whether it shares our standard output, which is otherwise discarded.
    pub shows_output: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum HookError {
    #[error("could not start: {0}")]
    Start(#[from] io::Error),
    #[error("did not finish within {} s", HOOK.as_secs())]
    Timeout,
    /// With the start of its standard error, cleaned of the key and escaped.
    #[error("failed ({0}){1}")]
    Failed(ExitStatus, String),
}

impl Hook {
    /// Runs the command with the key on its standard input. If it overruns, this future is
    /// dropped or this process dies, it is killed with all that it started.
    pub async fn run(&self, key: &Key, peer: &str) -> Result<(), HookError> {
        let group = Group::new()?;
        let mut command = shell(&self.command);
        command
            .env("TERCET_KEY_ID", key.id().to_string())
            .env("TERCET_KEY_LABEL", key.label().map_or("", Name::as_str))
            .env("TERCET_PEER", peer)
            .stdout(if self.shows_output { Stdio::inherit() } else { Stdio::null() })
            .stderr(Stdio::piped())
            .process_group(Pid::as_raw(group.id()));
        if let Some(folder) = &self.folder {
            command.current_dir(folder);
        }
        let mut child = command.spawn()?;
        let (stdin, stderr) = (child.stdin.take(), child.stderr.take());
        if let Some(mut stdin) = stdin {
            // A key fits in a pipe's buffer, and a hook need not read it.
            let _ = stdin.write_all(base64_line(key.as_bytes()).as_bytes()).await;
        }

        let mut complaint = Zeroizing::new(Vec::with_capacity(2 * MAX_COMPLAINT as usize));
        let listen = async {
            if let Some(mut stderr) = stderr {
                let _ = (&mut stderr).take(MAX_COMPLAINT).read_to_end(&mut complaint).await;
                let _ = tokio::io::copy(&mut stderr, &mut tokio::io::sink()).await;
            }
        };
        let mut listen = Box::pin(listen);
        let finish = async {
            let status = tokio::select! {
                status = child.wait() => status?,
                () = &mut listen => return child.wait().await,
            };
            if !status.success() {
                // Not until the pipe ends, since something left in the background may hold it.
                let _ = timeout(Duration::from_millis(100), &mut listen).await;
            }
            Ok(status)
        };
        let status = timeout(HOOK, finish).await.or(Err(HookError::Timeout))??;
        drop(listen);
        group.release().await;
        if status.success() {
            Ok(())
        } else {
            Err(HookError::Failed(status, redact(&complaint, key)))
        }
    }
}

/// A process group, led by a shell that kills it if we die. A hook that outlived us could otherwise
/// install its key over the newer one of our successor.
struct Group(Child);

impl Group {
    fn new() -> io::Result<Self> {
        shell("read -r _ || kill -KILL 0")
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn()
            .map(Self)
    }

    /// There is an id only until the leader is reaped, so it cannot belong to anyone else.
    fn id(&self) -> Option<Pid> {
        Pid::from_raw(self.0.id()?.try_into().ok()?)
    }

    /// Spares whatever a finished hook has left in the background.
    async fn release(mut self) {
        if let Some(stdin) = &mut self.0.stdin {
            let _ = stdin.write_all(b"\n").await;
        }
        let _ = self.0.wait().await;
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        if let Some(id) = self.id() {
            let _ = kill_process_group(id, Signal::KILL);
        }
    }
}

fn shell(script: &str) -> Command {
    let mut command = Command::new("/bin/sh");
    command.args(["-c", script]).env_remove("NOTIFY_SOCKET").stdin(Stdio::piped());
    command
}

/// Tools echo their bad input, and `set -x` echoes everything, so blank any word with a piece of the key.
fn redact(complaint: &[u8], key: &Key) -> String {
    let (base64, hex) = (base64_line(key.as_bytes()), Zeroizing::new(hex::encode(key.as_bytes())));
    let forms = [base64.as_bytes(), hex.as_bytes(), key.as_bytes()];
    let is_telltale = |piece: &[u8]| {
        forms
            .iter()
            .any(|form| form.windows(TELLTALE_LEN).any(|own| own.eq_ignore_ascii_case(piece)))
    };
    let mut text = String::new();
    for word in complaint.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()) {
        let word = match str::from_utf8(word) {
            Ok(shown) if !word.windows(TELLTALE_LEN).any(is_telltale) => shown,
            _ => "[hidden]",
        };
        text += &format!("{}{}", if text.is_empty() { ": " } else { " " }, Escaped(word));
    }
    text
}
