//! Finds the notes that tell how old this end's keys are. Everything here blocks.

use std::collections::HashMap;
use std::path::{Path, PathBuf, absolute};
use std::{fs, io, sync::Arc, time::SystemTime};

use anyhow::{Context, Result};
use sha2::{Digest, Sha256};
use tercet_proto::internal::io::net::Endpoint;
use tercet_proto::internal::os::{expiry::ExpiringKey, expiry::Terms, staged};

use super::{arguments::KeyArguments, connection_config::ConnectionConfig, paths};
use crate::tunnel::expiry::{Expiry, check_note};

/// The folders of notes, each listed once however many keys there are.
pub struct Notes {
    /// The state folder, and then the configuration's, where release 2 kept its notes.
    folders: Vec<PathBuf>,
    newest_by_label: HashMap<String, (SystemTime, PathBuf)>,
}

/// A note's name is its label and a hash of whose key it is, so editing `--out` or `--exec` keeps it.
pub fn name_of(key: &KeyArguments, config: &ConnectionConfig) -> String {
    let identity = config.identity().and_then(|path| absolute(path).ok()).unwrap_or_default();
    hashed(key, &[key.daemon.server.as_bytes(), identity.as_os_str().as_encoded_bytes()])
}

/// A full disk must not stop a run, since only a run can replace an expired key.
pub fn unless_disk_is_full(outcome: Result<()>) -> Result<()> {
    match outcome.as_ref().map_err(|error| error.downcast_ref().map(io::Error::kind)) {
        Err(Some(io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)) => Ok(()),
        _ => outcome,
    }
}

impl Notes {
    pub fn list() -> Self {
        let folders = [paths::state_folder(), paths::config_folder()].into_iter().flatten();
        let folders = Vec::from_iter(folders.map(|folder| folder.join("expiring")));
        let mut newest_by_label = HashMap::new();
        for entry in folders.iter().flat_map(fs::read_dir).flatten().flatten() {
            staged::tidy(&entry);
            let (name, path) = (entry.file_name().to_string_lossy().into_owned(), entry.path());
            if let Some(((label, _), at)) = name.rsplit_once('-').zip(modified(&path)) {
                let newest = newest_by_label.entry(label.to_owned()).or_insert((at, path.clone()));
                *newest = newest.clone().max((at, path));
            }
        }
        Self { folders, newest_by_label }
    }

    /// The key's lease, as an earlier run left it. It writes nothing that lasts.
    pub fn recall(
        &self,
        arguments: &KeyArguments,
        config: &ConnectionConfig,
    ) -> Result<Arc<Expiry>> {
        let (name, to) = (name_of(arguments, config), arguments.destination());
        let paths = Vec::from_iter(self.folders.iter().map(|folder| folder.join(&name)));
        let usable = paths.iter().map(|path| unless_disk_is_full(check_note(path)).map(|()| path));
        let note = first_that_works(usable)
            .context("there is no home folder to keep notes in; set XDG_STATE_HOME")??;

        let label = arguments.label.clone().context("--expire-after needs --label")?;
        let peer = config.addresses.first().map(Endpoint::to_string).unwrap_or_default();
        let terms =
            Terms { length: arguments.length.into(), lifetime: arguments.expire_after, peer };
        let key = ExpiringKey::new(label.clone(), terms.clone());
        let of_release_2 =
            self.folders.last().map(|folder| folder.join(name_in_release_2(arguments)));
        let is_inherited =
            paths.iter().chain(&of_release_2).filter(|path| key.read_note(path, &to)).count() > 0;
        if !is_inherited {
            // With no file either, the command may have been edited, so another note of its label may be its own.
            let agreed_at = match (&arguments.out, self.newest_by_label.get(label.as_str())) {
                (Some(out), _) => modified(out),
                (None, other) => other.map(|(_, path)| {
                    let other = ExpiringKey::new(label.clone(), terms);
                    other.read_note(path, &to);
                    SystemTime::UNIX_EPOCH + other.agreed_at().wall
                }),
            };
            key.assume(agreed_at.and_then(|at| at.elapsed().ok()).unwrap_or_default(), &to);
        }
        let (note, destination) = (note.clone(), to.into());
        Ok(Expiry { key, label, note, is_inherited, destination, has_expired: false.into() }.into())
    }
}

/// The first success, or else the first failure.
fn first_that_works<T>(mut outcomes: impl Iterator<Item = Result<T>>) -> Option<Result<T>> {
    let first = outcomes.next()?;
    Some(first.or_else(|error| outcomes.find_map(Result::ok).ok_or(error)))
}

fn name_in_release_2(key: &KeyArguments) -> String {
    let out = key.out.as_ref().and_then(|out| absolute(out).ok()).unwrap_or_default();
    let exec = key.exec.as_deref().unwrap_or_default();
    let out = out.as_os_str().as_encoded_bytes();
    hashed(key, &[key.daemon.server.as_bytes(), out, exec.as_bytes()])
}

fn hashed(key: &KeyArguments, parts: &[&[u8]]) -> String {
    let label = key.label.as_ref().map(ToString::to_string).unwrap_or_default();
    format!("{label}-{}", hex::encode(Sha256::digest(parts.join(&0)).split_at(8).0))
}

fn modified(file: &Path) -> Option<SystemTime> {
    fs::metadata(file).and_then(|file| file.modified()).ok()
}
