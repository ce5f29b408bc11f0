//! `tercet publish`: channels parked at the daemon, each waiting for one visitor.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, Once};
use std::{future::poll_fn, io, pin::pin, time::Duration};

use tercet_proto::internal::net::{self, Endpoint, Socket, proxy_header, udp};
use tercet_proto::internal::relay::{Event, Relay};
use tercet_proto::internal::timers::{ANSWER, PARKED_DEAD_PEER, PARKED_SILENCE};
use tercet_proto::internal::wire::{ControlBody, DATAGRAMS, Publish, Visitor};
use tercet_proto::internal::{datagrams, datagrams::UdpMux, drain::Phase};
use tercet_proto::internal::{link::Link, name::Escaped, record::ChannelError};
use tokio::{io::AsyncWriteExt, time::timeout};
use tracing::{debug, warn};

use super::context::{Tunnels, unreachable};
use super::{pool::Health, resume, stock::Counted};
use crate::daemon::Daemon;
use crate::error::{Asked, Error, ErrorKind};

pub struct Target {
    pub endpoint: Endpoint,
    pub proxy_protocol: bool,
}

/// Publishes at each daemon, until the pool drains.
pub fn start(tunnels: &Arc<Tunnels>, target: Target) {
    let (own, target) = (Arc::clone(tunnels), Arc::new(target));
    tunnels.pool.keep_full(move |daemon, health, mut counted| {
        let (tunnels, target) = (Arc::clone(&own), Arc::clone(&target));
        async move {
            let outcome = match target.endpoint.is_udp() {
                true => {
                    Box::pin(carry_datagrams(&tunnels, &daemon, &target.endpoint, &health)).await
                }
                false => park(&tunnels, daemon, target, None, &health, &mut counted).await,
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
    health: &Health,
) -> Result<(), Error> {
    let (asked, drain) = (Asked::Publish(&tunnels.service), &tunnels.pool.drain);
    let open = async {
        let addresses = udp::find(target).await.map_err(|error| unreachable(target, &error))?;
        let channel =
            daemon.require(daemon.open_for_streams().await?, DATAGRAMS, "carry UDP").await?;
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
    health.confirm();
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
    health: &Health,
    counted: &mut Counted,
) -> Result<(), Error> {
    let Tunnels { service, pool, relay, resume, .. } = &**tunnels;
    let (mut outdated, asked) = (pin!(pool.outdated(&daemon)), Asked::Publish(service));
    let open = async {
        let channel = match used {
            Some(channel) => channel,
            None => Box::pin(daemon.open_for_streams()).await?,
        };
        let resume_ms = channel.resumable_for(*resume).as_millis() as u64;
        let request =
            ControlBody::Publish(Publish { service: service.to_string(), resume_ms, udp: false });
        daemon.ask(channel, asked, request, ANSWER).await
    };
    let (mut channel, ok) = tokio::select! {
        biased;
        () = &mut outdated => return Ok(()),
        parked = open => parked?,
    };
    health.confirm();
    resume::warn_if_less(&channel, *resume, Duration::from_millis(ok.resume_ms));
    let mut surplus = pin!(counted.surplus());
    channel.set_dead_peer_timeout(PARKED_DEAD_PEER.min(relay.dead_peer_timeout));

    loop {
        let heard = tokio::select! {
            biased;
            () = &mut outdated => break,
            heard = timeout(PARKED_SILENCE, poll_fn(|cx| channel.poll_control(cx))) => heard,
            () = &mut surplus => break,
        };
        let error = match heard {
            Ok(Ok(None)) => continue,
            Ok(Ok(Some(ControlBody::Visitor(visitor)))) => {
                spawn_tunnel(tunnels, Arc::clone(&daemon), channel, target, visitor);
                return Ok(());
            }
            Ok(Ok(Some(_))) => ChannelError::OUT_OF_PLACE,
            Ok(Err(error)) => error,
            Err(_) => {
                pool.retire(channel);
                let cause =
                    format!("the daemon has been silent for {} s", PARKED_SILENCE.as_secs());
                return Err(Error::new(ErrorKind::Connection, cause));
            }
        };
        pool.drain.waiting.spawn(channel.fail(error.status()));
        return Err(daemon.explain().channel(&error, asked));
    }
    pool.retire(channel);
    Ok(())
}

/// A plain function, since it and `park` start each other.
fn spawn_tunnel(
    tunnels: &Arc<Tunnels>,
    daemon: Arc<Daemon>,
    channel: Link,
    target: Arc<Target>,
    visitor: Visitor,
) {
    let tunnels = Arc::clone(tunnels);
    tunnels.drain.open.clone().spawn(async move {
        let Some(channel) = receive(&tunnels, &daemon, channel, &target, visitor).await else {
            return;
        };
        Arc::clone(&tunnels.pool).restock(
            daemon,
            channel,
            |daemon, channel, mut counted| async move {
                park(&tunnels, daemon, target, Some(channel), &Health::default(), &mut counted)
                    .await
            },
        );
    });
}

async fn receive(
    tunnels: &Tunnels,
    daemon: &Arc<Daemon>,
    channel: Link,
    target: &Target,
    visitor: Visitor,
) -> Option<Link> {
    debug!(visitor = %Escaped(&visitor.address), "visitor");
    let resumption =
        resume::allow(daemon, &channel, tunnels.resume, Duration::from_millis(visitor.resume_ms));
    let report = |event: Event<'_>| match event {
        Event::Unreachable(error) => tunnels.warn(&unreachable(&target.endpoint, error)),
        Event::Closed(outcome) => {
            tunnels.log_end(daemon, outcome, Asked::Publish(&tunnels.service))
        }
        Event::Answered => tunnels.note_served(),
        Event::Interrupted(_) => {}
    };
    let meter = |direction, len| tunnels.tally.count(direction, len);
    Relay { meter: Some(&meter), ..tunnels.relay }
        .answer(
            channel,
            resumption,
            Box::pin(target.dial(&visitor)),
            pin!(tunnels.interruption()),
            &tunnels.drain,
            report,
        )
        .await
}

impl Target {
    async fn dial(&self, visitor: &Visitor) -> io::Result<Socket> {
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
            // The target was reached, so a failure here is left for the relay to meet.
            let _ = stream.write_all(&proxy_header::encode(addresses)).await;
        }
        Ok(stream)
    }
}
