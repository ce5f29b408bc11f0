//! One connection, from its handshake to the end of its request.

mod admit;
mod caller;
mod connect;
mod export;
mod proxy_header;
mod publish;
pub mod visit;

use std::sync::Arc;

use tercet_proto::internal::wire::{Code, Connect, ControlBody, Publish, Status};
use tercet_proto::internal::{drain::Phase, link::Link, opening::Opening, timers::IDLE_EXPIRY};
use tokio::time::timeout;
use tracing::debug;

use self::admit::{Admitted, admit};
use self::caller::Caller;
use crate::{journal::Request, origin::Origin, policy::Purpose, shared::Shared};

/// The stages that a tunnel has left behind are boxed, so that it does not keep their memory.
pub async fn serve(shared: Arc<Shared>, opening: Opening, from: Origin) {
    let Some(admitted) = Box::pin(admit(shared, opening, from)).await else { return };
    let Admitted { caller, mut channel, exporter, handshake_number } = admitted;
    let (kind, service) = match Box::pin(receive_request(&caller, &mut channel)).await {
        Ok(ControlBody::ExportKey(request)) => {
            let export = export::serve(caller, channel, exporter, handshake_number, request);
            return Box::pin(export).await;
        }
        Ok(ControlBody::Connect(Connect { service })) => ("connect", service),
        Ok(ControlBody::Publish(Publish { service })) => ("publish", service),
        Ok(_) => {
            let status = Status::new(Code::Invalid, "that is not a request");
            return caller.refuse(channel, Request::of("request"), status).await;
        }
        Err(status) => return Box::pin(channel.fail(status)).await,
    };
    drop(exporter);
    match service.parse() {
        Ok(name) if kind == "connect" => Box::pin(connect::serve(caller, channel, name)).await,
        Ok(name) => Box::pin(publish::serve(caller, channel, name)).await,
        Err(rule) => {
            caller.refuse(channel, Request::of(kind), Status::new(Code::Invalid, rule)).await
        }
    }
}

/// The request, or the status with which to fail the channel.
async fn receive_request(
    caller: &Caller,
    channel: &mut Link,
) -> Result<ControlBody, Option<Status>> {
    let wait = timeout(IDLE_EXPIRY, channel.receive());
    let received = caller.unless_interrupted(&Purpose::Idle, Phase::Draining, wait).await?;
    received.or(Err(Status::new(Code::Expired, "no request came in time")))?.map_err(|error| {
        match error.status() {
            Some(status) if status.code() == Code::Invalid => {
                caller.log(Request::of("request"), Code::Invalid, Some(&error))
            }
            _ => debug!(client = %caller.name, cause = %error, "idle channel closed"),
        }
        error.status()
    })
}
