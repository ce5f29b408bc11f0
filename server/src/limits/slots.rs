//! The slots of `--max-connections`, and which channel is evicted when they are all taken.
//!
//! Nothing is held back, so a lone client can fill the daemon. A request that finds it full takes a
//! spare slot, or one from a visitor, or else one from the client that holds most.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};
use std::{cmp::Reverse, hash::Hash, time::Duration};

use tercet_proto::Name;
use tercet_proto::internal::os::lock::lock;
use tokio::{sync::Semaphore, time::Instant};

use crate::origin::Source;

/// A source with no more visitors than this yields only to one that is waiting.
const FEW_VISITORS: usize = 8;
/// A channel with no request counts as idle after this long. A younger one's request may just not
/// have been read yet.
const IDLE_AFTER: Duration = Duration::from_secs(1);

pub struct Slots(Arc<Mutex<Table>>);

/// One channel's claim to a slot, given back on drop.
pub struct Slot {
    table: Arc<Mutex<Table>>,
    number: u64,
    has_streams: bool,
    eviction: Eviction,
}

#[derive(Clone)]
pub struct Eviction(Arc<Semaphore>);

#[derive(Clone, Copy, PartialEq)]
pub enum Use {
    Idle(Instant),
    /// The channel is parked. The number is the same for all of one publisher's channels for one
    /// service.
    Parked(u64),
    Visitor(Source),
    Working,
    /// The channel's stream has ended here, and it will be idle once the client has said the same.
    Finishing,
    /// The channel's hook has begun, and cutting it could leave the two ends with different keys.
    Storing,
}

/// How badly a channel needs a slot.
#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    Spare,
    /// The channel is to be parked by a publisher that has no other. The number is how many
    /// visitors a source may keep.
    OnlyParked(usize),
    /// The slot is for a UDP flow, which yields to any request, and takes only from a client that
    /// holds more.
    Flow,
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
    /// The slots in use, oldest first.
    held: BTreeMap<u64, Held>,
    by_client: HashMap<Name, usize>,
    by_source: HashMap<Source, usize>,
    next_number: u64,
}

struct Held {
    client: Name,
    usage: Use,
    /// Orders the slots by when each was put to its present use.
    since: u64,
    is_tunnel: bool,
    /// The channel has outlived a stream. Nobody asked for it to be kept, so anyone may have its
    /// slot.
    is_reused: bool,
    has_streams: bool,
    eviction: Eviction,
}

#[derive(Default, Clone, Copy)]
pub struct Holding {
    pub channels: usize,
    pub tunnels: usize,
}

impl Slots {
    pub fn new(cap: usize) -> Self {
        Self(Arc::new(Mutex::new(Table { cap, ..Table::default() })))
    }

    /// A claim that holds nothing yet.
    pub fn claim(&self) -> Slot {
        let eviction = Eviction(Semaphore::new(0).into());
        let number = lock(&self.0).next();
        Slot { table: Arc::clone(&self.0), number, has_streams: false, eviction }
    }

    /// What each client holds, and the cap.
    pub fn usage(&self) -> (HashMap<Name, Holding>, usize) {
        let (table, mut clients) = (lock(&self.0), HashMap::<_, Holding>::new());
        for held in table.held.values() {
            let holding = clients.entry(held.client.clone()).or_default();
            holding.channels += 1;
            holding.tunnels += usize::from(held.is_tunnel);
        }
        (clients, table.cap)
    }

    /// Whether no client could get a slot, whichever key it proves. A spare channel with no streams
    /// does not count, since version 1 refuses at once when those fill the daemon.
    pub fn is_closed(&self, listed_keys: usize) -> bool {
        let table = lock(&self.0);
        let may_be_spare = |held: &Held| {
            held.has_streams && matches!(held.usage, Use::Idle(_) | Use::Parked(_) | Use::Finishing)
        };
        let nobody_yields = || listed_keys < 2 || table.by_client.values().all(|held| *held < 2);
        table.held.len() >= table.cap
            && table.by_source.is_empty()
            && nobody_yields()
            && !table.held.values().any(may_be_spare)
    }

    /// The visitors that a source may keep, while visitors from these sources wait.
    pub fn fair_share(&self, waiting: &[Source]) -> usize {
        let table = lock(&self.0);
        let shares = waiting.iter().map(|source| count(&table.by_source, source) + 1);
        shares.fold(FEW_VISITORS, usize::min)
    }

