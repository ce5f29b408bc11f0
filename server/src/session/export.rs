//! `ExportKey`: the daemon stores its copy of a key, and only then lets the client have his.

use tercet_proto::Key;
use tercet_proto::internal::wire::{Code, Status};
use tercet_proto::internal::{drain::Phase, link::Link};

use super::caller::Caller;
use crate::{journal::Request, keystore::Undelivered, policy::Purpose};

pub async fn serve(caller: Caller, mut channel: Link, key: Key) {
    let request = Request { label: key.label(), key_id: Some(key.id()), ..Request::of("key") };
    let store = store(&caller, &mut channel, &key);
    let stored = caller.unless_interrupted(&Purpose::ExportKey, Phase::Stopped, store).await;
    if let Err(Undelivered { status, private_cause }) =
        stored.unwrap_or_else(|status| Err(status.into()))
    {
        caller.log(request, status.code(), Some(private_cause.as_ref().unwrap_or(&status.detail)));
        drop(key);
        return channel.fail(Some(status)).await;
    }
    caller.shared.metrics.keys_exported.inc();
    caller.log(request, Code::Ok, None);
    drop(key);
    if channel.send_ok().await.is_ok() {
        channel.finish().await;
    }
}

async fn store(caller: &Caller, channel: &mut Link, key: &Key) -> Result<(), Undelivered> {
    let prepare = async {
        loop {
            let name = caller.name();
            let mut permit = caller.shared.keystore.queue(&name, key, caller.proof.number).await?;
            let policy = caller.authorize(&Purpose::ExportKey)?;
            let delivery = permit.stage(&policy.keys, key).await?;
            // A reload meanwhile may have changed whose key it is, or where it goes.
            let now = caller.authorize(&Purpose::ExportKey)?;
            if caller.name() == name && now.keys.folder == policy.keys.folder {
                return Ok::<_, Status>((permit, delivery, now.keys.clone()));
            }
        }
    };
    // Once the hook has begun it may have installed the key, so only until then can he withdraw.
    let (permit, delivery, to) = tokio::select! {
        biased;
        error = channel.departure() => {
            let status = error.status().filter(|status| status.code() == Code::Invalid);
            let gone = || Status::new(Code::Expired, format_args!("the client has gone: {error}"));
            return Err(status.unwrap_or_else(gone).into());
        }
        prepared = prepare => prepared?,
    };
    caller.mark_under_way();
    permit.store(delivery, &to, key).await
}
