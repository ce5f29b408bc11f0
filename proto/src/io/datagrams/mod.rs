//! UDP through a channel. The near end has a port that anyone may call, and the far end has a
//! socket for each caller. Neither ever waits to deliver: what cannot go on is dropped, and counted.

mod flows;
mod mux;
mod owner;
mod queue;

use std::task::{Context, Poll, ready};
use std::{convert::Infallible, future::poll_fn, io, net::SocketAddr};
use std::{pin::pin, sync::Arc, time::Duration};

use tokio::task::coop;
use tokio::time::{Instant, sleep};

pub use self::flows::{MAX_FLOWS, Permit};
pub use self::mux::UdpMux;
pub use self::owner::{Handoff, Loss, MuxOwner};
use super::link::Link;
use crate::protocol::timers::{HEARTBEAT, SILENCE};
use crate::protocol::{datagram::Decoder, record::ChannelError, stream::Message, wire::REFUSALS};

/// The most that is committed to the channel at a time, besides one large datagram.
const BATCH: usize = 32 << 10;
const TICK: Duration = Duration::from_millis(500);

const LOOKUPS_APART: Duration = Duration::from_secs(1);

/// Keeps the far end's addresses current, since its channel may outlive them. A failed lookup changes nothing.
pub async fn follow<F: Future<Output = io::Result<Vec<SocketAddr>>>>(
    mux: &UdpMux,
    find: impl Fn() -> F,
) -> Infallible {
    loop {
        sleep(LOOKUPS_APART).await;
        mux.wants_lookup.notified().await;
        mux.set_targets(find().await.unwrap_or_default());
    }
}

/// Carries a lane until the channel fails, or with `ends_when_idle`, until the lane has no flow.
pub async fn carry(
    channel: &mut Link,
    mux: &Arc<UdpMux>,
    ends_when_idle: bool,
) -> Result<(), ChannelError> {
    channel.socket().into_iter().for_each(|socket| socket.keep_short_queue(BATCH as u32));
    mux.open(channel.has_feature(REFUSALS));
    let (mut decoder, mut tick, started) = (Decoder::default(), pin!(sleep(TICK)), Instant::now());
    let mut greeted_at = started;
    poll_fn(|cx| {
        // Sending comes first, since a flood from the peer could use up the task's whole budget.
        if let Poll::Ready(error) = poll_outward(cx, channel, mux) {
            return Poll::Ready(Err(error));
        }
        while pin!(coop::unconstrained(tick.as_mut())).poll(cx).is_ready() {
            tick.as_mut().reset(Instant::now() + TICK);
            if !mux.sweep() && ends_when_idle {
                return Poll::Ready(Ok(()));
            }
            if greeted_at.elapsed() >= HEARTBEAT && channel.poll_send(cx)?.is_ready() {
                greeted_at = Instant::now();
                channel.queue_keepalive()?;
            }
        }
        let inward = poll_inward(cx, channel, mux, &mut decoder);
        // The peer always reads and always greets, so even a stopped one is found out.
        if inward.is_pending()
            && channel.heard_at().unwrap_or(started).max(started).elapsed() > SILENCE
        {
            return Poll::Ready(Err(ChannelError::Transport(io::ErrorKind::TimedOut)));
        }
        inward.map(Err)
    })
    .await
}

fn poll_outward(cx: &mut Context<'_>, channel: &mut Link, mux: &UdpMux) -> Poll<ChannelError> {
    loop {
        let queued = match ready!(channel.poll_send(cx)) {
            Ok(()) => channel.queue(Message::Data(&ready!(mux.poll_batch(cx, BATCH)))),
            // The peer may have said why, which a read will tell.
            Err(ChannelError::Transport(_)) => return Poll::Pending,
            failed => failed,
        };
        if let Err(error) = queued {
            return Poll::Ready(error);
        }
    }
}

fn poll_inward(
    cx: &mut Context<'_>,
    channel: &mut Link,
    mux: &Arc<UdpMux>,
    decoder: &mut Decoder,
) -> Poll<ChannelError> {
    loop {
        let budget = ready!(coop::poll_proceed(cx));
        let taken = match ready!(channel.poll_data(cx)) {
            Ok([]) => return Poll::Ready(ChannelError::OUT_OF_PLACE),
            Ok(data) => decoder.take(data, |flow, item| mux.deliver(flow, item)),
            Err(error) => return Poll::Ready(error),
        };
        channel.consume(taken);
        budget.made_progress();
    }
}
