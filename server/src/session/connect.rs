//! `Connect`: a channel to a service that the operator named.

use std::io;

use tercet_proto::internal::net::{self, Endpoint, Stream};
use tercet_proto::internal::wire::{Code, Status};
use tercet_proto::internal::{drain::Phase, link::Link, relay::Event, timers::DIAL};
use tercet_proto::{Name, internal::channel};
use tokio::io::AsyncWriteExt;
use tracing::info;

use super::{caller::Caller, proxy_header};
use crate::policy::destinations::Service;
use crate::{journal::Request, policy::Purpose};

pub async fn serve(mut caller: Caller, mut channel: Link, name: Name) {
    let request = Request { service: Some(&name), ..Request::of("connect") };
    let purpose = Purpose::Connect(name.clone());
    let service = caller.authorize(&purpose).and_then(|policy| {
        policy.services.get(&name).cloned().ok_or(Status::new(Code::Forbidden, "no such service"))
    });
    match service {
        Err(status) => caller.refuse(channel, request, status).await,
        Ok(Service::Target { endpoint, proxy_header }) => {
            let report = |event: Event<'_>| match event {
                Event::Interrupted(status) => caller.log_refusal(request, status),
                // The address is the operator's business, and stays out of the answer.
                Event::Unreachable(error) => {
                    caller.log(request, Code::Unreachable, Some(&format!("{endpoint}: {error}")))
                }
                Event::Answered => caller.log(request, Code::Ok, None),
                Event::Closed(outcome) => caller.log_end(&name, outcome, false),
            };
            let counters = caller.shared.metrics.bytes(&name);
            let dial = Box::pin(dial(&caller, &endpoint, proxy_header));
            let interruption = caller.interruption(&purpose, Phase::Stopped);
            caller.relay(&counters).answer(channel, dial, interruption, report).await;
        }
        Ok(Service::Handler(handler)) => {
            let _ = channel.send_ok().await;
            caller.log(request, Code::Ok, None);
            let closed = channel.closed();
            let handle = handler(caller.name.clone(), channel::wrap(channel));
            let handled = caller.unless_interrupted(&purpose, Phase::Stopped, handle).await;
            if let Err(status) =
                handled.and_then(|done| done.map_err(|error| Status::new(Code::Failed, error)))
            {
                info!(client = %caller.name, service = %name, cause = status.detail, "handler aborted");
            }
            // The channel counts, and a shutdown waits for it, until its last bytes have gone.
            closed.await;
        }
    }
}

async fn dial(caller: &Caller, endpoint: &Endpoint, with_proxy_header: bool) -> io::Result<Stream> {
    let mut target = net::dial(endpoint, DIAL).await?;
    target.reset_on_drop(true);
    if with_proxy_header {
        target.write_all(&proxy_header::encode(caller.from.0)).await?;
    }
    Ok(target)
}
