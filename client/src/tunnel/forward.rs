//! `tercet forward`: each local connection gets a channel to the daemon's service.

use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::{convert::Infallible, future::pending, io, pin::Pin, pin::pin};

use tercet_proto::internal::io::net::{Listener, POLL_INTERVAL, Socket};
use tercet_proto::internal::io::{drain::Phase, link::Link, relay::Relay};
use tercet_proto::internal::os::lock::lock;
use tercet_proto::internal::protocol::timers::{ANSWER, LINGER};
use tercet_proto::internal::protocol::wire::{ControlBody, DESCRIBE, Describe};
use tokio::io::{AsyncRead, AsyncWriteExt, ReadBuf};
use tokio::{sync::SemaphorePermit, time::sleep};
use tracing::warn;

use super::pool::{Confirmation, Pool};
use super::{advice, context::Tunnels, pool_size::Counted, resume};
use crate::connect::{Connected, Refused, Use};
use crate::daemon::{Daemon, FOR_TUNNELS};
use crate::error::{Asked, Error, ErrorKind};
use crate::{client::Client, datagrams, idle::IdleOutcome};

/// Keeps channels warm for the forwards that share this pool.
pub fn keep_warm(pool: &Arc<Pool>) {
    let own = Arc::clone(pool);
    pool.keep_full(move |daemon, confirmation, mut counted| {
        let pool = Arc::clone(&own);
        async move { (warm_up(&pool, &daemon, &confirmation, &mut counted).await, counted) }
    });
}

/// Takes connections or datagrams for as long as it is polled.
pub async fn run(tunnels: Arc<Tunnels>, listener: Listener) -> Infallible {
    let (mut rights, is_udp) = (tunnels.pool.rights.subscribe(), listener.udp_port().is_some());
    let check_service = async {
        loop {
            let advice = rights
                .borrow_and_update()
                .as_ref()
                .and_then(|it| advice::for_forward(it, &tunnels.service, is_udp));
            if let Some(advice) = advice {
                warn!(service = %tunnels.service, "{advice}");
            }
            let _ = rights.changed().await;
        }
    };
    tokio::select! {
        never = check_service => never,
        never = accept(Arc::clone(&tunnels), listener) => never,
    }
}

async fn accept(tunnels: Arc<Tunnels>, mut listener: Listener) -> Infallible {
    if let Some(port) = listener.udp_port() {
        let judge = |outcome: Result<(), Error>| {
            outcome.map_or_else(|error| tunnels.warn(&error), |()| tunnels.note_served());
            Ok::<_, Infallible>(())
        };
        let (client, mux_owner) = (|| tunnels.pool.client(), tunnels.mux_owner(None));
        let (Ok(never) | Err(never)) =
            Box::pin(datagrams::forward(client, &tunnels.service, port, mux_owner, judge)).await;
        return never;
    }
    listener.reset_on_drop(true);
    loop {
        let application = listener.accept(|| {}).await;
        // Until there is room, later connections wait in the kernel's backlog and hold no descriptor.
        let room = tunnels.room().await;
        tunnels.drain.open.spawn(serve(Arc::clone(&tunnels), application.into(), room));
    }
}

/// Connects without waiting for the application, since the server may be the first to speak.
async fn serve(
    tunnels: Arc<Tunnels>,
    mut application: Box<Socket>,
    _room: Option<SemaphorePermit<'static>>,
) {
    let Tunnels { pool, service, resume, drain, relay, tally, .. } = &*tunnels;
    application.reset_on_drop(true);
    application.expect_data();
    let (daemon, mut channel);
    match Box::pin(connect(&tunnels, &pool.client(), &mut application)).await {
        Some(Ok(connected)) => {
            (daemon, channel) = (connected.daemon, connected.channel);
            tunnels.note_served();
            tally.count(0, connected.early_len as u64);
            let granted = channel.resume_wait();
            resume::allow(&daemon, &mut channel, *resume, granted);
            let meter = |direction, len| tally.count(direction, len);
            let relay = Relay { meter: Some(&meter), ..*relay };
            let report =
                |end: Result<(), &_>| tunnels.on_end(&daemon, end, Asked::Connect(service));
            let interruption = pin!(tunnels.interruption());
            relay.tunnel(&mut channel, application, interruption, drain, report).await;
        }
        Some(Err(Refused { error, spare })) => {
            tunnels.warn(&error);
            drop(application);
            let Some(spare) = spare else { return };
            (daemon, channel) = spare;
            Box::pin(channel.abandon_stream(None)).await;
        }
        None => return,
    }
    if channel.is_idle() {
        let own = Arc::clone(pool);
        pool.put_back(daemon, channel, |daemon, channel, mut counted| async move {
            keep_idle(&own, &daemon, channel, &mut counted, None).await
        });
    }
}