    pub fn has_finishing(&self) -> bool {
        lock(&self.0).held.values().any(|held| held.usage == Use::Finishing)
    }

    pub fn is_over(&self, client: &Name, per_client: usize) -> bool {
        count(&lock(&self.0).by_client, client) > per_client
    }

    pub fn is_full_for(&self, client: &Name, per_client: usize) -> bool {
        lock(&self.0).fullness(client, per_client).is_some()
    }

    /// Whether a visitor must leave to other sources a service's last channel, which cannot be replaced.
    pub fn must_yield(&self, source: Source, fair_share: usize) -> bool {
        let table = lock(&self.0);
        let own = count(&table.by_source, &source);
        (own >= FEW_VISITORS || own > fair_share)
            && table.by_source.values().all(|other| *other <= own + 1)
    }
}

impl Slot {
    pub fn with_streams(mut self, has_streams: bool) -> Self {
        self.has_streams = has_streams;
        self
    }

    /// Takes a slot, and says whether another channel was evicted for it.
    pub fn take(&self, client: &Name, need: Need, per_client: usize) -> Result<bool, Full> {
        let mut table = lock(&self.table);
        let victim = table.victim(client, need, per_client)?;
        let evicted = victim.and_then(|number| table.remove(number));
        let usage = if need == Need::Request { Use::Working } else { Use::Idle(Instant::now()) };
        let held = Held {
            client: client.clone(),
            usage,
            since: table.next(),
            is_tunnel: false,
            is_reused: false,
            has_streams: self.has_streams,
            eviction: self.eviction(),
        };
        table.insert(self.number, held);
        Ok(evicted.map(|held| held.eviction.bring()).is_some())
    }

    pub fn could_take(&self, client: &Name, per_client: usize) -> bool {
        let table = lock(&self.table);
        [Need::Request, Need::OnlyParked(0)]
            .into_iter()
            .any(|need| table.victim(client, need, per_client).is_ok())
    }

    pub fn is_held(&self) -> bool {
        lock(&self.table).held.contains_key(&self.number)
    }

    pub fn set_use(&self, usage: Use) {
        lock(&self.table).set_use(self.number, usage);
    }

    /// Marks the channel as idle after a stream.
    pub fn rest(&self) {
        if let Some(held) = lock(&self.table).set_use(self.number, Use::Idle(Instant::now())) {
            held.is_reused = true;
        }
    }

    pub fn set_tunnel(&self, is_tunnel: bool) {
        lock(&self.table).held.entry(self.number).and_modify(|held| held.is_tunnel = is_tunnel);
    }

    pub fn rename(&self, client: &Name) {
        let mut table = lock(&self.table);
        if let Some(held) = table.remove(self.number) {
            table.insert(self.number, Held { client: client.clone(), ..held });
        }
    }

    pub fn eviction(&self) -> Eviction {
        self.eviction.clone()
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        lock(&self.table).remove(self.number);
    }
}

impl Eviction {
    pub fn bring(&self) {
        self.0.close();
    }

    pub async fn comes(self) {
        let _ = self.0.acquire().await;
    }
}

impl Table {
    fn next(&mut self) -> u64 {
        self.next_number += 1;
        self.next_number
    }

    fn fullness(&self, client: &Name, per_client: usize) -> Option<Full> {
        if count(&self.by_client, client) >= per_client {
            return Some(Full::Client);
        }
        (self.held.len() >= self.cap).then_some(Full::Daemon)
    }

