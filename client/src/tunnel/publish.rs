//! `tercet publish`: channels parked at the daemon, each waiting for one visitor.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, Once};
use std::{future::poll_fn, io, pin::pin};

use tercet_proto::internal::net::{self, Endpoint, Stream, proxy_header};
use tercet_proto::internal::relay::Event;
use tercet_proto::internal::timers::{ANSWER, PARKED_DEAD_PEER, PARKED_SILENCE};
use tercet_proto::internal::wire::{ControlBody, Publish, Visitor};
use tercet_proto::internal::{link::Link, name::Escaped, record::ChannelError};
use tokio::{io::AsyncWriteExt, time::timeout};
use tracing::{debug, warn};

use super::context::Tunnels;
use super::pool::{self, Health};
use crate::error::{Asked, Error, ErrorKind};

pub struct Target {
    pub endpoint: Endpoint,
    pub proxy_protocol: bool,
}

pub async fn run(tunnels: Arc<Tunnels>, target: Target, parked: usize) {
    let target = Arc::new(target);
    pool::keep_full(&tunnels, parked, move |tunnels, health| {
        park(tunnels, Arc::clone(&target), health)
    });
    std::future::pending().await
}

/// Parks one channel, and returns as soon as it needs replacing.
pub(super) async fn park(
    tunnels: Arc<Tunnels>,
    target: Arc<Target>,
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

async fn receive(tunnels: Arc<Tunnels>, channel: Link, target: Arc<Target>, visitor: Visitor) {
    debug!(visitor = %Escaped(&visitor.address), "visitor");
    let report = |event: Event<'_>| match event {
        Event::Unreachable(error) => {
            let target = &target.endpoint;
            let cause =
                format!("cannot reach the target {target}: {error}; check that it is running");
            tunnels.warn(&Error::new(ErrorKind::Unreachable, cause));
        }
        Event::Closed(outcome) => tunnels.log_end(outcome, Asked::Publish(&tunnels.service)),
        Event::Interrupted(_) | Event::Answered => {}
    };
    tunnels
        .relay
        .answer(channel, Box::pin(target.dial(&visitor)), tunnels.interruption(), report)
        .await;
}

impl Target {
    async fn dial(&self, visitor: &Visitor) -> io::Result<Stream> {
        let mut stream = net::dial(&self.endpoint).await?;
        if self.proxy_protocol {
            let addresses = visitor.address.parse().ok().map(|remote: SocketAddr| {
                let unknown: SocketAddr = match remote {
                    SocketAddr::V4(_) => (Ipv4Addr::UNSPECIFIED, 0).into(),
                    SocketAddr::V6(_) => (Ipv6Addr::UNSPECIFIED, 0).into(),
                };
                let local = visitor.destination.parse().unwrap_or_else(|_| {
                    static WARNING: Once = Once::new();
                    WARNING.call_once(|| warn!("the daemon is too old to say which address a visitor called, so PROXY headers give {unknown} for that"));
                    unknown
                });
                (remote, local)
            });
            stream.write_all(&proxy_header::encode(addresses)).await?;
        }
        Ok(stream)
    }
}
