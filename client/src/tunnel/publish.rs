//! `tercet publish`: channels parked at the daemon, each waiting for one visitor.

use std::{future::poll_fn, pin::pin, sync::Arc};

use tercet_proto::internal::net::{self, Endpoint};
use tercet_proto::internal::relay::Event;
use tercet_proto::internal::timers::{ANSWER, PARKED_DEAD_PEER, PARKED_SILENCE};
use tercet_proto::internal::wire::{ControlBody, Publish, Visitor};
use tercet_proto::internal::{link::Link, name::Escaped, record::ChannelError};
use tokio::time::timeout;
use tracing::debug;

use super::context::Tunnels;
use super::pool::{self, Health};
use crate::error::{Asked, Error, ErrorKind};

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
    let Tunnels { service, drain, relay, .. } = &*tunnels;
    let (mut outdated, client) = (pin!(tunnels.outdated()), tunnels.client());
    let asked = Asked::Publish(service);
    let request = ControlBody::Publish(Publish { service: service.to_string() });
    let open = async { client.ask(client.open().await?.channel, asked, request, ANSWER).await };
    let mut channel = tokio::select! {
        channel = open => channel?,
        () = &mut outdated => return Ok(()),
    };
    health.confirm();
    channel.set_patience(PARKED_DEAD_PEER.min(relay.dead_peer_timeout));

    loop {
        let heard = tokio::select! {
            biased;
            () = &mut outdated => break,
            heard = timeout(PARKED_SILENCE, poll_fn(|cx| channel.poll_control(cx))) => heard,
        };
        let error = match heard {
            Ok(Ok(None)) => continue,
            Ok(Ok(Some(ControlBody::Visitor(visitor)))) => {
                drain.open.spawn(receive(Arc::clone(&tunnels), channel, target, visitor));
                return Ok(());
            }
            Ok(Ok(Some(_))) => ChannelError::OUT_OF_PLACE,
            Ok(Err(error)) => error,
            Err(_) => {
                tunnels.retire(channel);
                let cause =
                    format!("the daemon has been silent for {} s", PARKED_SILENCE.as_secs());
                return Err(Error::new(ErrorKind::Connection, cause));
            }
        };
        drain.waiting.spawn(channel.fail(error.status()));
        return Err(client.explain().channel(&error, asked));
    }
    tunnels.retire(channel);
    Ok(())
}

async fn receive(tunnels: Arc<Tunnels>, channel: Link, target: Arc<Endpoint>, visitor: Visitor) {
    debug!(visitor = %Escaped(&visitor.address), "visitor");
    let report = |event: Event<'_>| match event {
        Event::Unreachable(error) => {
            let cause =
                format!("cannot reach the target {target}: {error}; check that it is running");
            tunnels.warn(&Error::new(ErrorKind::Unreachable, cause));
        }
        Event::Closed(outcome) => tunnels.log_end(outcome, Asked::Publish(&tunnels.service)),
        Event::Interrupted(_) | Event::Answered => {}
    };
    tunnels
        .relay
        .answer(channel, Box::pin(net::dial(&target)), tunnels.interruption(), report)
        .await;
}