/// `None` if the application leaves first, or the drain ends.
async fn connect(
    tunnels: &Tunnels,
    client: &Client,
    application: &mut Socket,
) -> Option<Result<Connected, Refused>> {
    let application = Mutex::new(application);
    let mut reader = Reader(&application);
    let request = client.request(&tunnels.service, Use::Tunnel(&mut reader, tunnels.resume));
    let abandoned = async {
        sleep(POLL_INTERVAL).await;
        while lock(&application).examine().fault.is_none() {
            sleep(POLL_INTERVAL).await;
        }
    };
    tokio::select! {
        biased;
        connected = request => Some(connected),
        () = tunnels.drain.reached(Phase::Stopped) => None,
        () = abandoned => None,
    }
}

/// Lets an application be read and watched at once.
struct Reader<'a, 'b>(&'a Mutex<&'b mut Socket>);

impl AsyncRead for Reader<'_, '_> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut **lock(self.0)).poll_read(cx, buf)
    }
}

/// Opens one channel ahead of need, and watches it until it is taken, retired or lost.
pub(super) async fn warm_up(
    pool: &Pool,
    daemon: &Daemon,
    confirmation: &Confirmation,
    counted: &mut Counted,
) -> Result<(), Error> {
    let warm = async {
        let channel = tokio::select! {
            opened = open_asking_rights(pool, daemon) => opened?,
            () = pool.outdated(daemon) => None,
        };
        let Some(channel) = channel else { return Ok(()) };
        keep_idle(pool, daemon, channel, counted, Some(confirmation)).await
    };
    // Its handshake succeeds, but it should not be preferred to a daemon that does list this client.
    warm.await.inspect_err(|error| {
        if error.kind() == ErrorKind::Unauthorized {
            daemon.mark_away()
        }
    })
}

/// The pool's first channel also asks what this client may use. A daemon of release 2 then closes it.
async fn open_asking_rights(pool: &Pool, daemon: &Daemon) -> Result<Option<Link>, Error> {
    let channel = daemon.open(FOR_TUNNELS | DESCRIBE).await?.channel;
    let turn = pool.asking_rights.try_lock().ok().filter(|_| pool.rights.borrow().is_none());
    if turn.is_none() || !channel.has_feature(DESCRIBE) {
        return Ok(Some(channel));
    }
    let request = ControlBody::Describe(Describe {});
    let (mut channel, _) = daemon.ask(channel, Asked::Nothing, request, ANSWER).await?;
    pool.rights.send_replace(Some(daemon.rights(&mut channel).await?));
    let is_idle = channel.shutdown().await.is_ok() && channel.recycle(LINGER, pending()).await;
    Ok(is_idle.then_some(channel))
}

async fn keep_idle(
    pool: &Pool,
    daemon: &Daemon,
    channel: Link,
    counted: &mut Counted,
    confirmation: Option<&Confirmation>,
) -> Result<(), Error> {
    let probation = async {
        if let Some(confirmation) = confirmation {
            let probation = daemon.health().probation();
            sleep(probation).await;
            confirmation.confirm();
        }
        counted.surplus().await;
    };
    let lifetime = async {
        tokio::select! {
            () = probation => {}
            () = pool.outdated(daemon) => {}
        }
    };
    match daemon.idle.hold(channel, lifetime).await {
        IdleOutcome::Failed(error) => return Err(daemon.explain().channel(&error, Asked::Nothing)),
        IdleOutcome::Unused(channel) => pool.retire(channel),
        IdleOutcome::Taken { was_answered } => {
            confirmation.filter(|_| was_answered).map_or((), Confirmation::confirm)
        }
    }
    Ok(())
}
