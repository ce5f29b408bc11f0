//! `tercet publish`: channels parked at the daemon, each waiting for one visitor.

use std::{future::poll_fn, sync::Arc};

use tercet_proto::{
    Channel,
    name::Escaped,
    net::{self, Endpoint},
    record::ChannelError,
    wire::{Code, ControlBody, DIAL_TIMEOUT, PARKED_SILENCE, Publish, Status, Visitor},
};
use tokio::time::timeout;
use tracing::debug;

use super::{
    Tunnels,
    pool::{self, Health},
};
use crate::{Error, ErrorKind, client::ANSWER_TIMEOUT, error::Asked};

pub async fn run(tunnels: Arc<Tunnels>, target: Endpoint, parked: usize) {
    let target = Arc::new(target);
    pool::keep_full(&tunnels, parked, move |tunnels, health| {
        park(tunnels, Arc::clone(&target), health)
    });
    std::future::pending().await
}

/// Parks one channel, and returns as soon as it needs replacing.
pub(super) async fn park(
    tunnels: Arc<Tunnels>,
    target: Arc<Endpoint>,
    health: Health,
) -> Result<(), Error> {
    let Tunnels { client, service, draining, .. } = &*tunnels;
    let asked = Asked::Publish(service);
    let request = ControlBody::Publish(Publish { service: service.to_string() });
    let open =
        async { client.ask(client.open().await?.channel, asked, request, ANSWER_TIMEOUT).await };
    let Some(mut channel) = draining.run_until_cancelled(open).await.transpose()? else {
        return Ok(());
    };
    health.confirm();

    loop {
        let next = timeout(PARKED_SILENCE, poll_fn(|cx| channel.poll_control(cx)));
        let error = match draining.run_until_cancelled(next).await {
            Some(Ok(Ok(None))) => continue,
            Some(Ok(Ok(Some(ControlBody::Visitor(visitor))))) => {
                tunnels.open.spawn(receive(Arc::clone(&tunnels), channel, target, visitor));
                return Ok(());
            }
            Some(Ok(Ok(Some(_)))) => ChannelError::OUT_OF_PLACE,
            Some(Ok(Err(error))) => error,
            Some(Err(_)) => {
                tunnels.retire(channel);
                return Err(Error::new(
                    ErrorKind::Connection,
                    "the daemon has been silent for 45 s",
                ));
            }
            None => {
                tunnels.retire(channel);
                return Ok(());
            }
        };
        tunnels.waiting.spawn(channel.fail(error.status()));
        return Err(client.explain().channel(&error, asked));
    }
}

async fn receive(
    tunnels: Arc<Tunnels>,
    mut channel: Channel,
    target: Arc<Endpoint>,
    visitor: Visitor,
) {
    debug!(visitor = %Escaped(&visitor.address), "visitor");
    match net::dial(&target, DIAL_TIMEOUT).await {
        Ok(application) => {
            // If the daemon has gone, the relay finds out and resets the target.
            let _ = channel.send_ok().await;
            tunnels.relay(channel, application, Asked::Publish(&tunnels.service)).await;
        }
        Err(error) => {
            let cause =
                format!("cannot reach the target {target}: {error}; check that it is running");
            tunnels.warn(&Error::new(ErrorKind::Unreachable, cause));
            channel.fail(Some(Status::new(Code::Unreachable, error))).await;
        }
    }
}
