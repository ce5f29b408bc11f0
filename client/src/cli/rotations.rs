//! Sets up a process's key rotations, and keeps what outlasts a reload.

use std::collections::{HashMap, HashSet};
use std::{path::PathBuf, sync::Arc};

use anyhow::Result;
use tercet_proto::internal::io::drain::Drain;
use tercet_proto::internal::os::{lock::lock, staged};
use tercet_proto::internal::program::process::off_thread;
use tokio::sync::{Semaphore, watch};
use tokio::{task::spawn_blocking, time::sleep};
use tokio_util::task::AbortOnDropHandle;
use tracing::warn;

use super::notes::{self, Notes};
use super::spec::{Entry, Job, Loaded, placed};
use super::{arguments::KeyArguments, connection_config::ConnectionConfig};
use crate::client::Client;
use crate::tunnel::rotate::{KEYS_AT_ONCE, Rotation};
use crate::tunnel::{expiry::Expiry, key_sink};

#[derive(Default)]
pub struct Rotations {
    /// By the name of its note, each key that expires, and the task that replaces it.
    expiring: HashMap<String, (Arc<Expiry>, AbortOnDropHandle<()>)>,
    turns: HashMap<ConnectionConfig, Arc<Semaphore>>,
}

/// What `check` has found out about the keys that are to expire, by the names of their notes.
pub type Recalled = HashMap<String, Arc<Expiry>>;

impl Rotations {
    /// Does all that can fail for these new entries, off the runtime's threads. It changes nothing.
    pub async fn check(&self, entries: Vec<Entry>) -> Result<Recalled> {
        let known: HashSet<_> = self.expiring.keys().cloned().collect();
        let check_all = move || {
            let (mut notes, mut recalled, mut folders) = (None, Recalled::new(), HashSet::new());
            for Entry { spec, place, .. } in &entries {
                let Job::Key(key) = &spec.job else { continue };
                let mut check = || {
                    let writable = key_sink::check(&key.destination());
                    let Some(name) = note_of(key, &spec.config) else { return writable };
                    notes::unless_disk_is_full(writable)?;
                    if !known.contains(&name) {
                        let notes = notes.get_or_insert_with(Notes::list);
                        recalled.insert(name, notes.recall(key, &spec.config)?);
                    }
                    Ok(())
                };
                check().map_err(|error| placed(error, place))?;
                let Some(out) = &key.out else { continue };
                if folders.insert(staged::folder_of(out)) {
                    tidy_beside(out.clone());
                }
            }
            Ok(recalled)
        };
        off_thread(check_all).await?
    }

    /// Starts the expiry of each new key, and ends that of each key which is no longer wanted.
    pub fn update(&mut self, loaded: &Loaded, recalled: Recalled) {
        let mut wanted = HashSet::new();
        for Entry { spec, .. } in &loaded.entries {
            if let Job::Key(key) = &spec.job {
                wanted.extend(note_of(key, &spec.config));
            }
        }
        for (_, (expiry, _)) in self.expiring.extract_if(|name, _| !wanted.contains(name)) {
            warn!(label = %expiry.label, "this end's copy of the key will no longer expire");
        }
        for (name, expiry) in recalled {
            let own = Arc::clone(&expiry);
            let task = tokio::spawn(async move { own.key.enforce(&*own).await });
            self.expiring.insert(name, (expiry, AbortOnDropHandle::new(task)));
        }
        self.turns.retain(|config, _| loaded.uses(config));
    }

    /// A rotation that is ready to run, after `update`.
    pub fn create(
        &mut self,
        entry: &Entry,
        key: &KeyArguments,
        client: Client,
    ) -> Option<Rotation> {
        let config = &entry.spec.config;
        let expiry =
            note_of(key, config).and_then(|name| Some(Arc::clone(&self.expiring.get(&name)?.0)));
        if let Some(expiry) = &expiry {
            *lock(&expiry.destination) = key.destination();
        }
        let turns =
            self.turns.entry(config.clone()).or_insert_with(|| Semaphore::new(KEYS_AT_ONCE).into());
        Some(Rotation {
            client: watch::Sender::new(client),
            turns: Arc::clone(turns),
            request: key.request().ok()?,
            every: key.every?,
            destination: key.destination(),
            agreed_at: expiry.as_ref().map(|expiry| expiry.key.agreed_at()).into(),
            expiry,
            is_alone: entry.place.is_none(),
            drain: Drain::default(),
            is_up: false.into(),
        })
    }
}

fn note_of(key: &KeyArguments, config: &ConnectionConfig) -> Option<String> {
    key.expire_after.map(|_| notes::name_of(key, config))
}

/// Removes what a crash left staged beside `out`, now and once the rest is old enough. This blocks.
fn tidy_beside(out: PathBuf) {
    let mut wait = staged::tidy_beside(&out);
    tokio::spawn(async move {
        while let Some(pause) = wait {
            sleep(pause).await;
            let out = out.clone();
            wait = spawn_blocking(move || staged::tidy_beside(&out)).await.ok().flatten();
        }
    });
}
