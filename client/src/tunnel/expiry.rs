//! `--expire-after` at this end. A key's `Expiry` outlasts its rotation, through a reload or a drain.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use anyhow::{Context, Result};
use tercet_proto::Name;
use tercet_proto::internal::io::throttle::Throttle;
use tercet_proto::internal::os::expiry::{Event, ExpiringKey, Owner, Work};
use tercet_proto::internal::os::staged::{Staged, create_private_folder, folder_of};
use tercet_proto::internal::os::{deliver::Destination, key_mode::KeyMode, lock::lock};
use tokio::{sync::Semaphore, task::spawn_blocking};
use tracing::warn;

// All of a process's keys may expire together, so only a few are replaced at a time.
static FILE_TURNS: Semaphore = Semaphore::const_new(8);
static HOOK_TURNS: Semaphore = Semaphore::const_new(16);
static EXPIRY_WARNINGS: LazyLock<Throttle> = LazyLock::new(|| Throttle::new(20));
static FAILURE_WARNINGS: LazyLock<Throttle> = LazyLock::new(|| Throttle::new(20));

pub struct Expiry {
    pub key: Arc<ExpiringKey>,
    pub label: Name,
    /// The file in which the key's lease is kept.
    pub note: PathBuf,
    /// An earlier run has left a note, so a key may be in use that only this run can replace.
    pub is_inherited: bool,
    pub destination: Mutex<Destination>,
    pub has_expired: AtomicBool,
}

/// Finds out whether a note can be written. This blocks.
pub fn check_note(path: &Path) -> Result<()> {
    let folder = folder_of(path);
    create_private_folder(folder)
        .and_then(|()| Staged::probe(path, KeyMode::default()))
        .with_context(|| {
            format!("--expire-after cannot note the key's age in {}", folder.display())
        })
}

impl Expiry {
    /// Notes the key's age, so that a restart puts nothing off. If that fails so does the next
    /// renewal, which says why.
    pub async fn save(self: &Arc<Self>, lifetime: Option<Duration>) {
        let (_turn, own) = (FILE_TURNS.acquire().await, Arc::clone(self));
        let _ = spawn_blocking(move || own.key.save(&own.note, lifetime)).await;
    }
}

impl Owner for Expiry {
    fn destination(&self) -> Destination {
        lock(&self.destination).clone()
    }

    async fn turn(&self, work: Work) -> impl Send {
        if work == Work::Files { &FILE_TURNS } else { &HOOK_TURNS }.acquire().await
    }

    fn is_leaving(&self) -> bool {
        false
    }

    fn keeps_note(&self) -> bool {
        true
    }

    fn report(&self, event: Event) {
        let has_expired = matches!(event, Event::Expired);
        self.has_expired.fetch_or(has_expired, Relaxed);
        let throttle = if has_expired { &EXPIRY_WARNINGS } else { &FAILURE_WARNINGS };
        if let Some(suppressed) = throttle.allow() {
            warn!(label = %self.label, suppressed = (suppressed > 0).then_some(suppressed), "{event}");
        }
    }

    fn is_finished(&self) -> bool {
        false
    }
}
