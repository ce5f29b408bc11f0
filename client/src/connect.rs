//! `Connect`, on an idle channel if there is one, with the application's first bytes behind it.
//!
//! Those bytes must reach the target once at most. They are sent again only after the daemon has
//! refused them, or has promised on another channel never to deliver them.

use std::task::{Context, Poll};
use std::{
    future::pending, future::poll_fn, mem::MaybeUninit, pin::Pin, pin::pin, sync::Arc,
    time::Duration,
};

use tercet_proto::internal::timers::{ANSWER, HALF_CLOSE, LATELY, SURPLUS};
use tercet_proto::internal::wire::{Code, Connect, ControlBody, DATAGRAMS, Status};
use tercet_proto::internal::{
    channel, link::Link, net::POLL_INTERVAL, record::ChannelError, stream::Id,
};
use tercet_proto::{Channel, Name};
use tokio::io::{AsyncRead, AsyncWrite, Empty, ReadBuf};
use tokio::time::{Instant, sleep, timeout};
use tracing::debug;

use crate::daemon::{Daemon, FOR_TUNNELS, give_up};
use crate::error::{Asked, Error, ErrorKind};
use crate::failover::{self, STAGGER};
use crate::shelf::{Fate, Warm};
use crate::{backoff::Backoff, client::Client};

/// The least time for which an idle channel may stay silent before another is tried.
const MIN_PATIENCE: Duration = Duration::from_secs(1);
/// A handshake may have been slow only for a lookup, or for the wait for its turn.
const MAX_PATIENCE: Duration = Duration::from_secs(10);
/// How much longer it may, if the other cannot take its place.
const LAST_CHANCE: Duration = Duration::from_secs(5);
/// Behind a balancer, the daemon that does not know a channel may not be the one that had it.
pub const DAEMONS_TRIED: usize = 8;
const MAX_EARLY: usize = 64 << 10;

pub struct Request<'a, A> {
    client: &'a Client,
    /// The one that is being asked.
    daemon: Arc<Daemon>,
    service: &'a Name,
    is_udp: bool,
    /// How long its stream should wait to be resumed.
    resume: Duration,
    /// `None` once it has ended or failed. A failure is left for the relay to meet again.
    application: Option<&'a mut A>,
    early: Early,
}

#[derive(Default, Clone)]
struct Early {
    bytes: Vec<u8>,
    has_ended: bool,
}

pub struct Connected {
    pub daemon: Arc<Daemon>,
    pub channel: Link,
    /// The wait that the daemon has granted.
    pub resume: Duration,
    /// What has been taken from the application, and sent.
    pub early: Vec<u8>,
    /// The daemon may have begun the stream, but its answer was lost with the channel.
    pub is_lost: bool,
}

/// The daemon's OK, or the channel's failure, or `None` if it was silent.
type Answer = Result<Status, Option<ChannelError>>;

impl<'a, A: AsyncRead + Unpin> Request<'a, A> {
    pub fn new(
        client: &'a Client,
        service: &'a Name,
        resume: Duration,
        application: Option<&'a mut A>,
    ) -> Self {
        let daemon = Arc::clone(&client.first);
        Self {
            client,
            daemon,
            service,
            is_udp: false,
            resume,
            application,
            early: Early::default(),
        }
    }

    pub fn for_datagrams(self) -> Self {
        Self { is_udp: true, ..self }
    }

    pub async fn send(mut self) -> Result<Connected, Error> {
        let mut order = failover::in_order(&self.client.daemons);
        while let Some(daemon) = order.first()
            && let Some(Warm { channel, used }) = daemon.shelf.take()
        {
            self.daemon = Arc::clone(daemon);
            let is_fresh = channel.has_streams() && channel.was_heard_within(LATELY);
            // Bytes that have gone to a silent daemon could never be sent to another.
            match self.attempt(channel, is_fresh && !self.has_choice(), self.patience(), true).await
            {
                Err((error, true)) if !is_verdict(&error) => {
                    debug!(%error, "a warm channel was stale");
                    if error.kind() != ErrorKind::Connection
                        || !self.has_choice()
                        || self.daemon.is_away()
                    {
                        break;
                    }
                    self.daemon.mark_away();
                    order = failover::in_order(&self.client.daemons);
                }
                outcome => {
                    let _ = used.send(());
                    return outcome.map_err(|(error, _)| error);
                }
            }
        }
        loop {
            let opened;
            (self.daemon, opened) = Box::pin(failover::open(&order, FOR_TUNNELS, STAGGER)).await?;
            order.retain(|other| !Arc::ptr_eq(other, &self.daemon));
            let patience = if order.is_empty() { ANSWER } else { self.patience() };
            match self.attempt(opened.channel, order.is_empty(), patience, false).await {
                Err((error, true)) if !is_verdict(&error) && !order.is_empty() => {
                    self.daemon.mark_away()
                }
                outcome => return outcome.map_err(|(error, _)| error),
            }
        }
    }

