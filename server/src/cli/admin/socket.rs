//! Where the admin socket is, and how it is bound and called.

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{SocketAddr, UnixStream};
use std::path::{Path, PathBuf, absolute};
use std::{collections::HashSet, fs, time::Duration};

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tercet_proto::Name;
use tercet_proto::internal::io::net::{Endpoint, Listener};
use tercet_proto::internal::os::staged::folder_of;
use tercet_proto::internal::program::settings::path_from_variable;

use crate::cli::{config, options::Options};

/// This variable names one more admin socket, so that a unit can have one whatever the configuration says.
const VARIABLE: &str = "TERCET_ADMIN_SOCKET";
const PACKAGE_SOCKET: &str = "/run/tercetd/admin.sock";
const PACKAGE_CONFIG: &str = "/etc/tercet/tercetd.toml";
const PACKAGE_STATE: &str = "/var/lib/tercet/state";
const ASIDE: &str = ".before-";
pub const PATIENCE: Duration = Duration::from_secs(10);

/// What comes over the admin socket. The two ends may be of different releases, so no name may change.
#[derive(Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case")]
pub enum AdminRequest {
    State,
    Status,
    Reload,
    Clients,
    Invite {
        name: Name,
        address: String,
        options: String,
        lifetime_ms: u64,
    },
    Set {
        name: Name,
        options: String,
    },
    Revoke {
        name: Name,
        #[serde(default)]
        with_clients: bool,
    },
    /// Has a draining daemon take up its successor's list of joined clients.
    ReadJoined,
    #[serde(other)]
    Unknown,
}

/// The sockets that a daemon with these options has.
pub fn paths(options: &Options) -> Result<Vec<PathBuf>> {
    let configured = named(options.admin_socket.clone(), options.state_dir.clone());
    // The socket in the state folder also keeps out a second daemon, which would not hear of a revocation.
    let in_state = named(None, options.state_dir.clone())
        .filter(|path| SocketAddr::from_pathname(path).is_ok());
    let mut paths: Vec<_> =
        configured.into_iter().chain(in_state).chain(path_from_variable(VARIABLE)).collect();
    let mut seen = HashSet::new();
    paths.retain(|path| seen.insert(absolute(path).ok()));
    for path in &paths {
        SocketAddr::from_pathname(path).with_context(|| {
            format!("{} is too long for a socket; give a shorter --admin-socket", path.display())
        })?;
    }
    Ok(paths)
}

/// The socket that a command with these flags means.
pub fn find(flags: &Options) -> Result<PathBuf> {
    if let Some(path) = named(flags.admin_socket.clone(), flags.state_dir.clone()) {
        return Ok(path);
    }
    let Some(config) = &flags.config else {
        return Ok(path_from_variable(VARIABLE).unwrap_or(PACKAGE_SOCKET.into()));
    };
    let fallback =
        path_from_variable(VARIABLE).or(is_the_packages(config).then(|| PACKAGE_SOCKET.into()));
    match config::admin_paths(config).map(|[socket, state]| named(socket, state)) {
        Ok(path) => path.or(fallback).with_context(|| {
            let config = config.display();
            format!("{config} sets neither state-dir nor admin-socket, so its daemon has no admin socket; SIGHUP reloads it")
        }),
        Err(error) => fallback.ok_or(error.into()),
    }
}

/// The state folder that a command with these flags means, and the configuration that goes with it.
pub fn find_state(flags: &Options) -> Option<(PathBuf, Option<PathBuf>)> {
    let names_none = flags.admin_socket.is_none()
        && flags.state_dir.is_none()
        && path_from_variable(VARIABLE).is_none();
    let config = flags.config.clone().or(names_none.then(|| PACKAGE_CONFIG.into()));
    let configured = || {
        let config = config.as_deref()?;
        let [_, state] = config::admin_paths(config).unwrap_or_default();
        state
            .or(path_from_variable("TERCET_STATE_DIR"))
            .or(is_the_packages(config).then(|| PACKAGE_STATE.into()))
    };
    Some((flags.state_dir.clone().or_else(configured)?, config))
}

/// The socket that every daemon has in its state folder, whatever others it has.
pub fn in_state(state: &Path) -> PathBuf {
    state.join("admin.sock")
}

