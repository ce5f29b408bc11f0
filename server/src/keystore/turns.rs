//! Turns to store a key, and so to run a hook, shared fairly between clients.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};

use tercet_proto::Name;
use tercet_proto::internal::os::lock::lock;
use tokio::sync::oneshot;

const SHARED_TURNS: usize = 16;
/// Turns that go only to clients that have none, so that one whose hooks hang cannot keep the
/// others waiting.
const RESERVED_TURNS: usize = 4;

#[derive(Default)]
pub struct Turns(Arc<Mutex<Table>>);

/// A turn, or a place in the queue for one, given up on drop.
pub struct Turn {
    table: Arc<Mutex<Table>>,
    client: Name,
    number: u64,
}

#[derive(Default)]
struct Table {
    clients: HashMap<Name, Queue>,
    running: usize,
    next_number: u64,
}

#[derive(Default)]
struct Queue {
    running: usize,
    /// The waiting turns, oldest first. Dropping a sender starts its turn.
    waiting: BTreeMap<u64, oneshot::Sender<()>>,
}

impl Turns {
    /// How many turns are running, and how many may be.
    pub fn usage(&self) -> (usize, usize) {
        (lock(&self.0).running, SHARED_TURNS + RESERVED_TURNS)
    }

    pub async fn take(&self, client: &Name) -> Turn {
        let (start, started) = oneshot::channel();
        let turn = {
            let mut table = lock(&self.0);
            table.next_number += 1;
            let number = table.next_number;
            table.clients.entry(client.clone()).or_default().waiting.insert(number, start);
            table.start_next();
            Turn { table: Arc::clone(&self.0), client: client.clone(), number }
        };
        let _ = started.await;
        turn
    }
}

impl Table {
    /// The next turn goes to the client that has fewest, and then to the one that has waited
    /// longest.
    fn start_next(&mut self) {
        let waiting = self.clients.values_mut().filter(|queue| !queue.waiting.is_empty());
        let next =
            waiting.min_by_key(|queue| (queue.running, queue.waiting.keys().next().copied()));
        let Some(queue) = next else { return };
        if self.running < SHARED_TURNS + if queue.running == 0 { RESERVED_TURNS } else { 0 } {
            queue.waiting.pop_first();
            queue.running += 1;
            self.running += 1;
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let table = &mut *lock(&self.table);
        let Some(queue) = table.clients.get_mut(&self.client) else { return };
        if queue.waiting.remove(&self.number).is_none() {
            queue.running -= 1;
            table.running -= 1;
        }
        if queue.running == 0 && queue.waiting.is_empty() {
            table.clients.remove(&self.client);
        }
        table.start_next();
    }
}
