//! The cap on unfinished handshakes, which always has room for a newcomer.

use std::collections::{BTreeMap, HashMap};
use std::{cmp::Reverse, sync::Mutex};

use tercet_proto::internal::os::lock::lock;
use tokio::sync::oneshot;

use crate::origin::Source;

pub struct Handshakes(Mutex<Table>);

#[derive(Default)]
struct Table {
    cap: usize,
    /// Each source's handshakes, oldest first. Dropping a sender evicts its handshake.
    by_source: HashMap<Source, BTreeMap<u64, oneshot::Sender<()>>>,
    len: usize,
    next_number: u64,
}

/// A place among the unfinished handshakes, given back on drop.
pub struct Ticket<'a> {
    handshakes: &'a Handshakes,
    source: Source,
    number: u64,
    eviction: oneshot::Receiver<()>,
}

impl Handshakes {
    pub fn new(cap: usize) -> Self {
        Self(Mutex::new(Table { cap, ..Table::default() }))
    }

    pub fn set_cap(&self, cap: usize) {
        lock(&self.0).cap = cap;
    }

    /// How many handshakes are unfinished, and how many may be.
    pub fn usage(&self) -> (usize, usize) {
        let table = lock(&self.0);
        (table.len, table.cap)
    }

    /// At the cap, this evicts the oldest handshake of the source that holds most.
    pub fn enter(&self, source: Source) -> Ticket<'_> {
        let mut table = lock(&self.0);
        if table.len >= table.cap {
            let oldest = table
                .by_source
                .iter()
                .filter_map(|(source, held)| Some((held.len(), *held.keys().next()?, *source)));
            if let Some((_, number, source)) =
                oldest.max_by_key(|&(count, number, _)| (count, Reverse(number)))
            {
                table.remove(source, number);
            }
        }
        let (evict, eviction) = oneshot::channel();
        let number = table.next_number;
        table.next_number += 1;
        table.len += 1;
        table.by_source.entry(source).or_default().insert(number, evict);
        Ticket { handshakes: self, source, number, eviction }
    }
}

impl Table {
    fn remove(&mut self, source: Source, number: u64) {
        let Some(held) = self.by_source.get_mut(&source) else { return };
        self.len -= usize::from(held.remove(&number).is_some());
        if held.is_empty() {
            self.by_source.remove(&source);
        }
    }
}

impl Ticket<'_> {
    pub async fn evicted(&mut self) {
        let _ = (&mut self.eviction).await;
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        lock(&self.handshakes.0).remove(self.source, self.number);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_busiest_source_loses_its_oldest() {
        let handshakes = Handshakes::new(3);
        let sources = ["192.0.2.1", "192.0.2.2", "192.0.2.2", "192.0.2.3", "192.0.2.4"];
        let mut tickets = sources.map(|ip| handshakes.enter(Source::from_text(ip)));
        let mut evicted = Vec::new();
        for ticket in &mut tickets {
            evicted.push(
                tokio::time::timeout(std::time::Duration::ZERO, ticket.evicted()).await.is_ok(),
            );
        }
        // First the older of the two from one source, then, among equals, the oldest of all.
        assert_eq!(evicted, [true, true, false, false, false]);
        drop(tickets);
        let table = lock(&handshakes.0);
        assert_eq!((table.len, table.by_source.len()), (0, 0));
    }
}
