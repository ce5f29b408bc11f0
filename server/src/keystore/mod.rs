//! Where the daemon's copies of keys are stored, one turn at a time.

pub mod folder;
mod order;

use std::sync::{Arc, Mutex};
use std::{collections::HashMap, io};

use tercet_proto::internal::deliver::{DeliveryError, deliver};
use tercet_proto::internal::timers::{HOOK, KEY_QUEUE};
use tercet_proto::internal::wire::{Code, Status};
use tercet_proto::internal::{hook::HookError, key::base64_line, lock::lock, name::Escaped};
use tercet_proto::{Key, Name};
use tokio::{sync::Semaphore, task::spawn_blocking, time::timeout};
use zeroize::Zeroizing;

use self::folder::FileCount;
use self::order::{LabelOrder, Turn};
use crate::policy::destinations::{KeyDelivery, KeySink};

/// Keys being stored at once, and so hooks running at once.
const MAX_DELIVERIES: usize = 16;

/// What the daemon remembers of stored keys during one run.
pub struct Keystore {
    clients: Mutex<HashMap<Name, Arc<Ledger>>>,
    deliveries: Semaphore,
}

#[derive(Default)]
struct Ledger {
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
    pub fn new() -> Self {
        Self { clients: Mutex::default(), deliveries: Semaphore::new(MAX_DELIVERIES) }
    }

    pub async fn store(
        &self,
        to: &KeyDelivery,
        client: &Name,
        key: &Key,
        handshake: u64,
    ) -> Result<(), Undelivered> {
        let ledger = Arc::clone(lock(&self.clients).entry(client.clone()).or_default());
        let queue = async {
            let turn = match key.label() {
                Some(label) => Some(ledger.labels.turn(label, handshake).await?),
                None => None,
            };
            Ok::<_, Status>((turn, self.deliveries.acquire().await))
        };
        let busy = |_| Status::new(Code::Busy, "too many keys are waiting to be stored");
        let (turn, _permit) = timeout(KEY_QUEUE, queue).await.map_err(busy)??;

        let (mut file, mut room) = (None, None);
        if let Some(root) = &to.folder {
            let path = folder::path_of(root, client, key);
            file =
                Some((path.clone(), Zeroizing::new(base64_line(key.as_bytes()).as_bytes().into())));
            let made = spawn_blocking(move || folder::make_room(&path, &ledger.files)).await;
            room = made.map_err(io::Error::from)??;
        }
        let hook = match &to.sink {
            Some(KeySink::Callback(callback)) => {
                let called = timeout(HOOK, callback(client.clone(), key.clone())).await;
                called.or(Err(DeliveryError::Hook(HookError::Timeout)))?.map_err(|error| {
                    Undelivered::by_hook(
                        "failed",
                        format!("failed: {}", Escaped(&error.to_string())),
                    )
                })?;
                None
            }
            Some(KeySink::Hook(hook)) => Some(hook),
            None => None,
        };
        let stored = move || drop((turn.map(Turn::stored), room));
        Ok(deliver(key, client.as_str(), file, hook, stored).await?)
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
            DeliveryError::Stage(error) | DeliveryError::Rename(error) => error.into(),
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

impl From<io::Error> for Undelivered {
    fn from(error: io::Error) -> Self {
        folder::unwritable(error).into()
    }
}
