//! Each client's `protocol::ledger`, shared by the tasks of its channels.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use tercet_proto::Fingerprint;
use tercet_proto::internal::io::link::Link;
use tercet_proto::internal::os::lock::lock;
use tercet_proto::internal::protocol::{ledger::Ledger, stream::Id, wire::Status};
use tokio::{sync::mpsc, time::Instant};

use crate::limits::slots::Eviction;

/// Attempts to resume one stream that it has not looked at yet.
const MAX_ARRIVALS: usize = 2;

pub struct Ledgers {
    by_key: Arc<Mutex<HashMap<Fingerprint, Account>>>,
    began: Instant,
}

#[derive(Default)]
struct Account {
    ledger: Ledger<Handle>,
    /// How many of its streams could be resumed.
    resumable: usize,
}

/// How the task of one channel reaches that of another.
struct Handle {
    eviction: Eviction,
    /// While its stream can be resumed.
    arrivals: Option<mpsc::Sender<Link>>,
}

/// A channel's entry in its client's ledger, closed on drop.
pub struct Entry {
    ledgers: Ledgers,
    key: Fingerprint,
    session: [u8; 16],
}

impl Default for Ledgers {
    fn default() -> Self {
        Self { by_key: Arc::default(), began: Instant::now() }
    }
}

impl Ledgers {
    pub fn open(&self, key: Fingerprint, session: [u8; 16], eviction: Eviction) -> Entry {
        let ledgers = Self { by_key: Arc::clone(&self.by_key), began: self.began };
        let entry = Entry { ledgers, key, session };
        entry.ledger(|ledger| ledger.open(session, Handle { eviction, arrivals: None }));
        entry
    }

    pub fn retain(&self, is_wanted: impl Fn(&Fingerprint) -> bool) {
        lock(&self.by_key).retain(|key, _| is_wanted(key));
    }

    /// Whether this key, or with `None` any key, has a stream that a new channel could resume.
    pub fn has_resumable(&self, key: Option<&Fingerprint>) -> bool {
        let accounts = lock(&self.by_key);
        match key {
            Some(key) => accounts.get(key).is_some_and(|account| account.resumable > 0),
            None => accounts.values().any(|account| account.resumable > 0),
        }
    }
}

impl Entry {
    /// Whether the channel's stream may begin, which it may not once it has been replaced.
    pub fn begin(&self, number: u64) -> bool {
        self.ledger(|ledger| ledger.begin(Id { session: self.session, number }))
    }

    /// A stream that fails instead may still need a channel for its last bytes.
    pub fn finish(&self) {
        self.ledger(|ledger| ledger.finish(self.session));
        self.expect_arrivals(false);
    }

    pub fn forget(&self) {
        self.ledger(|ledger| ledger.forget(self.session));
    }

    pub fn is_replaced(&self) -> bool {
        self.ledger(|ledger| ledger.is_replaced(self.session))
    }

    /// Says whether the channel's stream can be resumed, and if so gives the channels that will come for it.
    pub fn expect_arrivals(&self, is_resumable: bool) -> Option<mpsc::Receiver<Link>> {
        let (sender, arrivals) = is_resumable.then(|| mpsc::channel(MAX_ARRIVALS)).unzip();
        let mut accounts = lock(&self.ledgers.by_key);
        let account = accounts.get_mut(&self.key)?;
        let before = std::mem::replace(&mut account.ledger.handle(self.session)?.arrivals, sender);
        account.resumable += usize::from(is_resumable);
        account.resumable -= usize::from(before.is_some());
        arrivals
    }

    /// Succeeds, once, if nothing of that stream has been delivered. Then nothing ever will be.
    pub fn replace(&self, id: Id) -> Result<(), Status> {
        self.ledger(|ledger| {
            ledger.replace(id).map(|open| open.map_or((), |it| it.eviction.bring()))
        })
    }

    /// Where to send a channel that resumes that stream.
    pub fn find(&self, id: Id) -> Result<mpsc::Sender<Link>, Status> {
        self.ledger(|ledger| {
            ledger.resume(id, |it| it.arrivals.clone().filter(|it| !it.is_closed()))
        })
    }

    fn ledger<T>(&self, work: impl FnOnce(&mut Ledger<Handle>) -> T) -> T {
        work(&mut lock(&self.ledgers.by_key).entry(self.key).or_default().ledger)
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        self.expect_arrivals(false);
        self.ledger(|ledger| ledger.close(self.session, self.ledgers.began.elapsed()));
    }
}

#[cfg(test)]
mod tests {
    use tercet_proto::Identity;
    use tercet_proto::internal::protocol::{ledger::SPARE_ENTRIES, wire::Code};

    use super::*;
    use crate::limits::slots::Slots;

    /// Opens entries of one new key.
    fn opener(ledgers: &Ledgers) -> impl Fn(usize) -> Entry {
        let key = Identity::generate("x".parse().unwrap()).unwrap().public().fingerprint();
        move |index| ledgers.open(key, of(index, 0).session, Slots::new(1).claim().eviction())
    }

    fn of(channel: usize, number: u64) -> Id {
        Id { session: (channel as u128).to_le_bytes(), number }
    }

    #[test]
    fn a_stream_or_its_replacement_begins_and_never_both() {
        for is_closed in [false, true] {
            let [old, new] = [0, 1].map(opener(&Ledgers::default()));
            assert!(old.begin(0));
            let old = (!is_closed).then_some(old);
            assert_eq!(
                [0, 1, 1, 2].map(|number| new.replace(of(0, number)).is_ok()),
                [false, true, false, false]
            );
            assert!(old.is_none_or(|old| old.is_replaced() && !old.begin(1)));
        }
    }

    #[test]
    fn another_key_or_a_forgotten_channel_gets_nothing() {
        let ledgers = Ledgers::default();
        let ([old, new], stranger) = ([0, 1].map(opener(&ledgers)), opener(&ledgers)(1));
        let _arrivals = old.expect_arrivals(true);
        assert!(old.begin(0) && new.find(of(0, 0)).is_ok() && stranger.find(of(0, 0)).is_err());

        // Two are open at a time, which leaves room for four more.
        let open = opener(&ledgers);
        let asker = open(usize::MAX);
        (0..=SPARE_ENTRIES + 4).for_each(|index| drop(open(index)));
        assert!(asker.replace(of(0, 0)).is_err());
        assert!(asker.replace(of(1, 0)).is_ok());
    }

    #[test]
    fn only_a_clean_end_is_told_as_finished() {
        for (is_clean, expected) in [(true, Code::Finished), (false, Code::Failed)] {
            let ledgers = Ledgers::default();
            let [old, new] = [0, 1].map(opener(&ledgers));
            let _arrivals = old.expect_arrivals(true);
            assert!(old.begin(0) && ledgers.has_resumable(None));
            if is_clean {
                old.finish();
            }
            drop(old);
            assert_eq!(
                (new.find(of(0, 0)).unwrap_err().code(), ledgers.has_resumable(None)),
                (expected, false)
            );
        }
    }
}
