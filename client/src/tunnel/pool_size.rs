//! A pool's size, shared by the task that fills the pool and those that watch its channels.

use std::sync::{Arc, Mutex, MutexGuard};

use tercet_proto::internal::os::lock::lock;
use tercet_proto::internal::protocol::{pool::PoolSize, timers::SURPLUS};
use tokio::{sync::Notify, time::sleep};

pub struct SharedSize {
    size: Mutex<PoolSize>,
    /// The pool may have too few channels.
    pub shortage: Notify,
}

/// Counts one channel until it is dropped.
pub struct Counted(Option<Arc<SharedSize>>);

impl SharedSize {
    pub fn new(target: usize) -> Arc<Self> {
        Arc::new(Self { size: PoolSize::new(target).into(), shortage: Notify::new() })
    }

    pub fn lock(&self) -> MutexGuard<'_, PoolSize> {
        lock(&self.size)
    }

    /// Counts one more, unless no more should be kept.
    pub fn add(self: &Arc<Self>) -> Option<Counted> {
        self.lock().add().then(|| Counted(Some(Arc::clone(self))))
    }
}

impl Counted {
    /// Resolves once the channel has waited a while, and there would be enough without it.
    pub async fn surplus(&mut self) {
        while self.0.is_some() {
            sleep(SURPLUS).await;
            self.0.take_if(|shared| shared.lock().remove_surplus());
        }
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        if let Some(shared) = self.0.as_ref().filter(|shared| shared.lock().remove()) {
            shared.shortage.notify_one();
        }
    }
}
