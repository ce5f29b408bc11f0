//! What has become of each channel's streams, for a client who has lost the channel and asks on
//! another. A session id is known only to the run that made it, so no other daemon can be misled.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tercet_proto::Fingerprint;
use tercet_proto::internal::wire::{Code, Status};
use tercet_proto::internal::{lock::lock, resumable::Arrival, stream::Id};
use tokio::{sync::mpsc, time::Instant};

use crate::limits::slots::Eviction;

/// How many of a key's closed channels are remembered, and for how long at least.
const MAX_CLOSED: usize = 256;
const MEMORY: Duration = Duration::from_secs(600);
/// Attempts to resume one stream that it has not looked at yet.
const MAX_ARRIVALS: usize = 2;

#[derive(Default)]
pub struct Ledger(Arc<Mutex<HashMap<Fingerprint, Book>>>);

/// One key's channels. No other key can ask about them.
#[derive(Default)]
struct Book {
    open: HashMap<[u8; 16], Open>,
    closed: VecDeque<(Instant, [u8; 16], Progress)>,
    resumable: usize,
}

struct Open {
    progress: Progress,
    eviction: Eviction,
    /// While its stream can be resumed.
    arrivals: Option<mpsc::Sender<Arrival>>,
}

#[derive(Clone, Copy, Default)]
struct Progress {
    /// The streams whose data may have been delivered, here or by their replacement.
    begun: u64,
    /// The last stream to begin has ended cleanly.
    is_finished: bool,
    is_replaced: bool,
}

/// A channel's page in the ledger, closed on drop.
pub struct Page {
    ledger: Arc<Mutex<HashMap<Fingerprint, Book>>>,
    key: Fingerprint,
    session: [u8; 16],
}

impl Ledger {
    pub fn open(&self, key: Fingerprint, session: [u8; 16], eviction: Eviction) -> Page {
        let open = Open { progress: Progress::default(), eviction, arrivals: None };
        lock(&self.0).entry(key).or_default().open.insert(session, open);
        Page { ledger: Arc::clone(&self.0), key, session }
    }

    /// Whether this key, or with `None` any key, has a stream that a new channel could resume.
    pub fn has_resumable(&self, key: Option<&Fingerprint>) -> bool {
        let books = lock(&self.0);
        match key {
            Some(key) => books.get(key).is_some_and(|book| book.resumable > 0),
            None => books.values().any(|book| book.resumable > 0),
        }
    }
}

impl Page {
    /// Whether the channel's next stream may begin, which it may not once it has been replaced.
    pub fn begin(&self) -> bool {
        self.own(|Open { progress, .. }| {
            if !progress.is_replaced {
                (progress.begun, progress.is_finished) = (progress.begun + 1, false);
            }
            !progress.is_replaced
        })
    }

    /// A stream that fails instead may still need a channel for its last bytes.
    pub fn finish(&self) {
        self.own(|open| open.progress.is_finished = true);
        self.set_arrivals(None);
    }

    pub fn is_replaced(&self) -> bool {
        self.own(|open| open.progress.is_replaced)
    }

    /// Lets the stream that is about to begin be resumed.
    pub fn expect_arrivals(&self) -> mpsc::Receiver<Arrival> {
        let (sender, arrivals) = mpsc::channel(MAX_ARRIVALS);
        self.set_arrivals(Some(sender));
        arrivals
    }

    /// Succeeds, once, if nothing of that stream has been delivered. Then nothing ever will be.
    pub fn replace(&self, id: Id) -> Result<(), Status> {
        self.book(|book| {
            let progress = book.progress(id)?;
            if progress.begun != id.number || std::mem::replace(&mut progress.is_replaced, true) {
                return Err(Status::new(
                    Code::Failed,
                    "the request may have reached its target already",
                ));
            }
            book.open.get(&id.session).inspect(|open| open.eviction.bring());
            Ok(())
        })
    }

    /// Where to send a channel that resumes that stream.
    pub fn find(&self, id: Id) -> Result<mpsc::Sender<Arrival>, Status> {
        self.book(|book| {
            let arrivals = book.open.get(&id.session).and_then(|open| open.arrivals.clone());
            let Progress { begun, is_finished, .. } = *book.progress(id)?;
            match (begun.checked_sub(1) == Some(id.number), is_finished, arrivals) {
                (true, true, _) => Err(Status::new(Code::Finished, "")),
                (true, false, Some(arrivals)) if !arrivals.is_closed() => Ok(arrivals),
                _ => Err(Status::new(
                    Code::Failed,
                    "the daemon has cut that stream, or its time ran out",
                )),
            }
        })
    }

