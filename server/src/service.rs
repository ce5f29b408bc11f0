//! `Connect`: a channel to a service that the operator named.

use std::{io, pin::Pin, sync::Arc};

use tercet_proto::{
    Channel, Name,
    net::{self, Endpoint, Stream},
    wire::{Code, Connect, DIAL_TIMEOUT, Status},
};
use tokio::io::AsyncWriteExt;
use tracing::info;

use crate::{
    caller::{Caller, Request},
    policy::Purpose,
    proxy_header,
    server::Phase,
};

pub(crate) type BoxFuture<T> = Pin<Box<dyn Future<Output = T> + Send>>;

#[derive(Clone)]
pub(crate) enum Service {
    Target { endpoint: Endpoint, proxy_header: bool },
    Handler(Arc<dyn Fn(Name, Channel) -> BoxFuture<io::Result<()>> + Send + Sync>),
}

pub(crate) async fn serve(mut caller: Caller, mut channel: Channel, connect: Connect) {
    let mut request = Request { kind: "connect", ..Request::default() };
    let name = match connect.service.parse::<Name>() {
        Ok(name) => name,
        Err(rule) => {
            return caller.refuse(channel, request, Status::new(Code::Invalid, rule)).await;
        }
    };
    request.service = Some(&name);
    let purpose = Purpose::Connect(name.clone());
    let service = caller.authorize(&purpose).and_then(|policy| {
        policy
            .services
            .get(&name)
            .cloned()
            .ok_or_else(|| Status::new(Code::Forbidden, "no such service"))
    });
    match service {
        Err(status) => caller.refuse(channel, request, status).await,
        Ok(Service::Target { endpoint, proxy_header }) => {
            let dial = async { Ok(dial(&caller, &endpoint, proxy_header).await) };
            match caller.unless_interrupted(&purpose, Phase::Stopped, dial).await {
                Ok(Ok(target)) => {
                    // If the client has gone, the relay finds out and resets the target.
                    let _ = channel.send_ok().await;
                    caller.log(request, Code::Ok, None);
                    caller.relay(channel, target, &purpose, &name).await;
                }
                Ok(Err(error)) => {
                    // The address is the operator's business, and stays out of the answer.
                    caller.log(
                        request,
                        Code::Unreachable,
                        Some(&format_args!("{endpoint}: {error}")),
                    );
                    channel.fail(Some(Status::new(Code::Unreachable, error))).await;
                }
                Err(status) => caller.refuse(channel, request, status).await,
            }
        }
        Ok(Service::Handler(handler)) => {
            let _ = channel.send_ok().await;
            caller.log(request, Code::Ok, None);
            let closed = channel.closed();
            let handle = async {
                let handled = handler(caller.name.clone(), channel).await;
                handled.map_err(|error| Status::new(Code::Failed, error))
            };
            if let Err(status) = caller.unless_interrupted(&purpose, Phase::Stopped, handle).await {
                info!(client = %caller.name, service = %name, cause = status.detail, "handler aborted");
            }
            // The channel counts, and a shutdown waits for it, until its last bytes have gone.
            closed.await;
        }
    }
}

async fn dial(caller: &Caller, endpoint: &Endpoint, with_proxy_header: bool) -> io::Result<Stream> {
    let mut target = net::dial(endpoint, DIAL_TIMEOUT).await?;
    target.reset_on_drop(true);
    if with_proxy_header {
        target.write_all(&proxy_header::encode(caller.addresses)).await?;
    }
    Ok(target)
}
