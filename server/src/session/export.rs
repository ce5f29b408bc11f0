//! `ExportKey`: the daemon stores its copy of a key, and only then lets the client use its own.

use std::time::Duration;

use tercet_proto::Key;
use tercet_proto::internal::io::{drain::Phase, link::Link};
use tercet_proto::internal::protocol::wire::{Code, Status};

use super::caller::Caller;
use crate::privileged::KeyToStore;
use crate::{keystore::Undelivered, limits::slots::Use, logging::LogEntry, policy::Purpose};

pub async fn serve(caller: &Caller, mut channel: Link, key: Key, lifetime: Option<Duration>) {
    let request = LogEntry { label: key.label(), key_id: Some(key.id()), ..LogEntry::of("key") };
    let store = store(caller, &mut channel, &key, lifetime);
    let stored = caller.unless_interrupted(&Purpose::ExportKey, Phase::Stopped, store).await;
    let stored = stored.unwrap_or_else(|status| Err(status.into()));
    if let Err(Undelivered { status, private_cause }) = stored {
        caller.log(request, status.code(), Some(private_cause.as_ref().unwrap_or(&status.detail)));
        drop(key);
        return channel.fail(Some(status)).await;
    }
    caller.shared.metrics.keys_exported.inc();
    caller.log(request, Code::Ok, None);
    drop(key);
    if channel.grant(Status::ok()).await.is_ok() {
        channel.exchange_ends().await;
    }
}

async fn store(
    caller: &Caller,
    channel: &mut Link,
    key: &Key,
    lifetime: Option<Duration>,
) -> Result<(), Undelivered> {
    let (peer, handshake) = (caller.proof.peer, caller.proof.number);
    let to_store = KeyToStore { peer, key: key.clone(), lifetime, handshake };
    let storing = caller.shared.privileged.stage(to_store, Box::pin(gone(channel))).await?;
    // Once the hook has begun it may have installed the key, so the client can withdraw only until
    // now.
    tokio::select! {
        biased;
        status = gone(channel) => return Err(status.into()),
        () = async {} => {}
    }
    caller.authorize(&Purpose::ExportKey)?;
    caller.mark_under_way();
    caller.slot.set_use(Use::Storing);
    let stored = storing.await;
    caller.slot.set_use(Use::Working);
    stored
}

async fn gone(channel: &mut Link) -> Status {
    let error = channel.failure().await;
    let status = error.status().filter(|status| status.code() == Code::Invalid);
    status.unwrap_or_else(|| Status::new(Code::Expired, format!("the client has gone: {error}")))
}
