//! The unconfined child of `forward`, `publish` and `pipe`. It never reads from a daemon, and takes its
//! parent for a stranger: it opens only the files that the command names, and writes only its server's key.

use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::{ffi::OsStrExt, net::UnixStream};
use std::{ffi::OsStr, fs::File, path::Path, sync::Arc, thread};

use anyhow::{Context, Result, bail, ensure};
use tercet_proto::internal::os::{delegate, fork, init, ipc, resources, systemd};

use super::monitor_client::{OPEN, OPEN_WITHOUT_WAITING, RESOLVE, SAVE_KEY};
use super::{arguments::DaemonArguments, connection_config::ConnectionConfig, servers};

/// A request holds at most a path or a public key.
const MAX_REQUEST: u64 = 8 << 10;
/// A lookup or a pipe may block for ever, and its thread with it.
const MAX_REQUESTS: usize = 64;

pub struct Monitor {
    pub daemon: DaemonArguments,
    /// Whether the command can reload. If it cannot, it has read its files, and the monitor opens none.
    pub reloads: bool,
}

impl Monitor {
    /// Serves until its parent has gone.
    pub fn run(self, parent: &UnixStream) -> ! {
        init::ignore_signals();
        // In its parent's process group, Ctrl-Z would stop the monitor too, and a SIGCONT for the parent
        // alone would leave it stopped.
        let _ = rustix::process::setpgid(None, None);
        fork::name_monitor(c"tercet-monitor");
        // A descriptor left in the monitor would keep a port or a pipe open after the parent had closed it.
        resources::close_inherited(|it| {
            it < 3 + systemd::count_passed() && it != parent.as_raw_fd()
        });
        if let Ok(null) = File::options().read(true).write(true).open("/dev/null") {
            let _ = rustix::stdio::dup2_stdout(&null);
            let _ = (!self.reloads).then(|| rustix::stdio::dup2_stdin(&null));
        }
        let (monitor, mut kind) = (Arc::new(self), [0]);
        while let Ok((1, socket)) = ipc::receive(parent, &mut kind) {
            if let Some(socket) = socket.filter(|_| Arc::strong_count(&monitor) <= MAX_REQUESTS) {
                let (monitor, [kind]) = (Arc::clone(&monitor), kind);
                let _ = thread::Builder::new().spawn(move || monitor.answer(kind, &socket.into()));
            }
        }
        std::process::exit(0)
    }

    fn answer(&self, kind: u8, mut socket: &UnixStream) -> io::Result<()> {
        let mut request = Vec::new();
        socket.take(MAX_REQUEST).read_to_end(&mut request)?;
        let (has_worked, (text, file)) = match self.carry_out(kind, &request) {
            Ok(answer) => (true, answer),
            Err(error) => (false, (format!("{error:#}"), None)),
        };
        ipc::send(socket, &[has_worked.into()], file.as_ref().map(AsFd::as_fd))?;
        socket.write_all(text.as_bytes())
    }

    fn carry_out(&self, kind: u8, request: &[u8]) -> Result<(String, Option<OwnedFd>)> {
        match kind {
            OPEN | OPEN_WITHOUT_WAITING => {
                let path = Path::new(OsStr::from_bytes(request));
                let is_named = self.may_read(path);
                ensure!(is_named, "the monitor refuses a file that this command does not name");
                Ok((String::new(), Some(delegate::open(path, kind == OPEN)?.into())))
            }
            RESOLVE => {
                let addresses = delegate::resolve(str::from_utf8(request)?, 0)?;
                Ok((addresses.iter().map(|address| format!("{address}\n")).collect(), None))
            }
            SAVE_KEY => {
                let (old, new) =
                    str::from_utf8(request)?.split_once(' ').context("there is no key")?;
                let (_, followed) = ConnectionConfig::find(&self.daemon)?.files_in_use();
                let path = followed.context("it is no joined server's")?;
                servers::save_key(&path, old.parse()?, &new.parse()?)?;
                Ok(Default::default())
            }
            _ => bail!("the monitor knows no such request"),
        }
    }

    /// A joined server's file may have been edited, so it is read anew.
    fn may_read(&self, path: &Path) -> bool {
        let joined = self.daemon.server.parse().ok().and_then(|name| servers::path_of(&name).ok());
        let key_files = ConnectionConfig::find(&self.daemon).map(|config| config.files_in_use().0);
        self.reloads
            && joined.into_iter().chain(key_files.unwrap_or_default()).any(|file| file == path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cli::arguments::{self, Command};

    #[test]
    fn it_opens_only_the_commands_own_files_and_only_for_a_reload() {
        let own = concat!(env!("CARGO_MANIFEST_DIR"), "/Cargo.toml");
        let words = ["tercet", "status", "host:1", "--server-key", own, "--identity", "bob"];
        let Ok(Command::Status { daemon, .. }) = arguments::parse(&words.map(Into::into)) else {
            panic!()
        };
        let opens = |reloads, path: &str| {
            Monitor { daemon: daemon.clone(), reloads }.carry_out(OPEN, path.as_bytes()).is_ok()
        };
        assert_eq!(
            [opens(true, own), opens(true, "/etc/passwd"), opens(false, own)],
            [true, false, false]
        );
    }
}
