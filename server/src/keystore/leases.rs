//! The daemon's keys that expire. Each has a note, `CLIENT/LABEL`, and a task that replaces it when it is due.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};
use std::{fs, path::PathBuf, time::Duration};

use tercet_proto::Name;
use tercet_proto::internal::io::{drain::Phase, throttle::Throttle};
use tercet_proto::internal::os::expiry::{Event, ExpiringKey, Owner, Terms, Work};
use tercet_proto::internal::os::{deliver::Destination, lock::lock, staged};
use tercet_proto::internal::protocol::{timers::CENTURY, wire::Code, wire::Status};
use tokio::{sync::watch, task::spawn_blocking, time::timeout};
use tokio_util::task::AbortOnDropHandle;
use tracing::warn;

use super::{folder, turns::Turns};
use crate::{lifecycle::Lifecycle, policy::destinations::KeyDelivery};

/// With a hook and no key folder, nothing else bounds the labels that a client can make up.
const MAX_PER_CLIENT: usize = 10_000;
/// The notes are read again after this long, since a draining predecessor may store keys until
/// then.
const REREAD_AFTER: Duration = Duration::from_secs(60);

type Watched = (Arc<ExpiringKey>, AbortOnDropHandle<Option<()>>);

pub struct Leases {
    life: Arc<Lifecycle>,
    by_client: Mutex<HashMap<Name, HashMap<Name, Watched>>>,
    /// The task that reads the notes of earlier runs.
    reader: Mutex<Option<AbortOnDropHandle<()>>>,
    /// Expiry has turns apart from those of new keys, so that neither kind of work starves the
    /// other.
    file_turns: Arc<Turns>,
    hook_turns: Arc<Turns>,
    /// How many keys have expired in this run.
    pub expired: watch::Sender<u64>,
    expiry_warnings: Throttle,
    failure_warnings: Throttle,
}

/// One key's link to the daemon. It is weak, so that dropping a library's server ends the key's task.
struct Label {
    leases: Weak<Leases>,
    life: Arc<Lifecycle>,
    client: Name,
    label: Name,
}

impl Leases {
    pub fn new(life: &Arc<Lifecycle>) -> Arc<Self> {
        Arc::new(Self {
            life: Arc::clone(life),
            by_client: Mutex::default(),
            reader: Mutex::default(),
            file_turns: Arc::default(),
            hook_turns: Arc::default(),
            expired: watch::Sender::default(),
            expiry_warnings: Throttle::default(),
            failure_warnings: Throttle::default(),
        })
    }

    /// Takes up the notes of earlier runs in the background, unless that has begun already.
    pub fn start(self: &Arc<Self>) {
        let (leases, life) = (Arc::downgrade(self), Arc::clone(&self.life));
        let read_for_ever = async move {
            let (mut reloads, mut pause) = (life.reloads(), REREAD_AFTER);
            let mut has_moved = false;
            while let Some(leases) = leases.upgrade() {
                let to = life.policy().keys.clone();
                let folder = to.folder.clone();
                let _ = spawn_blocking(move || leases.read_all(&to, has_moved)).await;
                let moved = reloads.wait_for(|policy| policy.keys.folder != folder);
                has_moved =
                    timeout(std::mem::replace(&mut pause, Duration::MAX), moved).await.is_ok();
            }
        };
        lock(&self.reader)
            .get_or_insert_with(|| AbortOnDropHandle::new(tokio::spawn(read_for_ever)));
    }

    /// Refuses a lifetime that the daemon could not enforce.
    pub fn check_promise(
        &self,
        to: &KeyDelivery,
        client: &Name,
        label: &Name,
    ) -> Result<(), Status> {
        let is_full = |own: &HashMap<_, _>| own.len() >= MAX_PER_CLIENT && !own.contains_key(label);
        if note_path(to, client, label).is_none() {
            let cause = "it cannot promise --expire-after across a restart; it needs --state-dir or --key-dir";
            Err(Status::new(Code::Invalid, cause))
        } else if lock(&self.by_client).get(client).is_some_and(is_full) {
            Err(Status::new(Code::Busy, "this client has 10,000 keys that expire"))
        } else {
            Ok(())
        }
    }

