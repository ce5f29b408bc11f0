//! What one channel leaves in the audit log.

use std::sync::{Mutex, atomic::Ordering::Relaxed};

use prometheus_client::metrics::counter::Counter;
use tercet_proto::internal::os::lock::lock;
use tercet_proto::internal::protocol::wire::Code;
use tokio::time::Instant;

use crate::audit::activity::{Activity, Event, shortened};
use crate::{audit::recorder::Recorder, logging::LogEntry, shared::Shared};

#[derive(Default)]
pub struct StreamAudit {
    /// The bytes of the channel's stream, to the client and from it.
    pub bytes: [Counter; 2],

    /// The line with which the open stream began, and when.
    open: Mutex<Option<Box<(Activity, Instant)>>>,
}

impl StreamAudit {
    /// Records a request that has been granted. `about` says to whom, and for which service.
    pub fn grant(&self, shared: &Shared, request: LogEntry<'_>, about: Activity) {
        let audit = &shared.audit;
        let opened = match request {
            LogEntry { key_id: Some(id), label, .. } => {
                let (id, label) = (Some(id.to_string()), label.cloned());
                return audit.record(Activity { event: Event::Key, id, label, ..about });
            }
            LogEntry { service: None, .. } => return,
            LogEntry { visitor: Some(visitor), .. } => {
                let from = visitor.parse().ok();
                let visit = Activity { event: Event::Visitors, from, count: Some(1), ..about };
                audit.summarize(visit.clone());
                visit
            }
            LogEntry { sparingly: true, .. } => {
                return audit.summarize(Activity {
                    event: Event::Publish,
                    count: Some(1),
                    ..about
                });
            }
            LogEntry { kind, .. } => {
                let id =
                    Some(format!("{:016x}-{}", shared.run, audit.streams.fetch_add(1, Relaxed)));
                let open = Activity { event: Event::Open, id, request: Some(kind.into()), ..about };
                audit.record(open.clone());
                open
            }
        };
        self.bytes.iter().for_each(|count| count.inner().store(0, Relaxed));
        *lock(&self.open) = Some((opened, Instant::now()).into());
    }

    /// Records the end of the open stream, if there is one.
    pub fn close(&self, audit: &Recorder, outcome: impl FnOnce() -> (Code, Option<String>)) {
        let Some((opened, since)) = lock(&self.open).take().map(|open| *open) else { return };
        let bytes = Some(self.bytes.each_ref().map(Counter::get));
        let closed = Activity { time: std::time::SystemTime::now(), bytes, ..opened };
        if closed.event == Event::Visitors {
            return audit.summarize(Activity { count: Some(0), ..closed });
        }
        let (code, cause) = outcome();
        let (duration, outcome) = (Some(since.elapsed()), Some(code.word().into()));
        let cause = cause.as_deref().map(shortened);
        audit.record(Activity { event: Event::Close, duration, outcome, cause, ..closed });
    }
}