    /// The channel that must be evicted, if any must.
    fn victim(&self, client: &Name, need: Need, per_client: usize) -> Result<Option<u64>, Full> {
        let Some(full) = self.fullness(client, per_client) else { return Ok(None) };
        // Publishers can count on this many slots against other clients, so that neither starves
        // the other.
        let floor = self.cap / 8;
        let (own, visitors) =
            (count(&self.by_client, client), self.by_source.values().sum::<usize>());
        let only_own = (full == Full::Client).then_some(client);
        if !matches!(need, Need::Spare | Need::Flow)
            && let Some(obsolete_lines) = self.obsolete_lines(only_own)
        {
            return Ok(Some(obsolete_lines));
        }
        let victim = match (need, full) {
            (Need::Spare, _) | (Need::Flow, Full::Client) => None,
            // Anyone can forge a datagram, so a flow never cuts a tunnel.
            (Need::Flow, Full::Daemon) => self.largest(own).filter(|number| {
                self.held.get(number).is_some_and(|held| matches!(held.usage, Use::Idle(_)))
            }),
            (Need::Request, Full::Client) => {
                self.spare(only_own).or_else(|| self.visitor(only_own, 0))
            }
            (Need::Request, Full::Daemon) => self.spare(Some(client)).or_else(|| {
                let visitor = (visitors > floor).then(|| self.visitor(None, 0)).flatten();
                let owed = visitor
                    .or_else(|| self.largest(own))
                    .or_else(|| self.visitor(Some(client), 0))?;
                // The client is owed a slot, but no tunnel need be cut while one stands unused.
                Some(self.spare(None).unwrap_or(owed))
            }),
            (Need::OnlyParked(spared), _) => {
                self.spare(only_own).or_else(|| self.visitor(only_own, spared)).or_else(|| {
                    (full == Full::Daemon && own < floor.max(1)).then(|| self.largest(own))?
                })
            }
        };
        victim.map(Some).ok_or(full)
    }

    /// The slots of one client, or with none of all, oldest first.
    fn held_by(&self, of: Option<&Name>) -> impl Iterator<Item = (&u64, &Held)> {
        self.held.iter().filter(move |(_, held)| of.is_none_or(|client| held.client == *client))
    }

    /// The oldest channel that is idle, or parked and not its publisher's last.
    fn spare(&self, of: Option<&Name>) -> Option<u64> {
        let mut oldest_parked = HashMap::new();
        self.held_by(of).find_map(|(number, held)| match held.usage {
            Use::Idle(since) => (of.is_some() || since.elapsed() >= IDLE_AFTER).then_some(*number),
            Use::Parked(publisher) => oldest_parked.insert(publisher, *number),
            _ => None,
        })
    }

    /// The reused channel that has been spare for longest.
    fn obsolete_lines(&self, of: Option<&Name>) -> Option<u64> {
        let mut parked = HashMap::<u64, usize>::new();
        for held in self.held.values() {
            if let Use::Parked(publisher) = held.usage {
                *parked.entry(publisher).or_default() += 1;
            }
        }
        let is_spare = |usage| match usage {
            Use::Parked(publisher) => count(&parked, &publisher) > 1,
            other => matches!(other, Use::Idle(_)),
        };
        let spares = self.held_by(of).filter(|(_, held)| held.is_reused && is_spare(held.usage));
        spares.min_by_key(|(_, held)| held.since).map(|(number, _)| *number)
    }

    /// The newest visitor from the busiest source, if that has more than `spared`.
    fn visitor(&self, of: Option<&Name>, spared: usize) -> Option<u64> {
        let visitors = self.held_by(of).filter_map(|(number, held)| match held.usage {
            Use::Visitor(source) => Some((count(&self.by_source, &source), held.since, *number)),
            _ => None,
        });
        visitors.max().filter(|(held, ..)| *held > spared).map(|(.., number)| number)
    }

    /// The channel that the largest holder would miss least, unless taking it would only swap that
    /// holder's place with a client that holds `own`.
    fn largest(&self, own: usize) -> Option<u64> {
        let larger = self.by_client.iter().filter(|(_, held)| **held > own + 1);
        let (client, _) = larger.max_by_key(|(_, held)| **held)?;
        let worth = |usage| {
            (matches!(usage, Use::Working | Use::Finishing), matches!(usage, Use::Visitor(_)))
        };
        let held = self.held_by(Some(client)).filter(|(_, held)| held.usage != Use::Storing);
        held.min_by_key(|(_, held)| (worth(held.usage), Reverse(held.since)))
            .map(|(number, _)| *number)
    }

    fn set_use(&mut self, number: u64, usage: Use) -> Option<&mut Held> {
        let (now, held) = (self.next(), self.held.get_mut(&number)?);
        if let Use::Visitor(source) = &held.usage {
            count_down(&mut self.by_source, source);
        }
        if let Use::Visitor(source) = usage {
            *self.by_source.entry(source).or_default() += 1;
        }
        (held.usage, held.since) = (usage, now);
        Some(held)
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
