//! How either end stores a key: stage the file, run the hook, then rename. A failure at any step
//! leaves the old file.

use std::{io, path::PathBuf};

use tokio::task::spawn_blocking;
use zeroize::Zeroizing;

use super::hook::{Hook, HookError};
use super::staged::Staged;
use crate::protocol::key::Key;

#[derive(Debug)]
pub enum DeliveryError {
    Stage(io::Error),
    Hook(HookError),
    Rename(io::Error),
}

/// `file` is a path and its new contents. `stored` is called once the key is in place, and what it
/// holds outlasts the rename even if this future is dropped.
pub async fn deliver(
    key: &Key,
    peer: &str,
    file: Option<(PathBuf, Zeroizing<Vec<u8>>)>,
    hook: Option<&Hook>,
    stored: impl FnOnce() + Send + 'static,
) -> Result<(), DeliveryError> {
    let stage = || file.map(|(path, text)| Staged::write(&path, &text, 0o600)).transpose();
    let staged = blocking(stage).await.map_err(DeliveryError::Stage)?;
    if let Some(hook) = hook {
        hook.run(key, peer).await.map_err(DeliveryError::Hook)?;
    }
    let rename = || staged.map_or(Ok(()), Staged::commit).map(|()| stored());
    blocking(rename).await.map_err(DeliveryError::Rename)
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    spawn_blocking(work).await?
}
