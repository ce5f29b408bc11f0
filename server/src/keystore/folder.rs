//! The key folder: `DIR/<client>/<key id or label>.key`.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::{fs, io, time::Duration};

use tercet_proto::internal::os::deliver::{DeliveryError, Destination, Sink};
use tercet_proto::internal::os::{hook::HookError, key_mode::KeyMode, lock::lock, staged};
use tercet_proto::internal::protocol::wire::{Code, Status};
use tercet_proto::internal::protocol::{key::base64_line, key::looks_like_id, timers::HOOK};
use tercet_proto::{Key, Name};
use tokio::{task::spawn_blocking, time::timeout};
use tracing::{info, warn};

use crate::lifecycle::Lifecycle;
use crate::policy::destinations::{KeyDelivery, KeySink};

const MAX_FILES: usize = 10_000;

/// Counts one client's files, so that a request need not list the folder.
#[derive(Default)]
pub struct FileCount(Mutex<Count>);

#[derive(Default)]
struct Count {
    folder: PathBuf,
    /// An upper bound on the files. Some may have been removed since, so they are counted again
    /// before anyone is refused.
    at_most: usize,
    reserved: usize,
}

/// Room for one more file.
pub struct Room(Arc<FileCount>);

/// What a key's file is named for: its label, or with none its id.
pub fn stem_of(key: &Key) -> String {
    key.label().map_or_else(|| key.id().to_string(), ToString::to_string)
}

/// Where these settings put the key of this client and stem.
pub fn destination(to: &KeyDelivery, client: &Name, stem: &str) -> Destination {
    let sink = to.sink.clone().map(|sink| match sink {
        KeySink::Hook(hook) => Sink::Hook(hook),
        KeySink::Callback(callback) => {
            let client = client.clone();
            Sink::Callback(Arc::new(move |key| {
                let called = timeout(HOOK, callback(client.clone(), key));
                let overdue = DeliveryError::Hook(HookError::Timeout);
                Box::pin(async { called.await.or(Err(overdue))?.map_err(DeliveryError::Callback) })
            }))
        }
    });
    Destination {
        file: to.folder.as_ref().map(|root| root.join(client.as_str()).join(format!("{stem}.key"))),
        mode: to.mode,
        is_in_client_folder: true,
        encode: |key| base64_line(key.as_bytes()).as_bytes().to_vec().into(),
        sink,
    }
}

/// The full path of this client's folder, if it holds anything. This may block.
pub fn with_keys_of(root: &Path, client: &Name) -> Option<PathBuf> {
    let folder = std::path::absolute(root.join(client.as_str())).ok()?;
    fs::read_dir(&folder).ok()?.next().map(|_| folder)
}

/// Refuses a mode that would open the state folder, and warns of one that will not work as meant.
#[cfg(feature = "cli")]
pub fn check_mode(root: &Path, mode: KeyMode, state: Option<&Path>) -> anyhow::Result<()> {
    // Neither folder need be there yet.
    let real = |path: &Path| {
        let path = std::path::absolute(path).unwrap_or(path.into());
        let resolve =
            |part: &Path| Some(part.canonicalize().ok()?.join(path.strip_prefix(part).ok()?));
        path.ancestors().find_map(resolve).unwrap_or(path.clone())
    };
    let root = real(root);
    anyhow::ensure!(
        !mode.is_shared() || !state.is_some_and(|state| real(state).starts_with(&root)),
        "--key-mode {mode} opens --key-dir to other users, so --state-dir must be outside it"
    );
    mode.warn_about(&root);
    root.ancestors().skip(1).find(|it| it.exists()).inspect(|above| mode.warn_if_closed(above));
    Ok(())
}

/// Makes the folder for `path`, and reserves room there unless it replaces a file.
pub fn make_room(
    path: &Path,
    mode: Option<KeyMode>,
    count: &Arc<FileCount>,
) -> Result<Option<Room>, Status> {
    let folder = staged::folder_of(path);
    staged::create_key_folder(folder, mode).map_err(unwritable)?;
    (!path.exists()).then(|| Room::reserve(Arc::clone(count), folder)).transpose()
}

/// Those of a folder's entries that can be read. This blocks.
pub fn entries(folder: PathBuf) -> impl Iterator<Item = fs::DirEntry> {
    fs::read_dir(folder).into_iter().flatten().flatten()
}