    fn set_arrivals(&self, arrivals: Option<mpsc::Sender<Arrival>>) {
        self.book(|book| {
            if let Some(open) = book.open.get_mut(&self.session) {
                book.resumable += usize::from(arrivals.is_some());
                book.resumable -=
                    usize::from(std::mem::replace(&mut open.arrivals, arrivals).is_some());
            }
        });
    }

    fn own<T: Default>(&self, work: impl FnOnce(&mut Open) -> T) -> T {
        self.book(|book| book.open.get_mut(&self.session).map(work).unwrap_or_default())
    }

    fn book<T>(&self, work: impl FnOnce(&mut Book) -> T) -> T {
        work(lock(&self.ledger).entry(self.key).or_default())
    }
}

impl Book {
    fn progress(&mut self, id: Id) -> Result<&mut Progress, Status> {
        let open = self.open.get_mut(&id.session).map(|open| &mut open.progress);
        let mut closed = self.closed.iter_mut();
        open.or_else(|| closed.find(|it| it.1 == id.session).map(|it| &mut it.2)).ok_or_else(|| {
            Status::new(
                Code::Unknown,
                "the daemon does not know that channel; it may have restarted",
            )
        })
    }
}

impl Drop for Page {
    fn drop(&mut self) {
        self.set_arrivals(None);
        self.book(|book| {
            while book.closed.len() >= MAX_CLOSED
                || book.closed.front().is_some_and(|(at, ..)| at.elapsed() > MEMORY)
            {
                book.closed.pop_front();
            }
            let closed = book
                .open
                .remove(&self.session)
                .map(|open| (Instant::now(), self.session, open.progress));
            book.closed.extend(closed);
            if book.open.is_empty() {
                book.open = HashMap::new();
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use tercet_proto::Identity;

    use super::*;
    use crate::limits::slots::Slots;

    fn pages<const N: usize>(ledger: &Ledger) -> [Page; N] {
        let key = Identity::generate("x".parse().unwrap()).unwrap().public().fingerprint();
        std::array::from_fn(|index| {
            ledger.open(key, (index as u128).to_le_bytes(), Slots::new(1).claim().eviction())
        })
    }

    fn first(number: u64) -> Id {
        Id { session: [0; 16], number }
    }

    #[test]
    fn a_stream_or_its_replacement_begins_and_never_both() {
        for is_closed in [false, true] {
            let [old, new] = pages(&Ledger::default());
            assert!(old.begin());
            let old = (!is_closed).then_some(old);
            assert_eq!(
                [0, 2, 1, 1].map(|number| new.replace(first(number)).is_ok()),
                [false, false, true, false]
            );
            assert!(old.is_none_or(|old| old.is_replaced() && !old.begin()));
        }
    }

    #[test]
    fn another_key_or_a_forgotten_channel_gets_nothing() {
        let ledger = Ledger::default();
        let ([old, new], [_, stranger]) = (pages(&ledger), pages(&ledger));
        let _arrivals = old.expect_arrivals();
        assert!(old.begin() && new.find(first(0)).is_ok() && stranger.find(first(0)).is_err());

        let [asker, others @ ..] = {
            let mut all = pages::<{ MAX_CLOSED + 2 }>(&ledger);
            all.rotate_right(1);
            all
        };
        drop(others);
        assert!(asker.replace(first(0)).is_err());
        assert!(asker.replace(Id { session: 1u128.to_le_bytes(), number: 0 }).is_ok());
    }

    #[test]
    fn only_a_clean_end_is_told_as_finished() {
        for (is_clean, expected) in [(true, Code::Finished), (false, Code::Failed)] {
            let ledger = Ledger::default();
            let [old, new] = pages(&ledger);
            let _arrivals = old.expect_arrivals();
            assert!(old.begin() && ledger.has_resumable(None));
            if is_clean {
                old.finish();
            }
            drop(old);
            assert_eq!(
                (new.find(first(0)).unwrap_err().code(), ledger.has_resumable(None)),
                (expected, false)
            );
        }
    }
}
