//! Shell commands that are handed a key.

use std::{
    io,
    path::PathBuf,
    process::{ExitStatus, Stdio},
    time::Duration,
};

use rustix::process::{Pid, Signal, kill_process_group};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    process::{Child, Command},
    time::timeout,
};
use zeroize::Zeroizing;

use crate::{Key, Name, key::base64_line, name::Escaped};

pub const TIMEOUT: Duration = Duration::from_secs(30);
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
    #[error("did not finish within 30 s")]
    Timeout,
    /// With the start of its standard error, cleaned of the key and escaped.
    #[error("failed ({0}){1}")]
    Failed(ExitStatus, String),
}

impl Hook {
    /// Runs the command with the key on its standard input. If it overruns, or this future is
    /// dropped, it is killed with all that it started.
    pub async fn run(&self, key: &Key, peer: &str) -> Result<(), HookError> {
        let mut command = Command::new("/bin/sh");
        command
            .args(["-c", &self.command])
            .env("TERCET_KEY_ID", key.id().to_string())
            .env("TERCET_KEY_LABEL", key.label().map_or("", Name::as_str))
            .env("TERCET_PEER", peer)
            .env_remove("NOTIFY_SOCKET")
            .stdin(Stdio::piped())
            .stdout(if self.shows_output { Stdio::inherit() } else { Stdio::null() })
            .stderr(Stdio::piped())
            .process_group(0);
        if let Some(folder) = &self.folder {
            command.current_dir(folder);
        }
        let mut group = Group(command.spawn()?);
        let (stdin, stderr) = (group.0.stdin.take(), group.0.stderr.take());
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
                status = group.0.wait() => status?,
                () = &mut listen => return group.0.wait().await,
            };
            if !status.success() {
                // Not until the pipe ends, since something left in the background may hold it.
                let _ = timeout(Duration::from_millis(100), &mut listen).await;
            }
            Ok(status)
        };
        let status = timeout(TIMEOUT, finish).await.or(Err(HookError::Timeout))??;
        drop(listen);
        if status.success() {
            Ok(())
        } else {
            Err(HookError::Failed(status, redact(&complaint, key)))
        }
    }
}

struct Group(Child);

impl Drop for Group {
    fn drop(&mut self) {
        // There is an id only until the shell is reaped, so it cannot belong to anyone else.
        if let Some(leader) = self.0.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)) {
            let _ = kill_process_group(leader, Signal::KILL);
        }
    }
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
        let hide = word.windows(TELLTALE_LEN).any(is_telltale) || str::from_utf8(word).is_err();
        let word = if hide { "[hidden]".into() } else { String::from_utf8_lossy(word) };
        text += &format!("{}{}", if text.is_empty() { ": " } else { " " }, Escaped(&word));
    }
    text
}
