//! The joined clients, as a map that is cheap to copy and to change however many there are.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;

use tercet_proto::Fingerprint;

use super::entry::Entry;

/// Copies share their shards, and a change copies only the one that it touches.
const SHARDS: usize = 512;

type Shard = Arc<HashMap<Fingerprint, Arc<Entry>>>;

/// A key's new entry, or `None` if it is gone.
pub type Difference = (Fingerprint, Option<Arc<Entry>>);

#[derive(Clone)]
pub struct Joined {
    shards: Arc<Vec<Shard>>,
    len: usize,
}

impl Default for Joined {
    fn default() -> Self {
        Self { shards: vec![Shard::default(); SHARDS].into(), len: 0 }
    }
}

impl Joined {
    pub fn get(&self, key: &Fingerprint) -> Option<&Arc<Entry>> {
        self.shards.get(place_of(key))?.get(key)
    }

    pub fn set(&mut self, key: Fingerprint, entry: Option<Arc<Entry>>) {
        let Some(shard) = Arc::make_mut(&mut self.shards).get_mut(place_of(&key)) else { return };
        let shard = Arc::make_mut(shard);
        self.len -= shard.len();
        match entry {
            Some(entry) => shard.insert(key, entry),
            None => shard.remove(&key),
        };
        self.len += shard.len();
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Fingerprint, &Arc<Entry>)> {
        self.shards.iter().flat_map(|shard| shard.iter())
    }

    /// What would turn `earlier` into this.
    pub fn changes_since(&self, earlier: &Self) -> Vec<Difference> {
        let mut changes = Vec::new();
        let pairs = self.shards.iter().zip(earlier.shards.iter());
        for (now, then) in pairs.filter(|(now, then)| !Arc::ptr_eq(now, then)) {
            let is_same = |old: &Arc<Entry>, new| Arc::ptr_eq(old, new) || old == new;
            let new =
                now.iter().filter(|(key, new)| !then.get(key).is_some_and(|old| is_same(old, new)));
            changes.extend(new.map(|(key, entry)| (*key, Some(Arc::clone(entry)))));
            changes
                .extend(then.keys().filter(|key| !now.contains_key(key)).map(|key| (*key, None)));
        }
        changes
    }
}

impl Extend<Difference> for Joined {
    fn extend<I: IntoIterator<Item = Difference>>(&mut self, changes: I) {
        changes.into_iter().for_each(|(key, entry)| self.set(key, entry));
    }
}

fn place_of(key: &Fingerprint) -> usize {
    BuildHasherDefault::<DefaultHasher>::new().hash_one(key) as usize % SHARDS
}
