//! How either end stores a key: stage the file, run the hook, then rename. A failure at any step
//! leaves the old file.

use std::sync::{Arc, mpsc};
use std::{error::Error, io, path::PathBuf, pin::Pin};

use tokio::{task::spawn_blocking, time::timeout};
use zeroize::Zeroizing;

use super::hook::{Hook, HookError};
use super::key_mode::KeyMode;
use super::staged::{self, Staged};
use crate::protocol::{key::Key, timers::HOOK};

/// Where one end puts a key.
#[derive(Clone)]
pub struct Destination {
    pub file: Option<PathBuf>,
    /// With none, the file is private, and no folder that is there already is changed.
    pub mode: Option<KeyMode>,
    /// Whether the file is in a client's folder, which the daemon keeps in step with `mode`.
    pub is_in_client_folder: bool,
    /// Gives the file's contents.
    pub encode: fn(&Key) -> Zeroizing<Vec<u8>>,
    pub sink: Option<Sink>,
}

/// What is handed the key, besides the file.
#[derive(Clone)]
pub enum Sink {
    Hook(Hook),
    Callback(Arc<dyn Fn(Key) -> Called + Send + Sync>),
}

pub type Called = Pin<Box<dyn Future<Output = Result<(), DeliveryError>> + Send>>;

/// A delivery that has changed nothing yet, and may still be dropped.
#[derive(Default)]
pub struct Delivery(Option<Staged>);

#[derive(Debug, thiserror::Error)]
pub enum DeliveryError {
    #[error("the hook {0}")]
    Hook(HookError),
    #[error("{0}")]
    Callback(Box<dyn Error + Send + Sync>),
    #[error("cannot replace the key's file: {0}")]
    File(io::Error),
    #[error("cannot note when the key expires: {0}")]
    Note(io::Error),
}

impl Destination {
    /// Brings a client's folder in step with the mode, before a file takes its group. This blocks.
    pub fn match_folder(&self) -> io::Result<()> {
        match self.file.as_deref().zip(self.mode).filter(|_| self.is_in_client_folder) {
            Some((file, mode)) => staged::match_client_folder(staged::folder_of(file), mode),
            None => Ok(()),
        }
    }
}

impl Delivery {
    pub async fn stage(to: &Destination, key: &Key) -> io::Result<Self> {
        let Some(path) = to.file.clone() else { return Ok(Self(None)) };
        let (text, to) = ((to.encode)(key), to.clone());
        let write = move || {
            to.match_folder()?;
            Staged::write_key(&path, &text, to.mode.unwrap_or_default())
        };
        Ok(Self(Some(spawn_blocking(write).await??)))
    }

    /// Runs the hook and renames, on one thread, so that nothing comes between the two. Dropping
    /// this future kills a hook that is still running. `stored` is called once the key is in place.
    pub async fn finish<T: Send + 'static>(
        self,
        key: &Key,
        peer: &str,
        sink: Option<&Sink>,
        stored: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, DeliveryError> {
        let hook = match sink {
            Some(Sink::Callback(callback)) => callback(key.clone()).await.map(|()| None)?,
            Some(Sink::Hook(hook)) => Some((hook.clone(), key.clone(), peer.to_owned())),
            None => None,
        };
        let (go_on, stop) = mpsc::channel();
        let mut work = spawn_blocking(move || {
            if let Some((hook, key, peer)) = hook {
                hook.run(&key, &peer, &stop).map_err(DeliveryError::Hook)?;
            }
            self.0.map_or(Ok(()), Staged::commit).map(|()| stored()).map_err(DeliveryError::File)
        });
        let in_time = timeout(HOOK, &mut work).await;
        drop(go_on);
        let done = if let Ok(done) = in_time { done } else { work.await };
        done.map_err(|panic| DeliveryError::File(panic.into()))?
    }
}
