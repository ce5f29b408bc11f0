//! Carries out a `Connect` as `protocol/request.rs` decides it. That file says why the application's
//! first bytes cannot reach the target twice.

use std::future::{pending, poll_fn};
use std::task::{Context, Poll, ready};
use std::{mem::MaybeUninit, pin::Pin, pin::pin, sync::Arc, time::Duration};

use tercet_proto::internal::io::{channel, link::Link, relay::RelayError};
use tercet_proto::internal::protocol::record::ChannelError;
use tercet_proto::internal::protocol::request::{Application, Origin, Outcome, Request, Step};
use tercet_proto::internal::protocol::timers::{HALF_CLOSE, STAGGER, SURPLUS};
use tercet_proto::internal::protocol::wire::{Code, Connect, DATAGRAMS, Status};
use tercet_proto::{Channel, Name};
use tokio::io::{AsyncRead, ReadBuf};
use tokio::time::{Instant, sleep, sleep_until};
use tracing::debug;

use crate::daemon::{Daemon, FOR_TUNNELS};
use crate::error::{Asked, Error};
use crate::idle::IdleOutcome;
use crate::{backoff::Backoff, client::Client, failover};

/// What a stream is wanted for.
pub enum Use<'a> {
    /// The application is read while the answer is awaited. The stream may wait this long to be resumed.
    Tunnel(&'a mut (dyn AsyncRead + Unpin + Send), Duration),
    Library,
    Datagrams,
}

pub struct Connected {
    pub daemon: Arc<Daemon>,
    pub channel: Link,
    /// How much has been taken from the application, and sent.
    pub early_len: usize,
}

pub struct Refused {
    pub error: Error,
    /// A channel that has outlived the refusal. It is idle once its reset has been replied to.
    pub spare: Option<(Arc<Daemon>, Link)>,
}

impl From<Error> for Refused {
    fn from(error: Error) -> Self {
        Self { error, spare: None }
    }
}

impl Client {
    /// Opens a channel to one of the daemon's services, and returns once the daemon has reached it.
    ///
    /// Once both ends have finished with it, its connection waits 15 s to carry the next.
    ///
    /// # Errors
    /// If the daemon cannot be reached, refuses, or cannot reach the service.
    pub async fn connect(&self, service: &str) -> Result<Channel, Error> {
        let service = service.parse().map_err(Error::invalid_input)?;
        let Connected { daemon, channel, .. } =
            self.request(&service, Use::Library).await.map_err(|Refused { error, spare }| {
                spare.map(|(daemon, link)| tokio::spawn(keep_for_reuse(daemon, link)));
                error
            })?;
        let (channel, mut loan) = channel::lend(channel);
        tokio::spawn(async move {
            loan.released().await;
            if let Some(link) = loan.recall("") {
                keep_for_reuse(daemon, link).await;
            }
        });
        Ok(channel)
    }

    /// Asks for a stream, on an idle channel if there is one, and at one daemon after another.
    pub(crate) async fn request(
        &self,
        service: &Name,
        mut purpose: Use<'_>,
    ) -> Result<Connected, Refused> {
        let connect = Connect {
            service: service.to_string(),
            resume_ms: if let Use::Tunnel(_, wait) = purpose { wait.as_millis() as u64 } else { 0 },
            udp: matches!(purpose, Use::Datagrams),
            replaces: None,
        };
        let (mut request, began) = (Request::new(connect, self.daemons.len()), Instant::now());
        let (mut order, mut may_be_idle) = (failover::in_order(&self.daemons), true);
        loop {
            let idle = order.first().filter(|_| may_be_idle);
            let (daemon, mut channel, origin, answered) = match idle
                .and_then(|daemon| Some((daemon.idle.take()?, Arc::clone(daemon))))
            {
                Some((idle, daemon)) => (daemon, idle.channel, Origin::Idle, Some(idle.answered)),
                None => {
                    let (daemon, opened) =
                        Box::pin(failover::open(&order, FOR_TUNNELS, STAGGER)).await?;
                    order.retain(|other| !Arc::ptr_eq(other, &daemon));
                    (daemon, opened.channel, Origin::New { untried: order.len() }, None)
                }
            };
            if let Use::Datagrams = purpose {
                channel = daemon.require(channel, DATAGRAMS, "carry UDP")?;
            }
            let (sent_at, patience) =
                (Instant::now(), daemon.health().patience(self.daemons.len() > 1));
            request.send(channel, origin, patience, sent_at - began);
            let retire_idle = || {
                // The others are older, and would each keep an application waiting.
                if origin == Origin::Idle {
                    debug!("a warm channel was stale");
                    daemon.idle.retire_all();
                }
            };
            let outcome =
                match exchange(&mut request, &daemon, &mut purpose, began, retire_idle).await {
                    Outcome::Granted(channel) => {
                        Ok(Connected { daemon, channel, early_len: request.early_len() })
                    }
                    Outcome::Failed(error, spare) => {
                        let error = match error {
                            ChannelError::Silent(_) => daemon.explain().no_answer(),
                            error => daemon.explain().channel(&error, Asked::Connect(service)),
                        };
                        Err(Refused { error, spare: spare.map(|link| (daemon, link)) })
                    }
                    Outcome::RetryOnNewChannel => {
                        retire_idle();
                        may_be_idle = false;
                        continue;
                    }
                    Outcome::RetryAtAnotherDaemon { may_be_idle: is_allowed } => {
                        retire_idle();
                        daemon.mark_away_unless_heard_since(sent_at);
                        if origin == Origin::Idle {
                            order = failover::in_order(&self.daemons);
                        }
                        may_be_idle = is_allowed;
                        continue;
                    }
                };
            answered.map(|answered| answered.send(()));
            return outcome;
        }
    }
}

