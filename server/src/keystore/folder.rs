//! The key folder: `DIR/<client>/<key id or label>.key`.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::{fs, io, time::Duration};

use tercet_proto::internal::os::deliver::{DeliveryError, Destination, Sink};
use tercet_proto::internal::os::{hook::HookError, lock::lock, staged};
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
        encode: |key| base64_line(key.as_bytes()).as_bytes().to_vec().into(),
        sink,
    }
}

/// The full path of this client's folder, if it holds anything. This may block.
pub fn with_keys_of(root: &Path, client: &Name) -> Option<PathBuf> {
    let folder = std::path::absolute(root.join(client.as_str())).ok()?;
    fs::read_dir(&folder).ok()?.next().map(|_| folder)
}

/// Makes the folder for `path`, and reserves room there unless it replaces a file.
pub fn make_room(path: &Path, count: &Arc<FileCount>) -> Result<Option<Room>, Status> {
    let folder = staged::folder_of(path);
    staged::create_private_folder(folder).map_err(unwritable)?;
    (!path.exists()).then(|| Room::reserve(Arc::clone(count), folder)).transpose()
}

/// Those of a folder's entries that can be read. This blocks.
pub fn entries(folder: PathBuf) -> impl Iterator<Item = fs::DirEntry> {
    fs::read_dir(folder).into_iter().flatten().flatten()
}

pub fn unwritable(error: io::Error) -> Status {
    Status::new(Code::Failed, format_args!("the daemon cannot write to its key folder: {error}"))
}

/// Removes expired keys, and files that a crash left staged, for as long as it is polled.
pub async fn keep_tidy(life: &Lifecycle) {
    let mut reloads = life.reloads();
    loop {
        let delivery = life.policy().keys.clone();
        let mut wait = Duration::from_secs(3600);
        if let Some(root) = delivery.folder {
            let swept = spawn_blocking(move || sweep(&root, delivery.ttl)).await;
            wait = swept.ok().flatten().unwrap_or(wait);
        }
        let often =
            |ttl: Duration| (ttl / 10).clamp(Duration::from_millis(100), Duration::from_secs(60));
        let _ = timeout(delivery.ttl.map_or(wait, often).min(wait), reloads.changed()).await;
    }
}

impl Room {
    fn reserve(files: Arc<FileCount>, folder: &Path) -> Result<Self, Status> {
        let mut count = lock(&files.0);
        if count.folder != folder || count.at_most + count.reserved >= MAX_FILES {
            let is_key =
                |entry: &fs::DirEntry| entry.file_name().as_encoded_bytes().ends_with(b".key");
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
