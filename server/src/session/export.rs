//! `ExportKey`: the daemon stores its copy of a key, and only then lets the client have his.

use tercet_proto::internal::wire::{Code, ExportKey, Status};
use tercet_proto::internal::{drain::Phase, key::KeyRequest, link::Link, schedule::Exporter};

use super::caller::Caller;
use crate::{journal::Request, keystore::Undelivered, policy::Purpose};

pub async fn serve(
    mut caller: Caller,
    mut channel: Link,
    exporter: Exporter,
    handshake_number: u64,
    export: ExportKey,
) {
    let mut request = Request::of("key");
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

    let deliver = caller.shared.keystore.store(&delivery, &caller.name, &key, handshake_number);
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