    /// How long a daemon may be silent before another channel is tried.
    fn patience(&self) -> Duration {
        // One whose target is slow says so after a `POLL_INTERVAL`.
        let least = if self.has_choice() { STAGGER + POLL_INTERVAL / 2 } else { MIN_PATIENCE };
        (4 * self.daemon.opening_time()).clamp(least, MAX_PATIENCE)
    }

    fn has_choice(&self) -> bool {
        self.client.daemons.len() > 1
    }

    /// An error comes with whether the request is safe to repeat.
    async fn attempt(
        &mut self,
        mut channel: Link,
        sends_early: bool,
        patience: Duration,
        was_idle: bool,
    ) -> Result<Connected, (Error, bool)> {
        if self.is_udp {
            channel = self
                .daemon
                .require(channel, DATAGRAMS, "carry UDP")
                .await
                .map_err(|error| (error, true))?;
        }
        if sends_early {
            // So that they can share a packet with the request.
            poll_fn(|cx| Poll::Ready(self.poll_application(cx))).await;
        }
        self.ask(&mut channel, None);
        let failure = match self.answer(&mut channel, sends_early, patience).await {
            Ok(ok) => return Ok(self.connected(channel, &ok)),
            Err(failure) => failure,
        };
        let error = self.explain(&failure);
        if was_idle && !is_verdict(&error) {
            // The others are older, and would each keep an application waiting.
            while let Some(stale) = self.daemon.shelf.take() {
                tokio::spawn(stale.channel.retire());
            }
        }
        // An OK comes before any delivery, so a status in its place shows that there was none.
        let is_safe = self.early.bytes.is_empty() || is_refusal(&failure);
        // A stream that has begun would wait to be resumed, even one that has had no data.
        let is_in_doubt =
            !is_safe || !self.resume.is_zero() && !is_refusal(&failure) && !self.has_choice();
        match channel.stream_id().filter(|_| is_in_doubt && (was_idle || failure.is_some())) {
            Some(id) => Box::pin(self.recover(channel, id, failure)).await,
            None => {
                give_up(channel, failure).await;
                Err((error, is_safe))
            }
        }
    }

    /// Asks on a fresh channel too. The daemon lets only one of the two requests through.
    async fn recover(
        &mut self,
        mut first: Link,
        id: Id,
        failure: Option<ChannelError>,
    ) -> Result<Connected, (Error, bool)> {
        let Self { client, service, resume, .. } = *self;
        let (daemon, early) = (Arc::clone(&self.daemon), self.early.clone());
        let twin = Request::<A> { daemon, early, ..Request::new(client, service, resume, None) };
        let is_empty = self.early.bytes.is_empty();
        let is_decisive = |failure: &Option<ChannelError>| match code_of(failure) {
            Some(Code::Failed) if !resume.is_zero() => true,
            code => {
                is_empty || !matches!(code, None | Some(Code::Failed | Code::Unknown | Code::Busy))
            }
        };
        let (answer, second_failure) = {
            let mut late_answer = pin!(async {
                match failure {
                    None => first.answer().await.map_err(Some),
                    known => Err(known),
                }
            });
            let mut second = pin!(twin.replace(id));
            tokio::select! {
                answer = &mut late_answer => match answer {
                    Ok(_) => (answer, Err(None)),
                    Err(_) => (answer, second.await),
                },
                outcome = &mut second => match outcome {
                    Err(ref failure) if !is_decisive(failure) => {
                        (timeout(LAST_CHANCE, late_answer).await.unwrap_or(Err(None)), outcome)
                    }
                    _ => (Err(None), outcome),
                },
            }
        };
        let (failure, second_failure) = match (answer, second_failure) {
            (Ok(ok), _) => return Ok(self.connected(first, &ok)),
            (_, Ok((second, ok))) => return Ok(self.connected(second, &ok)),
            (Err(failure), Err(second_failure)) => (failure, second_failure),
        };
        let code = code_of(&second_failure);
        if code == Some(Code::Failed) && !is_refusal(&failure) && !resume.is_zero() {
            return Ok(Connected {
                is_lost: true,
                ..self.connected(first, &Status::granting(resume))
            });
        }
        let is_safe = is_empty || is_refusal(&failure) && code.is_some();
        let error = match code {
            None | Some(Code::Failed | Code::Unknown) => self.explain(&failure),
            Some(_) => self.explain(&second_failure),
        };
        give_up(first, failure).await;
        Err((error, is_safe))
    }