fn is_key(entry: &fs::DirEntry) -> bool {
    entry.file_name().as_encoded_bytes().ends_with(b".key")
}

pub fn unwritable(error: io::Error) -> Status {
    Status::new(Code::Failed, format_args!("the daemon cannot write to its key folder: {error}"))
}

/// Removes expired keys and files that a crash left staged, and keeps the folders in step with
/// `--key-mode`, for as long as it is polled.
pub async fn keep_tidy(life: &Lifecycle) {
    let (mut reloads, mut is_new_policy) = (life.reloads(), true);
    loop {
        let delivery = life.policy().keys.clone();
        let mut wait = Duration::from_secs(3600);
        if let Some(root) = delivery.folder {
            let mode = delivery.mode.filter(|_| is_new_policy);
            let tidy = move || {
                mode.inspect(|mode| match_folders(&root, *mode));
                sweep(&root, delivery.ttl)
            };
            let swept = spawn_blocking(tidy).await;
            wait = swept.ok().flatten().unwrap_or(wait);
        }
        let often =
            |ttl: Duration| (ttl / 10).clamp(Duration::from_millis(100), Duration::from_secs(60));
        let wait = delivery.ttl.map_or(wait, often).min(wait);
        is_new_policy = timeout(wait, reloads.changed()).await.is_ok();
    }
}

impl Room {
    fn reserve(files: Arc<FileCount>, folder: &Path) -> Result<Self, Status> {
        let mut count = lock(&files.0);
        if count.folder != folder || count.at_most + count.reserved >= MAX_FILES {
            count.at_most =
                fs::read_dir(folder).map_err(unwritable)?.flatten().filter(is_key).count();
            count.folder = folder.into();
        }
        if count.at_most + count.reserved >= MAX_FILES {
            let cause =
                "this client holds 10,000 key files; remove some, or give the daemon --key-ttl";
            return Err(Status::new(Code::Busy, cause));
        }
        count.reserved += 1;
        drop(count);
        Ok(Self(files))
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        let mut count = lock(&self.0.0);
        count.reserved -= 1;
        count.at_most += 1;
    }
}

/// Brings every client's folder in step with `mode`, so that a narrower one also covers the keys of a
/// client that asks for no more.
fn match_folders(root: &Path, mode: KeyMode) {
    // The key folder may hold other folders, such as the notes of expiry, which must not be opened.
    let is_clients = |folder: &fs::DirEntry| {
        folder.file_name().to_str().is_some_and(|name| name.parse::<Name>().is_ok())
            && folder.file_type().is_ok_and(|kind| kind.is_dir())
            && (entries(folder.path()).any(|file| is_key(&file))
                || entries(folder.path()).next().is_none())
    };
    let mut failure = staged::open_key_folder(root, mode).err().map(|error| (root.into(), error));
    for path in entries(root.into()).filter(is_clients).map(|folder| folder.path()) {
        failure = staged::match_client_folder(&path, mode).err().map(|it| (path, it)).or(failure);
    }
    if let Some((path, error)) = failure {
        warn!(?path, %error, "cannot apply --key-mode to a folder");
    }
}

/// Removes old files, and says when to look again at staged ones that may yet be in use.
fn sweep(root: &Path, ttl: Option<Duration>) -> Option<Duration> {
    let (mut removed, mut failure, mut again) = (0, None, None);
    for entry in entries(root.into()).flat_map(|client| entries(client.path())) {
        let name = entry.file_name();
        let filed_by_id =
            name.to_str().and_then(|name| name.strip_suffix(".key")).is_some_and(looks_like_id);
        let expired = filed_by_id && ttl.is_some_and(|ttl| staged::is_older(&entry, ttl));
        again = again.into_iter().chain(staged::tidy(&entry)).min();
        if expired {
            match fs::remove_file(entry.path()) {
                Ok(()) => removed += 1,
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => failure = Some((entry.path(), error)),
            }
        }
    }
    if removed > 0 {
        info!(removed, "removed keys older than --key-ttl");
    }
    if let Some((path, error)) = failure {
        warn!(?path, %error, "cannot remove an old key");
    }
    again
}
