//! `ExportKey`: the daemon stores its copy of a key, and only then lets the client have his.

pub(crate) mod folder;
mod order;

use std::{
    collections::HashMap,
    error::Error,
    io,
    path::PathBuf,
    sync::{Arc, Mutex},
    time::Duration,
};

use tercet_proto::{
    Channel, Key, Name,
    key::KeyRequest,
    name::Escaped,
    os::{
        hook::{self, Hook, HookError},
        lock,
    },
    schedule::Exporter,
    wire::{Code, ExportKey, Status},
};
use tokio::{sync::Semaphore, task::spawn_blocking, time::timeout};

use self::{folder::FileCount, order::LabelOrder};
use crate::{
    caller::{Caller, Request},
    policy::Purpose,
    server::Phase,
    service::BoxFuture,
};

/// Keys being stored at once, and so hooks running at once.
const MAX_DELIVERIES: usize = 16;
/// How long a request may wait for its turn.
const QUEUE_TIMEOUT: Duration = Duration::from_secs(20);

/// Where the daemon's copies go.
#[derive(Clone, Default)]
pub(crate) struct KeyDelivery {
    pub folder: Option<PathBuf>,
    pub sink: Option<KeySink>,
    /// The age at which keys filed by id are removed.
    pub ttl: Option<Duration>,
}

type Callback =
    dyn Fn(Name, Key) -> BoxFuture<Result<(), Box<dyn Error + Send + Sync>>> + Send + Sync;

#[derive(Clone)]
pub(crate) enum KeySink {
    Hook(Hook),
    Callback(Arc<Callback>),
}

/// What the daemon remembers of stored keys during one run.
pub(crate) struct KeyLedger {
    clients: Mutex<HashMap<Name, Arc<ClientLedger>>>,
    deliveries: Semaphore,
}

#[derive(Default)]
struct ClientLedger {
    files: Arc<FileCount>,
    labels: LabelOrder,
}

/// Why a key was not stored.
pub(crate) struct Undelivered {
    status: Status,
    /// More detail for the log, which is not the client's business.
    private_cause: Option<String>,
}

pub(crate) async fn serve(
    mut caller: Caller,
    mut channel: Channel,
    exporter: Exporter,
    handshake_number: u64,
    export: ExportKey,
) {
    let mut request = Request { kind: "key", ..Request::default() };
    let allowed = KeyRequest::new(&export.label, export.length as usize)
        .map_err(|invalid| Status::new(Code::Invalid, invalid))
        .and_then(|wanted| {
            Ok((caller.authorize(&Purpose::ExportKey)?.keys.clone(), exporter.export(&wanted)))
        });
    drop(exporter);
    let (delivery, key) = match allowed {
        Ok(allowed) => allowed,
        Err(status) => return caller.refuse(channel, request, status).await,
    };
    (request.label, request.key_id) = (key.label(), Some(key.id()));

    let deliver = async {
        Ok(caller.shared.ledger.deliver(&delivery, &caller.name, &key, handshake_number).await)
    };
    match caller.unless_interrupted(&Purpose::ExportKey, Phase::Stopped, deliver).await {
        Ok(Ok(())) => {
            caller.shared.metrics.keys_exported.inc();
            caller.log(request, Code::Ok, None);
            drop(key);
            if channel.send_ok().await.is_ok() {
                channel.finish().await;
            }
        }
        Ok(Err(Undelivered { status, private_cause })) => {
            caller.log(
                request,
                status.code(),
                Some(private_cause.as_ref().unwrap_or(&status.detail)),
            );
            channel.fail(Some(status)).await;
        }
        Err(status) => caller.refuse(channel, request, status).await,
    }
}

impl KeyDelivery {
    pub fn has_no_destination(&self) -> bool {
        self.folder.is_none() && self.sink.is_none()
    }
}

impl KeyLedger {
    pub fn new() -> Self {
        Self { clients: Mutex::default(), deliveries: Semaphore::new(MAX_DELIVERIES) }
    }

    /// Stages the file, runs the hook, then renames. A failure at any step leaves the old key.
    async fn deliver(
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
        let (turn, _permit) = timeout(QUEUE_TIMEOUT, queue).await.map_err(busy)??;

        let mut staged = None;
        if let Some(root) = &to.folder {
            let (folder, files, key) =
                (root.join(client.as_str()), Arc::clone(&ledger.files), key.clone());
            staged = Some(blocking(move || folder::stage(&folder, files, &key)).await?);
        }
        if let Some(sink) = &to.sink {
            sink.take(client, key).await?;
        }
        // The turn goes along, so that it outlasts the rename even if this request is dropped.
        blocking(move || {
            staged.map(folder::StagedKey::commit).transpose()?;
            turn.into_iter().for_each(order::Turn::stored);
            Ok(())
        })
        .await
    }
}

impl KeySink {
    async fn take(&self, client: &Name, key: &Key) -> Result<(), Undelivered> {
        let (public, private) = match self {
            Self::Hook(hook) => match hook.run(key, client.as_str()).await {
                Ok(()) => return Ok(()),
                Err(ref error @ HookError::Failed(status, _)) => {
                    (format!("failed ({status})"), error.to_string())
                }
                Err(error) => (error.to_string(), error.to_string()),
            },
            Self::Callback(callback) => {
                match timeout(hook::TIMEOUT, callback(client.clone(), key.clone())).await {
                    Ok(Ok(())) => return Ok(()),
                    Ok(Err(error)) => {
                        ("failed".into(), format!("failed: {}", Escaped(&error.to_string())))
                    }
                    Err(_) => (HookError::Timeout.to_string(), HookError::Timeout.to_string()),
                }
            }
        };
        Err(Undelivered {
            status: Status::new(Code::Failed, format_args!("the daemon's key hook {public}")),
            private_cause: Some(format!("the key hook {private}")),
        })
    }
}

impl From<Status> for Undelivered {
    fn from(status: Status) -> Self {
        Self { status, private_cause: None }
    }
}

impl From<io::Error> for Undelivered {
    fn from(error: io::Error) -> Self {
        Status::new(
            Code::Failed,
            format_args!("the daemon cannot write to its key folder: {error}"),
        )
        .into()
    }
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Undelivered> + Send + 'static,
) -> Result<T, Undelivered> {
    spawn_blocking(work).await.map_err(io::Error::from)?
}
