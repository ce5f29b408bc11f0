//! The visitors that are waiting for one service. Each source has a queue of its own.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};

use tercet_proto::internal::os::lock::lock;
use tokio::sync::oneshot;

use crate::origin::Source;

#[derive(Default)]
pub struct WaitingRoom(Mutex<Room>);

#[derive(Default)]
struct Room {
    by_source: HashMap<Source, Queue>,
    len: usize,
    next_number: u64,
}

#[derive(Default)]
struct Queue {
    /// The source's visitors, oldest first. Dropping a sender evicts its visitor.
    waiters: BTreeMap<u64, oneshot::Sender<()>>,
    front: Arc<tokio::sync::Mutex<()>>,
}

/// A visitor's place in the waiting room, given back on drop.
pub struct Waiter<'a> {
    room: &'a WaitingRoom,
    source: Source,
    number: u64,
    /// Serves the visitors of one source in the order in which they came.
    pub front: Arc<tokio::sync::Mutex<()>>,
    pub eviction: oneshot::Receiver<()>,
}

impl WaitingRoom {
    pub fn len(&self) -> usize {
        lock(&self.0).len
    }

    pub fn sources(&self) -> Vec<Source> {
        lock(&self.0).by_source.keys().copied().collect()
    }

    /// Adds a visitor. At `cap`, the source with most loses its newest, which may be this one.
    pub fn enter(&self, source: Source, cap: usize) -> Option<Waiter<'_>> {
        let mut room = lock(&self.0);
        if room.len >= cap {
            let own = room.by_source.get(&source).map_or(0, |queue| queue.waiters.len());
            let larger = room.by_source.iter().filter(|(_, queue)| queue.waiters.len() > own + 1);
            let (busiest, queue) = larger.max_by_key(|(_, queue)| queue.waiters.len())?;
            let (busiest, newest) = (*busiest, *queue.waiters.keys().next_back()?);
            room.remove(busiest, newest);
        }
        room.len += 1;
        room.next_number += 1;
        let (number, (evict, eviction)) = (room.next_number, oneshot::channel());
        let queue = room.by_source.entry(source).or_default();
        queue.waiters.insert(number, evict);
        Some(Waiter { room: self, source, number, front: Arc::clone(&queue.front), eviction })
    }
}

impl Room {
    fn remove(&mut self, source: Source, number: u64) {
        let Some(queue) = self.by_source.get_mut(&source) else { return };
        self.len -= usize::from(queue.waiters.remove(&number).is_some());
        if queue.waiters.is_empty() {
            self.by_source.remove(&source);
        }
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        lock(&self.room.0).remove(self.source, self.number);
    }
}
