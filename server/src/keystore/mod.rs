//! Where the daemon's copies of keys are stored, one turn at a time.

pub mod folder;
mod leases;
mod order;
pub mod turns;

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tercet_proto::internal::os::{clock, deliver::Delivery, deliver::DeliveryError, expiry::Terms};
use tercet_proto::internal::os::{hook::HookError, lock::lock};
use tercet_proto::internal::protocol::wire::{Code, Status};
use tercet_proto::internal::protocol::{moment::Moment, name::Escaped, timers::KEY_QUEUE};
use tercet_proto::{Key, Name};
use tokio::{task::spawn_blocking, time::timeout};

use self::folder::{FileCount, Room};
use self::{leases::Leases, order::LabelOrder, turns::Turns};
use crate::{lifecycle::Lifecycle, policy::Policy, policy::destinations::KeyDelivery};

/// What the daemon remembers of stored keys during one run.
pub struct Keystore {
    clients: Mutex<HashMap<Name, Arc<Inner>>>,
    pub turns: Turns,
    pub leases: Arc<Leases>,
}

/// The right to store one key now.
pub struct Permit {
    client: Name,
    files: Arc<FileCount>,
    label: Option<order::Turn>,
    room: Option<Room>,
    leases: Arc<Leases>,
    /// When the key's lifetime began.
    since: Moment,
    _turn: turns::Turn,
}

#[derive(Default)]
struct Inner {
    files: Arc<FileCount>,
    labels: LabelOrder,
}

/// Why a key was not stored.
pub struct Undelivered {
    pub status: Status,
    /// More detail for the log, which is not the client's business.
    pub private_cause: Option<String>,
}

impl Keystore {
    pub fn new(life: &Arc<Lifecycle>) -> Self {
        Self { clients: Mutex::default(), turns: Turns::default(), leases: Leases::new(life) }
    }

    /// Forgets the order of keys and the count of files of clients that are gone.
    pub fn forget_unlisted(&self, policy: &Policy) {
        let names = HashSet::<_>::from_iter(policy.client_names());
        lock(&self.clients).retain(|name, _| names.contains(name));
    }

    pub async fn queue(
        &self,
        client: &Name,
        label: Option<&Name>,
        handshake: u64,
    ) -> Result<Permit, Status> {
        let inner = Arc::clone(lock(&self.clients).entry(client.clone()).or_default());
        let queue = async {
            let label = match label {
                Some(label) => Some(inner.labels.turn(label, handshake).await?),
                None => None,
            };
            let (files, _turn) = (Arc::clone(&inner.files), self.turns.take(client).await);
            let (client, leases) = (client.clone(), Arc::clone(&self.leases));
            Ok(Permit { client, files, label, room: None, leases, since: clock::now(), _turn })
        };
        let busy = |_| Status::new(Code::Busy, "too many keys are waiting to be stored");
        timeout(KEY_QUEUE, queue).await.map_err(busy)?
    }
}

impl Permit {
    /// Writes the key under a temporary name, which changes nothing that anyone can see.
    pub async fn stage(
        &mut self,
        to: &KeyDelivery,
        key: &Key,
        lifetime: Option<Duration>,
    ) -> Result<Delivery, Status> {
        if let Some(label) = key.label().filter(|_| lifetime.is_some()) {
            self.leases.check_promise(to, &self.client, label)?;
        }
        let destination = folder::destination(to, &self.client, &folder::stem_of(key));
        if let Some(path) = destination.file.clone() {
            let (files, mode) = (Arc::clone(&self.files), to.mode);
            let made = spawn_blocking(move || folder::make_room(&path, mode, &files)).await;
            self.room = made.map_err(|panic| folder::unwritable(panic.into()))??;
        }
        Delivery::stage(&destination, key).await.map_err(folder::unwritable)
    }

    pub async fn store(
        mut self,
        delivery: Delivery,
        to: &KeyDelivery,
        key: &Key,
        lifetime: Option<Duration>,
    ) -> Result<(), Undelivered> {
        let (client, leases, since) = (self.client.clone(), Arc::clone(&self.leases), self.since);
        let destination = folder::destination(to, &client, &folder::stem_of(key));
        // The whole permit goes along, so that it outlasts the rename even if this future is dropped.
        let stored = move || {
            self.label.take().into_iter().for_each(order::Turn::stored);
            drop(self);
        };
        let Some(label) = key.label() else {
            let sink = destination.sink.as_ref();
            return Ok(delivery.finish(key, client.as_str(), sink, stored).await?);
        };
        let terms = Terms { length: key.as_bytes().len(), lifetime, peer: client.to_string() };
        let lease = (leases::note_path(to, &client, label), terms, since);
        Ok(leases.get(&client, label).store(delivery, key, &destination, lease, stored).await?)
    }
}

impl Undelivered {
    fn by_hook(public: &str, private: String) -> Self {
        Self {
            status: Status::new(Code::Failed, format_args!("the daemon's key hook {public}")),
            private_cause: Some(format!("the key hook {private}")),
        }
    }
}

impl From<DeliveryError> for Undelivered {
    fn from(error: DeliveryError) -> Self {
        match error {
            DeliveryError::File(error) => folder::unwritable(error).into(),
            DeliveryError::Note(_) => {
                Status::new(Code::Failed, format_args!("the daemon {error}")).into()
            }
            DeliveryError::Callback(error) => {
                Self::by_hook("failed", format!("failed: {}", Escaped(&error.to_string())))
            }
            DeliveryError::Hook(ref error @ HookError::Failed(status, _)) => {
                Self::by_hook(&format!("failed ({status})"), error.to_string())
            }
            DeliveryError::Hook(error) => Self::by_hook(&error.to_string(), error.to_string()),
        }
    }
}

impl From<Status> for Undelivered {
    fn from(status: Status) -> Self {
        Self { status, private_cause: None }
    }
}
