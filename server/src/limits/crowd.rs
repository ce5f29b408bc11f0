//! Strangers that wait, as unfinished handshakes or as visitors. Each source has a queue of its own,
//! so that the busiest can be made to give way.

use std::collections::{BTreeMap, HashMap};
use std::{cmp::Reverse, sync::Arc, sync::Mutex};

use tercet_proto::internal::os::lock::lock;
use tokio::sync::oneshot;

use crate::origin::Source;

#[derive(Default)]
pub struct Crowd(Mutex<Table>);

#[derive(Default)]
struct Table {
    by_source: HashMap<Source, Queue>,
    len: usize,
    next_number: u64,
}

#[derive(Default)]
struct Queue {
    /// The source's places, oldest first. Dropping a sender evicts its holder.
    places: BTreeMap<u64, oneshot::Sender<()>>,
    front: Arc<tokio::sync::Mutex<()>>,
}

/// A place in a crowd, given back on drop.
pub struct Ticket<'a> {
    crowd: &'a Crowd,
    source: Source,
    number: u64,
    /// Serves the visitors of one source in the order in which they came.
    pub front: Arc<tokio::sync::Mutex<()>>,
    eviction: oneshot::Receiver<()>,
}

impl Crowd {
    pub fn len(&self) -> usize {
        lock(&self.0).len
    }

    pub fn sources(&self) -> Vec<Source> {
        lock(&self.0).by_source.keys().copied().collect()
    }

    /// At `cap`, the source with most loses its oldest, so there is always room for a newcomer.
    pub fn enter(&self, source: Source, cap: usize) -> Ticket<'_> {
        let mut table = lock(&self.0);
        if table.len >= cap {
            let oldest = table.by_source.iter().filter_map(|(source, Queue { places, .. })| {
                Some((places.len(), *places.keys().next()?, *source))
            });
            let victim = oldest.max_by_key(|&(count, number, _)| (count, Reverse(number)));
            if let Some((_, number, source)) = victim {
                table.remove(source, number);
            }
        }
        self.add(&mut table, source)
    }

    /// At `cap`, the source with most loses its newest, which may be this one.
    pub fn try_enter(&self, source: Source, cap: usize) -> Option<Ticket<'_>> {
        let mut table = lock(&self.0);
        if table.len >= cap {
            let own = table.by_source.get(&source).map_or(0, |queue| queue.places.len());
            let larger = table.by_source.iter().filter(|(_, queue)| queue.places.len() > own + 1);
            let (busiest, queue) = larger.max_by_key(|(_, queue)| queue.places.len())?;
            let (busiest, newest) = (*busiest, *queue.places.keys().next_back()?);
            table.remove(busiest, newest);
        }
        Some(self.add(&mut table, source))
    }

    fn add(&self, table: &mut Table, source: Source) -> Ticket<'_> {
        table.len += 1;
        table.next_number += 1;
        let (number, (evict, eviction)) = (table.next_number, oneshot::channel());
        let queue = table.by_source.entry(source).or_default();
        queue.places.insert(number, evict);
        Ticket { crowd: self, source, number, front: Arc::clone(&queue.front), eviction }
    }
}

impl Table {
    fn remove(&mut self, source: Source, number: u64) {
        let Some(queue) = self.by_source.get_mut(&source) else { return };
        self.len -= usize::from(queue.places.remove(&number).is_some());
        if queue.places.is_empty() {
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
        lock(&self.crowd.0).remove(self.source, self.number);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_busiest_source_loses_its_oldest() {
        let handshakes = Crowd::default();
        let sources = ["192.0.2.1", "192.0.2.2", "192.0.2.2", "192.0.2.3", "192.0.2.4"];
        let mut tickets = sources.map(|ip| handshakes.enter(Source::from_text(ip), 3));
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
