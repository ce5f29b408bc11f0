//! Which clients have channels, and who has come or gone since the last report.

use std::collections::HashMap;
use std::{net::IpAddr, time::SystemTime};

use tercet_proto::Fingerprint;

use crate::clients::seen::LastSeen;

#[derive(Default)]
pub struct Presence(HashMap<Fingerprint, Channels>);

struct Channels {
    count: usize,
    /// Where the newest came from.
    from: Option<IpAddr>,
    unreported_at: Option<SystemTime>,
}

impl Presence {
    pub fn arrive(&mut self, key: Fingerprint, from: Option<IpAddr>) {
        let count = self.0.get(&key).map_or(0, |channels| channels.count) + 1;
        self.0.insert(key, Channels { count, from, unreported_at: Some(SystemTime::now()) });
    }

    pub fn leave(&mut self, key: &Fingerprint) {
        if let Some(channels) = self.0.get_mut(key) {
            channels.count = channels.count.saturating_sub(1);
            channels.unreported_at = Some(SystemTime::now());
        }
    }

    pub fn take_changes(&mut self) -> Vec<(Fingerprint, LastSeen)> {
        let changes =
            self.0.iter_mut().filter_map(|(key, Channels { count, from, unreported_at })| {
                Some((
                    *key,
                    LastSeen { at: unreported_at.take()?, from: *from, is_connected: *count > 0 },
                ))
            });
        let changes = changes.collect();
        self.0.retain(|_, channels| channels.count > 0);
        changes
    }

    /// Has the next report repeat all that is still so, since the last one was lost.
    pub fn put_back(&mut self, changes: Vec<(Fingerprint, LastSeen)>) {
        for (key, LastSeen { at, from, .. }) in changes {
            let channels =
                self.0.entry(key).or_insert(Channels { count: 0, from, unreported_at: None });
            channels.unreported_at.get_or_insert(at);
        }
    }
}
