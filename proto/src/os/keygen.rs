//! New key files. Nothing is ever overwritten.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

use rand::{TryRng, rngs::SysRng};
use zeroize::Zeroizing;

use super::staged::{self, Staged};
use super::text::{self, FileError};
use crate::protocol::name::{self, Name};
use crate::protocol::{identity::Identity, identity::Psk, key::base64_line, secret::IDENTITY_TAG};

/// Writes a new identity to `path`, and its public half to `path.pub`, as `tercet keygen` does.
///
/// # Errors
/// If either file exists already, or cannot be written.
pub fn create_identity(path: &Path, name: Name) -> Result<Identity, FileError> {
    text::check_is_path(path)?;
    let public_path = public_path(path);
    for path in [path, &public_path] {
        if fs::symlink_metadata(path).is_ok() {
            return Err(unwritable(path, io::ErrorKind::AlreadyExists.into()));
        }
    }
    let identity = Identity::generate(name).map_err(|error| unwritable(path, error))?;
    let line = secret_line(&identity).map_err(|error| unwritable(path, error))?;
    create(path, &line, 0o600)?;
    create(&public_path, &format!("{}\n", identity.public()), 0o644)?;
    Ok(identity)
}

/// A secret identity as the line of its file.
pub fn secret_line(identity: &Identity) -> io::Result<Zeroizing<String>> {
    let secret = base64_line(&identity.secret.to_bytes().map_err(io::Error::other)?);
    let name = identity.public().name().map_or("", Name::as_str);
    Ok(Zeroizing::new([IDENTITY_TAG, " ", secret.trim_end(), " ", name, "\n"].concat()))
}

pub fn psk_line(psk: &Psk) -> Zeroizing<String> {
    base64_line(psk.0.as_slice())
}

pub fn create_psk(path: &Path) -> Result<(), FileError> {
    let mut psk = Zeroizing::new([0; 32]);
    SysRng
        .try_fill_bytes(psk.as_mut_slice())
        .map_err(|error| unwritable(path, io::Error::other(error)))?;
    create(path, &base64_line(psk.as_slice()), 0o600)
}

/// The path of the public half, `FILE.pub`.
pub fn public_path(secret: &Path) -> PathBuf {
    let mut path = secret.as_os_str().to_owned();
    path.push(".pub");
    path.into()
}

/// `user@host`, made into a valid name. The user is taken from the environment unless given.
pub fn local_name(user: Option<&str>) -> Name {
    let from_environment = env::var("USER").or_else(|_| env::var("LOGNAME"));
    let fallback = if rustix::process::geteuid().is_root() { "root" } else { "user" };
    let user = user.or(from_environment.as_deref().ok()).unwrap_or(fallback);
    name::sanitized(&format!("{user}@{}", host_name()))
}

pub fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into()
}

fn create(path: &Path, line: &str, mode: u32) -> Result<(), FileError> {
    staged::tidy_beside(path);
    let staged = Staged::write(path, line.as_bytes(), mode);
    staged.and_then(Staged::commit_new).map_err(|error| unwritable(path, error))
}

fn unwritable(path: &Path, error: io::Error) -> FileError {
    let cause = match error.kind() {
        io::ErrorKind::AlreadyExists => {
            "it already exists, and keys are never overwritten; choose another file".into()
        }
        _ => format!("cannot write it: {error}"),
    };
    FileError::new(cause).in_file(path)
}
