//! The `--max-connections`, and who gives one up when they are all taken.
//!
//! Nothing is held back, so a lone client can fill the daemon. A request that finds it full takes a
//! slot from a visitor, or else from the client who holds most.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};
use std::{cmp::Reverse, hash::Hash};

use tercet_proto::{Name, internal::lock::lock};
use tokio::sync::Semaphore;

use crate::origin::Source;

/// A source with no more visitors than this is never made to yield to another.
const FEW_VISITORS: usize = 8;

pub struct Slots(Arc<Mutex<Table>>);

/// One channel's claim to a slot, given back on drop.
pub struct Slot {
    table: Arc<Mutex<Table>>,
    number: u64,
    eviction: Eviction,
}

#[derive(Clone)]
pub struct Eviction(Arc<Semaphore>);

#[derive(Clone, Copy, PartialEq)]
pub enum Use {
    /// Idle or parked.
    Spare,
    Visitor(Source),
    Working,
}

/// How badly a channel needs a slot.
#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    Spare,
    /// To be parked for a service that has no other channel.
    OnlyParked,
    Request,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Full {
    Daemon,
    Client,
}

#[derive(Default)]
struct Table {
    cap: usize,
    /// By age.
    held: BTreeMap<u64, Held>,
    by_client: HashMap<Name, usize>,
    by_source: HashMap<Source, usize>,
    next_number: u64,
}

struct Held {
    client: Name,
    usage: Use,
    eviction: Eviction,
}

impl Slots {
    pub fn new(cap: usize) -> Self {
        Self(Arc::new(Mutex::new(Table { cap, ..Table::default() })))
    }

    /// A claim that holds nothing yet.
    pub fn claim(&self) -> Slot {
        let mut table = lock(&self.0);
        table.next_number += 1;
        let eviction = Eviction(Semaphore::new(0).into());
        Slot { table: Arc::clone(&self.0), number: table.next_number, eviction }
    }

    /// Whether no caller could get a slot, whoever he proves to be.
    pub fn is_closed(&self, listed_keys: usize) -> bool {
        let table = lock(&self.0);
        let nobody_yields = || listed_keys < 2 || table.by_client.values().all(|held| *held < 2);
        table.held.len() >= table.cap && table.by_source.is_empty() && nobody_yields()
    }

    /// Whether a visitor must leave a service's last channel for another source. It could not be
    /// replaced, and his own source has most.
    pub fn must_yield(&self, source: Source, publisher: &Name, per_client: usize) -> bool {
        let table = lock(&self.0);
        let own = count(&table.by_source, &source);
        own >= FEW_VISITORS
            && table.fullness(publisher, per_client).is_some()
            && table.by_source.values().all(|other| *other <= own + 1)
    }
}

impl Slot {
    /// Takes a slot, and says whether another channel was evicted for it.
    pub fn take(&self, client: &Name, need: Need, per_client: usize) -> Result<bool, Full> {
        let mut table = lock(&self.table);
        let victim = table.victim(client, need, per_client)?;
        let evicted = victim.and_then(|number| table.remove(number));
        let usage = if need == Need::Request { Use::Working } else { Use::Spare };
        table
            .insert(self.number, Held { client: client.clone(), usage, eviction: self.eviction() });
        Ok(evicted.map(|held| held.eviction.0.close()).is_some())
    }

    pub fn could_take(&self, client: &Name, per_client: usize) -> bool {
        let table = lock(&self.table);
        [Need::Request, Need::OnlyParked]
            .into_iter()
            .any(|need| table.victim(client, need, per_client).is_ok())
    }

    pub fn set_use(&self, usage: Use) {
        self.change(|held| held.usage = usage);
    }

    pub fn rename(&self, client: &Name) {
        self.change(|held| held.client = client.clone());
    }

    pub fn eviction(&self) -> Eviction {
        self.eviction.clone()
    }

    fn change(&self, change: impl FnOnce(&mut Held)) {
        let mut table = lock(&self.table);
        if let Some(mut held) = table.remove(self.number) {
            change(&mut held);
            table.insert(self.number, held);
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        lock(&self.table).remove(self.number);
    }
}

impl Eviction {
    pub async fn comes(self) {
        let _ = self.0.acquire().await;
    }
}

impl Table {
    fn fullness(&self, client: &Name, per_client: usize) -> Option<Full> {
        if count(&self.by_client, client) >= per_client {
            return Some(Full::Client);
        }
        (self.held.len() >= self.cap).then_some(Full::Daemon)
    }