    /// The label's lease. An empty one is forgotten once nobody holds it.
    pub fn get(self: &Arc<Self>, client: &Name, label: &Name) -> Arc<ExpiringKey> {
        let watch = || {
            let terms = Terms { length: 32, lifetime: Some(CENTURY), peer: client.to_string() };
            let key = ExpiringKey::new(label.clone(), terms);
            let (leases, life) = (Arc::downgrade(self), Arc::clone(&self.life));
            let owner = Label { leases, life, client: client.clone(), label: label.clone() };
            let own = Arc::clone(&key);
            let enforce =
                async move { owner.life.drain.until(Phase::Stopped, own.enforce(&owner)).await };
            (key, AbortOnDropHandle::new(tokio::spawn(enforce)))
        };
        let mut all = lock(&self.by_client);
        let own = all.entry(client.clone()).or_default();
        Arc::clone(&own.entry(label.clone()).or_insert_with(watch).0)
    }

    /// Reads every note, which blocks. If the key folder `has_moved`, the notes in it move too, or
    /// a restart would miss them.
    fn read_all(self: &Arc<Self>, to: &KeyDelivery, has_moved: bool) {
        let name = |entry: &fs::DirEntry| entry.file_name().to_str()?.parse::<Name>().ok();
        for folder in folders(to).flat_map(folder::entries) {
            for file in folder::entries(folder.path()) {
                staged::tidy(&file);
                if let Some((client, label)) = name(&folder).zip(name(&file)) {
                    let destination = folder::destination(to, &client, label.as_str());
                    self.get(&client, &label).read_note(&file.path(), &destination);
                }
            }
        }
        let mut moving = Vec::new();
        for (client, own) in
            lock(&self.by_client).iter().filter(|_| has_moved && to.state.is_none())
        {
            moving.extend(own.iter().filter_map(|(label, (key, _))| {
                Some((Arc::clone(key), note_path(to, client, label)?))
            }));
        }
        // A note that cannot move stays in force where it is.
        moving.into_iter().for_each(|(key, path)| drop(key.save(&path, None)));
    }
}

impl Owner for Label {
    fn destination(&self) -> Destination {
        folder::destination(&self.life.policy().keys, &self.client, self.label.as_str())
    }

    async fn turn(&self, work: Work) -> impl Send {
        let turns = self.leases.upgrade().map(|leases| match work {
            Work::Files => Arc::clone(&leases.file_turns),
            Work::Sink => Arc::clone(&leases.hook_turns),
        });
        turns.unwrap_or_default().take(&self.client).await
    }

    fn is_leaving(&self) -> bool {
        self.life.drain.phase() != Phase::Serving
    }

    fn keeps_note(&self) -> bool {
        false
    }

    fn report(&self, event: Event) {
        let (Some(leases), Self { client, label, .. }) = (self.leases.upgrade(), self) else {
            return;
        };
        let throttle = match event {
            Event::Expired => {
                leases.expired.send_modify(|count| *count += 1);
                &leases.expiry_warnings
            }
            _ => &leases.failure_warnings,
        };
        if let Some(suppressed) = throttle.allow() {
            warn!(%client, %label, suppressed = (suppressed > 0).then_some(suppressed), "{event}");
        }
    }

    fn is_finished(&self) -> bool {
        let Some(leases) = self.leases.upgrade() else { return true };
        let mut all = lock(&leases.by_client);
        let Some(own) = all.get_mut(&self.client) else { return true };
        // The table and the key's task each hold the key. A third holder is about to store a new
        // one.
        let is_unused = |(key, _): &Watched| Arc::strong_count(key) == 2 && !key.is_pending();
        own.get(&self.label).is_some_and(is_unused) && own.remove(&self.label).is_some()
    }
}

pub fn note_path(to: &KeyDelivery, client: &Name, label: &Name) -> Option<PathBuf> {
    Some(folders(to).next()?.join(client.as_str()).join(label.as_str()))
}

/// The folders that may hold notes. No client's name starts with a dot, so none can clash with a
/// client's.
fn folders(to: &KeyDelivery) -> impl Iterator<Item = PathBuf> {
    let in_state = to.state.iter().map(|state| state.join("expiring"));
    in_state.chain(to.folder.iter().map(|keys| keys.join(".expiring")))
}
