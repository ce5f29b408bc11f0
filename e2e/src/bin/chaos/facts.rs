//! What the faults have made true just now, by which the traffic judges what it meets.

use std::{
    collections::BTreeMap,
    sync::{
        Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
};

use crate::cast::Party;

/// A point in the order of events.
pub type Moment = u64;

#[derive(Default)]
pub struct Facts {
    /// The greedy client has been refused, and is still pushing.
    pub crowded: AtomicBool,
    clock: AtomicU64,
    /// When the daemon last came back, or the greatest moment while it is away.
    up_since: AtomicU64,
    /// The same, for room on the daemon's disk.
    room_since: AtomicU64,
    revoked_since: Mutex<BTreeMap<Party, Moment>>,
}

impl Facts {
    pub fn now(&self) -> Moment {
        self.clock.fetch_add(1, SeqCst)
    }

    pub fn during_outage(&self, outage: impl FnOnce()) {
        self.up_since.store(Moment::MAX, SeqCst);
        outage();
        self.up_since.store(self.now(), SeqCst);
    }

    pub fn daemon_up_ever_since(&self, moment: Moment) -> bool {
        self.up_since.load(SeqCst) <= moment
    }

    /// Call this before the daemon's disk is filled, and after it is freed.
    pub fn set_disk_full(&self, is_full: bool) {
        self.room_since.store(if is_full { Moment::MAX } else { self.now() }, SeqCst);
    }

    pub fn disk_has_had_room_since(&self, moment: Moment) -> bool {
        self.room_since.load(SeqCst) <= moment
    }

    /// Call this after the reload has been logged.
    pub fn revoke(&self, party: Party) {
        self.revoked_since.lock().unwrap().insert(party, self.now());
    }

    /// Call this before the file is changed.
    pub fn relist(&self, party: Party) {
        self.revoked_since.lock().unwrap().remove(&party);
    }

    pub fn revoked_ever_since(&self, party: Party, moment: Moment) -> bool {
        self.revoked_since.lock().unwrap().get(&party).is_some_and(|since| *since < moment)
    }
}
