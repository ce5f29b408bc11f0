//! The activity that waits for the next batch, and whether the log is keeping up.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use tercet_proto::internal::os::lock::lock;
use tercet_proto::internal::protocol::wire::{Code, Status};
use tokio::sync::Notify;

use super::{activity::Activity, summary::Summaries};

/// With this many lines waiting, new requests are refused. Only open streams can then add theirs.
const MAX_WAITING: usize = 16_384;
const MAX_BATCH: usize = 4096;

#[derive(Default)]
pub struct Recorder {
    waiting: Mutex<Vec<Activity>>,
    summaries: Mutex<Summaries>,
    is_unwritable: AtomicBool,
    /// Numbers the streams of this run.
    pub streams: AtomicU64,
    /// Told of the first line of each batch.
    pub has_lines: Arc<Notify>,
}

impl Recorder {
    pub fn record(&self, activity: Activity) {
        let mut waiting = lock(&self.waiting);
        waiting.push(activity);
        if waiting.len() == 1 {
            self.has_lines.notify_one();
        }
    }

    pub fn summarize(&self, activity: Activity) {
        let first = lock(&self.summaries).add(activity);
        first.into_iter().for_each(|first| self.record(first));
    }

    /// Fails if a new request could go unrecorded.
    pub fn check(&self) -> Result<(), Status> {
        if self.is_unwritable.load(Relaxed) {
            Err(Status::new(Code::Failed, "the daemon cannot write its audit log"))
        } else if self.waiting() >= MAX_WAITING {
            Err(Status::new(Code::Busy, "the daemon's audit log is not keeping up"))
        } else {
            Ok(())
        }
    }

    /// The next batch, with every summary so far if it `ends_summaries`. While the log is unwritable,
    /// batches are empty, and only ask whether it has recovered.
    pub fn take(&self, ends_summaries: bool) -> Vec<Activity> {
        if self.is_unwritable.load(Relaxed) {
            return Vec::new();
        }
        let sums = Vec::from_iter(lock(&self.summaries).take(ends_summaries));
        let mut waiting = lock(&self.waiting);
        waiting.extend(sums);
        let len = waiting.len().min(MAX_BATCH);
        let rest = waiting.split_off(len);
        std::mem::replace(&mut *waiting, rest)
    }

    pub fn put_back(&self, batch: Vec<Activity>) {
        lock(&self.waiting).splice(..0, batch);
    }

    /// Notes whether the last batch was written, and says whether that is news.
    pub fn set_unwritable(&self, is_unwritable: bool) -> bool {
        self.is_unwritable.swap(is_unwritable, Relaxed) != is_unwritable
    }

    pub fn waiting(&self) -> usize {
        lock(&self.waiting).len()
    }
}