    /// It asks again only after a sure refusal, since a request that is lost may have taken effect.
    async fn replace(mut self, id: Id) -> Result<(Link, Status), Option<ChannelError>> {
        let (started, mut backoff, mut tries) = (Instant::now(), Backoff::for_resuming(), 0);
        loop {
            let mut channel = match self.daemon.open_for_streams().await {
                Ok(channel) if channel.has_streams() => channel,
                // The stream may have begun, and be waiting for us.
                Err(_) if started.elapsed() < self.resume => {
                    sleep(backoff.next_delay()).await;
                    continue;
                }
                _ => return Err(None),
            };
            self.ask(&mut channel, Some(id));
            tries += 1;
            match self.answer(&mut channel, false, ANSWER).await {
                Err(failure)
                    if code_of(&failure) == Some(Code::Unknown)
                        && tries < DAEMONS_TRIED
                        && !self.early.bytes.is_empty() => {}
                answer => return answer.map(|ok| (channel, ok)),
            }
        }
    }

    /// Queues the request, with the bytes that an earlier one carried. `answer` meets any failure.
    fn ask(&self, channel: &mut Link, replaces: Option<Id>) {
        let connect = Connect {
            service: self.service.to_string(),
            resume_ms: channel.resumable_for(self.resume).as_millis() as u64,
            replaces: replaces.map(Id::to_wire),
            udp: self.is_udp,
        };
        let _ = channel.send_with(
            ControlBody::Connect(connect),
            &self.early.bytes,
            self.early.has_ended,
        );
    }

    /// `patience` is for silence. A daemon whose target is slow sends keepalives.
    async fn answer(
        &mut self,
        channel: &mut Link,
        sends_early: bool,
        patience: Duration,
    ) -> Answer {
        let (deadline, mut silence) = (Instant::now() + ANSWER, pin!(sleep(patience)));
        poll_fn(|cx| {
            while let Poll::Ready(heard) = channel.poll_control(cx)? {
                match heard {
                    Some(ControlBody::Status(ok)) => return Poll::Ready(Ok(ok)),
                    Some(_) => return Poll::Ready(Err(Some(ChannelError::OUT_OF_PLACE))),
                    None => silence
                        .as_mut()
                        .reset(deadline.min(Instant::now() + patience.max(MIN_PATIENCE))),
                }
            }
            while sends_early && self.pass_on(cx, Pin::new(channel)).is_some() {}
            silence.as_mut().poll(cx).map(|()| Err(None))
        })
        .await
    }

    /// Sends what the application has ready. `None` if there is no more for now.
    fn pass_on(&mut self, cx: &mut Context<'_>, mut channel: Pin<&mut Link>) -> Option<()> {
        let Poll::Ready(Ok(())) = channel.as_mut().poll_flush(cx) else { return None };
        let sent = self.early.bytes.len();
        self.poll_application(cx)?;
        if self.early.has_ended {
            let _ = channel.poll_shutdown(cx);
        } else if let Some(more @ [_, ..]) = self.early.bytes.get(sent..) {
            let _ = channel.poll_write(cx, more);
        }
        Some(())
    }

    /// Adds one read of the application's to `early`, if there is one to be had.
    fn poll_application(&mut self, cx: &mut Context<'_>) -> Option<()> {
        let application =
            self.application.as_mut().filter(|_| self.early.bytes.len() < MAX_EARLY)?;
        let mut scratch = [MaybeUninit::uninit(); 16 << 10];
        let mut scratch = ReadBuf::uninit(&mut scratch);
        let Poll::Ready(read) = Pin::new(application).poll_read(cx, &mut scratch) else {
            return None;
        };
        self.early.bytes.extend(scratch.filled());
        if scratch.filled().is_empty() {
            (self.application, self.early.has_ended) = (None, read.is_ok());
        }
        Some(())
    }

    fn connected(&mut self, channel: Link, ok: &Status) -> Connected {
        let resume = channel.resumable_for(self.resume.min(Duration::from_millis(ok.resume_ms)));
        let (daemon, early) = (Arc::clone(&self.daemon), std::mem::take(&mut self.early.bytes));
        Connected { daemon, channel, resume, early, is_lost: false }
    }

    fn explain(&self, failure: &Option<ChannelError>) -> Error {
        let explain = self.daemon.explain();
        failure.as_ref().map_or_else(
            || explain.no_answer(),
            |error| explain.channel(error, Asked::Connect(self.service)),
        )
    }
}

/// Whether another channel would get the same answer.
fn is_verdict(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Forbidden | ErrorKind::Unreachable | ErrorKind::Unsupported)
}

fn is_refusal(failure: &Option<ChannelError>) -> bool {
    code_of(failure).is_some()
}

fn code_of(failure: &Option<ChannelError>) -> Option<Code> {
    if let Some(ChannelError::Peer(status)) = failure { Some(status.code()) } else { None }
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
        let connected = Request::<Empty>::new(self, &service, Duration::ZERO, None).send().await?;
        let ((channel, mut loan), shelf) =
            (channel::lend(connected.channel), Arc::clone(&connected.daemon.shelf));
        tokio::spawn(async move {
            loan.released().await;
            let mut link = loan.recall("");
            if link.recycle(HALF_CLOSE, pending()).await
                && let Fate::Unused(link) = shelf.hold(link, sleep(SURPLUS)).await
            {
                link.retire().await;
            }
        });
        Ok(channel)
    }
}
