//! When each client last had a channel, and from where. It is kept in memory, and saved now and then.

use std::collections::HashMap;
use std::{io, net::IpAddr, path::Path, time::SystemTime};

use tercet_proto::Fingerprint;
use tercet_proto::internal::os::keyfile::{self, Line};
use tokio::time::Instant;

use super::{folder, format};
use crate::policy::{Policy, date};

const FILE: &str = "seen";
const HEADING: &str = "# When each client last had a channel, and from where.\n";

#[derive(Debug, Clone, Copy)]
#[cfg_attr(feature = "cli", derive(serde::Serialize, serde::Deserialize))]
pub struct LastSeen {
    pub at: SystemTime,
    pub from: Option<IpAddr>,
    /// It has a channel still.
    pub is_connected: bool,
}

#[derive(Default)]
pub struct Seen {
    last: HashMap<Fingerprint, LastSeen>,
    /// For ephemeral clients. This clock starts with the daemon, and stops while the machine sleeps.
    idle_since: HashMap<Fingerprint, Instant>,
    is_unsaved: bool,
}

impl Seen {
    pub fn new(last: HashMap<Fingerprint, LastSeen>) -> Self {
        Self { last, ..Self::default() }
    }

    pub fn note(&mut self, key: Fingerprint, sighting: LastSeen) {
        self.last.insert(key, sighting);
        self.idle_since.remove(&key);
        self.is_unsaved = true;
    }

    /// A join is a sighting too, and says nothing of the client's other channels.
    pub fn note_join(&mut self, key: Fingerprint, from: Option<IpAddr>) {
        let is_connected = self.last.get(&key).is_some_and(|it| it.is_connected);
        self.note(key, LastSeen { at: SystemTime::now(), from, is_connected });
    }

    pub fn get(&self, key: &Fingerprint) -> Option<LastSeen> {
        self.last.get(key).map(LastSeen::up_to_date)
    }

    /// The ephemeral clients that have had no channel for their time. That starts again whenever
    /// another daemon may have their channels.
    pub fn overdue(
        &mut self,
        policy: &Policy,
        knows_all_channels: impl FnOnce() -> bool,
    ) -> Vec<Fingerprint> {
        if !self.idle_since.is_empty() && !knows_all_channels() {
            self.idle_since.clear();
        }
        let now = Instant::now();
        let ephemeral =
            policy.joined.iter().filter_map(|(key, entry)| Some((*key, entry.ephemeral?)));
        let idle =
            ephemeral.filter(|(key, _)| !self.last.get(key).is_some_and(|it| it.is_connected));
        let overdue =
            idle.filter(|(key, limit)| now - *self.idle_since.entry(*key).or_insert(now) >= *limit);
        overdue.map(|(key, _)| key).collect()
    }

    /// Forgets those who are no longer listed, and gives the rest if there is anything new to save.
    pub fn take_unsaved(&mut self, policy: &Policy) -> Option<HashMap<Fingerprint, LastSeen>> {
        self.last.retain(|key, _| policy.entry(key).is_some());
        self.idle_since.retain(|key, _| policy.entry(key).is_some());
        let is_anyone_connected = self.last.values().any(|it| it.is_connected);
        let all = || self.last.iter().map(|(key, it)| (*key, it.up_to_date())).collect();
        (std::mem::take(&mut self.is_unsaved) || is_anyone_connected).then(all)
    }
}

impl LastSeen {
    fn up_to_date(&self) -> Self {
        Self { at: if self.is_connected { SystemTime::now() } else { self.at }, ..*self }
    }
}

/// No right depends on this file, so whatever cannot be read is passed over.
pub fn read(state: &Path) -> HashMap<Fingerprint, LastSeen> {
    let read = |mut line: Line<'_>| {
        let (key, at) = (line.fingerprint().ok()?, format::time(&mut line).ok()?);
        Some((
            key,
            LastSeen { at, from: line.next().and_then(|it| it.parse().ok()), is_connected: false },
        ))
    };
    folder::load(state, FILE, |text| keyfile::lines(text).filter_map(read).collect())
        .unwrap_or_default()
}

/// A draining daemon and its successor both save, so the later of two sightings is kept.
pub fn save(
    state: &Path,
    mut all: HashMap<Fingerprint, LastSeen>,
    policy: &Policy,
) -> io::Result<()> {
    for (key, saved) in read(state).into_iter().filter(|(key, _)| policy.entry(key).is_some()) {
        if all.get(&key).is_none_or(|own| own.at < saved.at) {
            all.insert(key, saved);
        }
    }
    let line = |(key, LastSeen { at, from, .. }): (Fingerprint, LastSeen)| {
        format!("{key} {} {}\n", date::show(at), from.map_or("local".into(), |it| it.to_string()))
    };
    folder::replace(
        &state.join(FILE),
        &(HEADING.to_owned() + &String::from_iter(all.into_iter().map(line))),
    )
}
