//! `tercet publish`: channels parked at the daemon, each waiting for one visitor.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, Once};
use std::{io, pin::pin, time::Duration};

use tercet_proto::internal::io::net::{self, Endpoint, Socket, proxy_header, udp};
use tercet_proto::internal::io::relay::{Event, Relay};
use tercet_proto::internal::io::{datagrams, datagrams::UdpMux, drain::Phase, link::Link};
use tercet_proto::internal::protocol::wire::{ControlBody, DATAGRAMS, Publish, Status, Visitor};
use tercet_proto::internal::protocol::{
    name::Escaped, timers::ANSWER, timers::PARKED_DEAD_PEER, timers::VISITOR_PATIENCE,
};
use tokio::io::AsyncWriteExt;
use tracing::{debug, warn};

use super::context::{Tunnels, unreachable};
use super::{pool::Confirmation, pool_size::Counted, resume};
use crate::daemon::{Daemon, with_descriptor};
use crate::error::{Asked, Error};

pub struct Target {
    pub endpoint: Endpoint,
    pub proxy_protocol: bool,
}

/// Publishes at each daemon, until the pool drains.
pub fn start(tunnels: &Arc<Tunnels>, target: Target) {
    let (own, target) = (Arc::clone(tunnels), Arc::new(target));
    tunnels.pool.keep_full(move |daemon, confirmation, mut counted| {
        let (tunnels, target) = (Arc::clone(&own), Arc::clone(&target));
        async move {
            let outcome = match target.endpoint.is_udp() {
                true => {
                    Box::pin(carry_datagrams(&tunnels, &daemon, &target.endpoint, &confirmation))
                        .await
                }
                false => park(&tunnels, daemon, target, None, &confirmation, &mut counted).await,
            };
            (outcome, counted)
        }
    });
}

/// One channel carries all of a daemon's visitors, and outlives a reload, as a tunnel does.
async fn carry_datagrams(
    tunnels: &Arc<Tunnels>,
    daemon: &Daemon,
    target: &Endpoint,
    confirmation: &Confirmation,
) -> Result<(), Error> {
    let (asked, drain) = (Asked::Publish(&tunnels.service), &tunnels.pool.drain);
    let open = async {
        let addresses = udp::find(target).await.map_err(|error| unreachable(target, &error))?;
        let channel = daemon.require(daemon.open_for_streams().await?, DATAGRAMS, "carry UDP")?;
        let request = ControlBody::Publish(Publish {
            service: tunnels.service.to_string(),
            resume_ms: 0,
            udp: true,
        });
        Ok((daemon.ask(channel, asked, request, ANSWER).await?.0, addresses))
    };
    let Some((mut channel, addresses)) = drain.until(Phase::Draining, open).await.transpose()?
    else {
        return Ok(());
    };
    confirmation.confirm();
    tunnels.note_served();
    let mux = UdpMux::new(tunnels.mux_owner(Some(target.clone())), addresses);
    let carry = async {
        tokio::select! {
            outcome = datagrams::carry(&mut channel, &mux, false) => outcome,
            never = datagrams::follow(&mux, || udp::find(target)) => match never {},
        }
    };
    let Some(Err(error)) = drain.until(Phase::Draining, carry).await else {
        tunnels.pool.retire(channel);
        return Ok(());
    };
    drain.waiting.spawn(channel.fail(error.status()));
    Err(daemon.explain().channel(&error, asked))
}

/// Parks a `used` channel or a new one, and returns as soon as it needs replacing.
pub(super) async fn park(
    tunnels: &Arc<Tunnels>,
    daemon: Arc<Daemon>,
    target: Arc<Target>,
    used: Option<Link>,
    confirmation: &Confirmation,
    counted: &mut Counted,
) -> Result<(), Error> {
    let Tunnels { service, pool, relay, resume, .. } = &**tunnels;
    let (mut outdated, asked) = (pin!(pool.outdated(&daemon)), Asked::Publish(service));
    let open = async {
        let channel = match used {
            Some(channel) => channel,
            None => {
                // While descriptors are short no channel is added, so further visitors wait at the daemon.
                tunnels.spare_room().await;
                Box::pin(daemon.open_for_streams()).await?
            }
        };
        let resume_ms = channel.resume_ms(*resume);
        let request =
            ControlBody::Publish(Publish { service: service.to_string(), resume_ms, udp: false });
        daemon.ask(channel, asked, request, ANSWER).await
    };
    let (mut channel, ok) = tokio::select! {
        biased;
        () = &mut outdated => return Ok(()),
        parked = open => parked?,
    };
    confirmation.confirm();
    resume::warn_if_less(&channel, *resume, Duration::from_millis(ok.resume_ms));
    channel.set_dead_peer_timeout(PARKED_DEAD_PEER.min(relay.dead_peer_timeout));

    let heard = tokio::select! {
        biased;
        () = &mut outdated => None,
        heard = channel.receive() => Some(heard),
        () = counted.surplus() => None,
    };
    match heard {
        Some(Ok(ControlBody::Visitor(visitor))) => {
            spawn_tunnel(tunnels, Arc::clone(&daemon), channel, target, visitor)
        }
        Some(Err(error)) => {
            pool.retire(channel);
            return Err(daemon.explain().channel(&error, asked));
        }
        _ => pool.retire(channel),
    }
    Ok(())
}

/// A plain function, since it and `park` start each other.
fn spawn_tunnel(
    tunnels: &Arc<Tunnels>,
    daemon: Arc<Daemon>,
    mut channel: Link,
    target: Arc<Target>,
    visitor: Visitor,
) {
    let tunnels = Arc::clone(tunnels);
    tunnels.drain.open.clone().spawn(async move {
        receive(&tunnels, &daemon, &mut channel, &target, visitor).await;
        if !channel.is_idle() {
            return;
        }
        Arc::clone(&tunnels.pool).put_back(
            daemon,
            channel,
            |daemon, channel, mut counted| async move {
                park(
                    &tunnels,
                    daemon,
                    target,
                    Some(channel),
                    &Confirmation::default(),
                    &mut counted,
                )
                .await
            },
        );
    });
}

/// Carries a visitor to the target.
async fn receive(
    tunnels: &Tunnels,
    daemon: &Arc<Daemon>,
    channel: &mut Link,
    target: &Target,
    visitor: Visitor,
) {
    debug!(visitor = %Escaped(&visitor.address), "visitor");
    resume::allow(daemon, channel, tunnels.resume, Duration::from_millis(visitor.resume_ms));
    let report = |event: Event<'_>| match event {
        Event::Unreachable(error) => tunnels.warn(&unreachable(&target.endpoint, error)),
        Event::Closed(outcome) => tunnels.on_end(daemon, outcome, Asked::Publish(&tunnels.service)),
        Event::Answered => tunnels.note_served(),
        Event::Interrupted(_) => {}
    };
    let meter = |direction, len| tunnels.tally.count(direction, len);
    let (relay, mut room) = (Relay { meter: Some(&meter), ..tunnels.relay }, None);
    let dial = Box::pin(async {
        room = tunnels.room().await;
        target.dial(&visitor).await
    });
    let interruption = pin!(tunnels.interruption());
    relay.answer(channel, Status::ok(), dial, interruption, &tunnels.drain, report).await
}

impl Target {
    async fn dial(&self, visitor: &Visitor) -> io::Result<Socket> {
        let mut stream = with_descriptor(VISITOR_PATIENCE, || net::dial(&self.endpoint)).await?;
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
            // The target was reached, so a failure here is left for the relay to meet.
            let _ = stream.write_all(&proxy_header::encode(addresses)).await;
        }
        Ok(stream)
    }
}