/// Moves the bytes of the application and of the request's channels, until the request has an outcome.
async fn exchange(
    request: &mut Request<Link>,
    daemon: &Daemon,
    purpose: &mut Use<'_>,
    began: Instant,
    on_replacing: impl Fn(),
) -> Outcome<Link> {
    let (mut timer, mut backoff) = (pin!(sleep_until(began)), Backoff::for_resuming());
    let mut replacement: Option<Pin<Box<dyn Future<Output = Option<Link>> + Send>>> = None;
    let mut on_replacing = Some(on_replacing);
    poll_fn(|cx| {
        loop {
            // This comes first, so that the application's bytes can share a packet with the request.
            if let Use::Tunnel(application, _) = purpose {
                while request.wants_data() && read_early(request, application, cx).is_ready() {}
            }
            if let Some(Poll::Ready(channel)) = replacement.as_mut().map(|it| it.as_mut().poll(cx))
            {
                replacement = None;
                request.replace(channel, began.elapsed());
            }
            for channel in request.channels() {
                // A stream whose answer was lost starts its wait from its channel's time, and a failed
                // channel's clock would have stood still while the replacement was tried.
                if on_replacing.is_none() {
                    channel.update_time();
                }
                channel.drive(cx);
            }
            match request.poll(began.elapsed()) {
                Step::Done(outcome) => return Poll::Ready(outcome),
                Step::Wait(Duration::MAX) => return Poll::Pending,
                Step::Wait(until) => {
                    timer.as_mut().reset(began + until);
                    ready!(timer.as_mut().poll(cx));
                }
                Step::OpenReplacement { has_failed_before } => {
                    on_replacing.take().into_iter().for_each(|report| report());
                    let delay = has_failed_before.then(|| backoff.next_delay());
                    replacement = Some(Box::pin(async move {
                        sleep(delay.unwrap_or_default()).await;
                        daemon.open_for_streams().await.ok()
                    }));
                }
            }
        }
    })
    .await
}

fn read_early(
    request: &mut Request<Link>,
    application: &mut (impl AsyncRead + Unpin),
    cx: &mut Context<'_>,
) -> Poll<()> {
    let mut scratch = [MaybeUninit::uninit(); 16 << 10];
    let mut scratch = ReadBuf::uninit(&mut scratch);
    let state = match ready!(Pin::new(application).poll_read(cx, &mut scratch)) {
        Ok(()) if scratch.filled().is_empty() => Application::Closed,
        Ok(()) => Application::Open,
        Err(error) => {
            Application::Failed(Status::new(Code::Failed, RelayError::Application(error)))
        }
    };
    request.write(scratch.filled(), state);
    Poll::Ready(())
}

/// Has a library's channel wait a while for the next stream, if it has outlived its last.
async fn keep_for_reuse(daemon: Arc<Daemon>, mut link: Link) {
    if link.recycle(HALF_CLOSE, pending()).await
        && let IdleOutcome::Unused(link) = daemon.idle.hold(link, sleep(SURPLUS)).await
    {
        link.retire().await;
    }
}