    /// The channel that must make way, if any must.
    fn victim(&self, client: &Name, need: Need, per_client: usize) -> Result<Option<u64>, Full> {
        let Some(full) = self.fullness(client, per_client) else { return Ok(None) };
        // What publishers can count on against other clients, so that neither starves the other.
        let floor = self.cap / 8;
        let (own, visitors) =
            (count(&self.by_client, client), self.by_source.values().sum::<usize>());
        let victim = match (need, full) {
            (Need::Spare, _) => None,
            (Need::Request, Full::Client) => self.visitor(Some(client), 0),
            (Need::Request, Full::Daemon) if visitors > floor => self.visitor(None, 0),
            (Need::Request, Full::Daemon) => {
                self.largest(own).or_else(|| self.visitor(Some(client), 0))
            }
            (Need::OnlyParked, Full::Client) => self.visitor(Some(client), FEW_VISITORS),
            (Need::OnlyParked, Full::Daemon) => self
                .visitor(None, FEW_VISITORS)
                .or_else(|| (own < floor.max(1)).then(|| self.largest(own))?),
        };
        victim.map(Some).ok_or(full)
    }

    /// The newest visitor from the busiest source, if that has more than `spared`.
    fn visitor(&self, of: Option<&Name>, spared: usize) -> Option<u64> {
        let visitors = self.held.iter().filter_map(|(number, held)| match held.usage {
            Use::Visitor(source) if of.is_none_or(|client| held.client == *client) => {
                Some((count(&self.by_source, &source), *number))
            }
            _ => None,
        });
        visitors.max().filter(|(held, _)| *held > spared).map(|(_, number)| number)
    }

    /// The channel that the largest holder would miss least, unless that would only swap his place
    /// with a client who holds `own`.
    fn largest(&self, own: usize) -> Option<u64> {
        let (client, _) = self
            .by_client
            .iter()
            .filter(|(_, held)| **held > own + 1)
            .max_by_key(|(_, held)| **held)?;
        let worth = |usage| (usage == Use::Working, usage != Use::Spare);
        let held = self.held.iter().filter(|(_, held)| held.client == *client);
        held.min_by_key(|(number, held)| (worth(held.usage), Reverse(**number)))
            .map(|(number, _)| *number)
    }

    fn insert(&mut self, number: u64, held: Held) {
        *self.by_client.entry(held.client.clone()).or_default() += 1;
        if let Use::Visitor(source) = held.usage {
            *self.by_source.entry(source).or_default() += 1;
        }
        self.held.insert(number, held);
    }

    fn remove(&mut self, number: u64) -> Option<Held> {
        let held = self.held.remove(&number)?;
        count_down(&mut self.by_client, &held.client);
        if let Use::Visitor(source) = &held.usage {
            count_down(&mut self.by_source, source);
        }
        Some(held)
    }
}

fn count<K: Hash + Eq>(counts: &HashMap<K, usize>, key: &K) -> usize {
    counts.get(key).copied().unwrap_or(0)
}

fn count_down<K: Hash + Eq>(counts: &mut HashMap<K, usize>, key: &K) {
    match counts.get_mut(key) {
        Some(count @ 2..) => *count -= 1,
        _ => drop(counts.remove(key)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ANY: usize = usize::MAX;

    fn take(slots: &Slots, client: &str, need: Need) -> Result<Slot, Full> {
        let slot = slots.claim();
        slot.take(&client.parse().unwrap(), need, ANY).map(|_| slot)
    }

    fn alive(slots: &[Slot]) -> usize {
        slots.iter().filter(|slot| !slot.eviction.0.is_closed()).count()
    }

    fn all(slots: &Slots, client: &str, need: Need) -> Vec<Slot> {
        (0..100).map_while(|_| take(slots, client, need).ok()).collect()
    }

    #[test]
    fn greedy_clients_end_up_with_equal_shares() {
        let slots = Slots::new(30);
        let held = ["a", "b", "c"].map(|client| all(&slots, client, Need::Request));
        assert_eq!(held.each_ref().map(Vec::len), [30, 15, 10]);
        assert_eq!(held.each_ref().map(|held| alive(held)), [10; 3]);
        drop(held);
        let table = lock(&slots.0);
        assert!(table.held.is_empty() && table.by_client.is_empty());
    }

    #[test]
    fn visitors_yield_to_clients_down_to_an_eighth_and_take_no_more_than_that_from_them() {
        let slots = Slots::new(64);
        let visitors = all(&slots, "publisher", Need::Spare);
        for (index, slot) in visitors.iter().enumerate() {
            slot.set_use(Use::Visitor(Source::User(index as u32)));
        }
        let tunnels = all(&slots, "client", Need::Request);
        assert_eq!((alive(&tunnels), alive(&visitors)), (56, 8));
        assert!(take(&slots, "publisher", Need::OnlyParked).is_err());
        drop(visitors);
        let more = all(&slots, "client", Need::Request);
        let parked = all(&slots, "publisher", Need::OnlyParked);
        assert_eq!((parked.len(), alive(&more), alive(&tunnels)), (8, 0, 56));
    }
}