/// Whether it is certain that no daemon listens there.
pub fn is_vacant(path: &Path) -> bool {
    UnixStream::connect(path).is_err_and(|error| {
        matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused)
    })
}

fn is_the_packages(config: &Path) -> bool {
    absolute(config).is_ok_and(|path| path == Path::new(PACKAGE_CONFIG))
}

/// A draining daemon that has the path is moved aside, where reloads still find it.
pub fn bind(options: &Options) -> Result<Listener> {
    let bind = |path: PathBuf| {
        drop(predecessors(&path));
        let listen = || Listener::bind(&[Endpoint::Unix(path.clone())], 0o600);
        match listen() {
            Err(error) if error.kind() == ErrorKind::AddrInUse => {}
            bound => return Ok(bound?),
        }
        if let Ok(holder) = call(&path, &AdminRequest::State, PATIENCE / 5) {
            ensure!(holder == "draining", "another tercetd is running at {}", path.display());
            // Our process id makes a name that no other daemon uses.
            let _ = fs::rename(&path, format!("{}{ASIDE}{}", path.display(), std::process::id()));
        }
        Ok(listen()?)
    };
    paths(options)?.into_iter().map(bind).collect()
}

/// The sockets of daemons that are still draining. Those of the others are removed.
pub fn predecessors(path: &Path) -> Vec<PathBuf> {
    let start = format!("{}{ASIDE}", path.file_name().unwrap_or_default().display());
    let is_aside = |entry: &fs::DirEntry| {
        entry.file_name().to_string_lossy().starts_with(&start)
            && entry.file_type().is_ok_and(|kind| kind.is_socket())
    };
    let is_alive = |aside: &PathBuf| {
        let is_dead = UnixStream::connect(aside)
            .is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused);
        if is_dead {
            let _ = fs::remove_file(aside);
        }
        !is_dead
    };
    let entries = fs::read_dir(folder_of(path)).into_iter().flatten().flatten();
    entries.filter(is_aside).map(|entry| entry.path()).filter(is_alive).collect()
}

/// Whether this predecessor is gone within a second. One that exits stops answering before it stops listening.
pub fn is_leaving(path: &Path, predecessor: &Path) -> bool {
    (0..50).any(|_| {
        std::thread::sleep(Duration::from_millis(20));
        predecessors(path).iter().all(|other| other != predecessor)
    })
}

/// What the daemon answers to a request.
pub fn call(path: &Path, request: &AdminRequest, patience: Duration) -> Result<Value> {
    let shown = path.display();
    let mut stream = UnixStream::connect(path).map_err(|error| match error.kind() {
        ErrorKind::NotFound | ErrorKind::ConnectionRefused => anyhow!(
            "no daemon is running at {shown}; start it, or give the --state-dir or --admin-socket that it had when it was started"
        ),
        ErrorKind::PermissionDenied => anyhow!("only the daemon's user and root may use {shown}"),
        _ => anyhow!("cannot reach {shown}: {error}"),
    })?;
    let mut exchange = || {
        stream.set_read_timeout(Some(patience))?;
        // A daemon that refuses us has closed already, and its answer says why.
        let _ = stream.write_all(format!("{}\n", json!(request)).as_bytes());
        let mut line = String::new();
        BufReader::new(&stream).read_line(&mut line).map(|_| line)
    };
    let line = exchange().map_err(|error: io::Error| match error.kind() {
        ErrorKind::WouldBlock => {
            anyhow!("the daemon at {shown} has not answered in {patience:?}, and may yet act; see its log")
        }
        _ => anyhow!("the daemon at {shown} left without answering: {error}"),
    })?;
    ensure!(!line.is_empty(), "the daemon at {shown} left without answering");
    let mut answer: Value = serde_json::from_str(&line).unwrap_or_default();
    if let Some(cause) = answer.get("error").and_then(Value::as_str) {
        bail!("{}", cause.replace(char::is_control, " "));
    }
    answer.get_mut("ok").map(Value::take).with_context(|| format!("{shown} is not an admin socket"))
}

fn named(socket: Option<PathBuf>, state: Option<PathBuf>) -> Option<PathBuf> {
    socket.or(state.as_deref().map(in_state))
}
