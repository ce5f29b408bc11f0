//! Copies bytes both ways between a channel and an application.

use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll, ready};
use std::{future::poll_fn, io, pin::Pin, time::Duration};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, Sleep, sleep};

use crate::io::link::Link;
use crate::protocol::wire::{Code, Status};
use crate::protocol::{record::ChannelError, timers::STALL};

#[derive(Clone, Copy)]
pub struct Relay<'a> {
    pub half_close_timeout: Duration,
    /// Counts the application's bytes as they go to the peer, and as they come from it.
    pub counters: Option<[&'a AtomicU64; 2]>,
}

#[derive(Debug, thiserror::Error)]
pub enum RelayError {
    #[error(transparent)]
    Channel(#[from] ChannelError),
    #[error("the application's connection failed: {0}")]
    Application(io::Error),
    #[error("{0}")]
    Timeout(&'static str),
    #[error("{}", .0.detail)]
    Interrupted(Status),
}

impl Relay<'_> {
    /// Relays until both directions end, or something fails. The caller must then fail the channel
    /// and show the application that it failed.
    pub async fn run(
        self,
        channel: &mut Link,
        application: &mut (impl AsyncRead + AsyncWrite + Unpin),
    ) -> Result<(), RelayError> {
        let mut pump = Pump {
            relay: self,
            channel,
            application,
            outward: Flow::Open,
            inward: Flow::Open,
            error: None,
            aborted: false,
            moved: false,
            timer: None,
        };
        poll_fn(|cx| pump.poll(cx)).await
    }
}

impl RelayError {
    /// What to tell the peer.
    pub fn status(&self) -> Option<Status> {
        match self {
            Self::Channel(error) => error.status(),
            Self::Interrupted(status) => Some(status.clone()),
            _ => Some(Status::new(Code::Failed, self)),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Flow {
    Open,
    /// The source has ended or failed, and the destination is being told.
    Ending,
    Ended,
    /// The destination takes no more. Its own last bytes are still passed the other way, and the
    /// source is drained meanwhile so that it does not block.
    Broken,
}

struct Pump<'a, A> {
    relay: Relay<'a>,
    channel: &'a mut Link,
    application: &'a mut A,
    /// From the application to the peer.
    outward: Flow,
    /// From the peer to the application.
    inward: Flow,
    /// What broke a flow.
    error: Option<RelayError>,
    /// The application failed, so what was read from it must be followed by no end.
    aborted: bool,
    moved: bool,
    timer: Option<(Duration, Pin<Box<Sleep>>)>,
}

impl<A: AsyncRead + AsyncWrite + Unpin> Pump<'_, A> {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), RelayError>> {
        // One step each in turn, so that neither direction starves the other.
        loop {
            let inward = self.step_inward(cx)?;
            let outward = self.step_outward(cx)?;
            let done = |flow| matches!(flow, Flow::Ended | Flow::Broken);
            if done(self.inward) && done(self.outward) {
                return Poll::Ready(self.error.take().map_or(Ok(()), Err));
            }
            if inward.is_pending() && outward.is_pending() {
                return self.poll_timer(cx).map(Err);
            }
        }
    }

    fn step_inward(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), RelayError>> {
        let mut application = Pin::new(&mut *self.application);
        let delivered = match self.inward {
            Flow::Open => match self.channel.poll_data(cx) {
                Poll::Ready(Ok([])) => {
                    self.inward = Flow::Ending;
                    Ok(())
                }
                Poll::Ready(Ok(data)) => match ready!(application.poll_write(cx, data)) {
                    Ok(0) => Err(io::ErrorKind::WriteZero.into()),
                    written => written.map(|len| {
                        self.channel.consume(len);
                        self.count(1, len);
                    }),
                },
                // Nothing may sit in the application's buffer while we wait, or when we give up.
                other => match (ready!(application.as_mut().poll_flush(cx)), other) {
                    (_, Poll::Ready(Err(error))) => return Poll::Ready(Err(error.into())),
                    (Ok(()), _) => return Poll::Pending,
                    (failed, _) => failed,
                },
            },
            Flow::Ending => {
                ready!(application.poll_shutdown(cx)).map(|()| self.inward = Flow::Ended)
            }
            Flow::Ended if self.outward == Flow::Ended => return Poll::Pending,
            Flow::Ended => return self.channel.poll_failure(cx).map(|error| Err(error.into())),
            Flow::Broken => match ready!(self.channel.poll_data(cx))?.len() {
                0 => return Poll::Pending,
                len => {
                    self.channel.consume(len);
                    Ok(())
                }
            },
        };
        if let Err(error) = delivered {
            self.inward = Flow::Broken;
            self.error.get_or_insert(RelayError::Application(error));
        }
        Poll::Ready(Ok(()))
    }

    fn step_outward(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), RelayError>> {
        let sent = match self.outward {
            Flow::Open => match ready!(self.channel.poll_send(cx)) {
                Ok(()) => return self.queue_records(cx),
                failed => failed,
            },
            Flow::Ending if self.aborted => {
                ready!(self.channel.poll_send(cx))?;
                return Poll::Ready(self.error.take().map_or(Ok(()), Err));
            }
            Flow::Ending => ready!(self.channel.poll_end(cx)).map(|()| self.outward = Flow::Ended),
            Flow::Ended => return Poll::Pending,
            Flow::Broken => {
                let mut scratch = [0; 4096];
                let mut scratch = ReadBuf::new(&mut scratch);
                let read = ready!(Pin::new(&mut *self.application).poll_read(cx, &mut scratch));
                return if read.is_ok() && !scratch.filled().is_empty() {
                    Poll::Ready(Ok(()))
                } else {
                    Poll::Pending
                };
            }
        };
        if let Err(error) = sent {
            self.outward = Flow::Broken;
            self.error.get_or_insert(error.into());
        }
        Poll::Ready(Ok(()))
    }

    /// Reads what the application has ready, and starts to send it.
    fn queue_records(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), RelayError>> {
        match ready!(self.channel.poll_queue_from(cx, Pin::new(&mut *self.application))?) {
            Ok(0) => (self.outward, self.aborted) = (Flow::Ending, self.write_saw_reset()),
            Ok(len) => self.count(0, len),
            Err(error) => {
                (self.outward, self.aborted) = (Flow::Ending, true);
                self.error.get_or_insert(RelayError::Application(error));
            }
        }
        // An error is kept, and met again at the next step.
        let _ = self.channel.poll_send(cx);
        Poll::Ready(Ok(()))
    }

    /// A socket reports a reset only once. If a write took that report, the end that a read then
    /// sees is false. A broken pipe, though, means that the application did end before it left.
    fn write_saw_reset(&self) -> bool {
        matches!(&self.error, Some(RelayError::Application(error)) if error.kind() != io::ErrorKind::BrokenPipe)
    }

    fn count(&mut self, direction: usize, len: usize) {
        self.moved = true;
        if let Some(counter) = self.relay.counters.as_ref().and_then(|pair| pair.get(direction)) {
            counter.fetch_add(len as u64, Ordering::Relaxed);
        }
    }

    /// A tunnel that is open both ways has no timer, however idle it is.
    fn poll_timer(&mut self, cx: &mut Context<'_>) -> Poll<RelayError> {
        let (limit, cause) = if self.error.is_some() || self.channel.is_awaiting_answer() {
            (STALL, "timed out waiting for the answer to the request")
        } else if self.inward != Flow::Open || self.outward != Flow::Open {
            (self.relay.half_close_timeout, "the tunnel was half closed and idle for too long")
        } else {
            self.timer = None;
            return Poll::Pending;
        };
        let (set_for, timer) = self.timer.get_or_insert_with(|| (limit, Box::pin(sleep(limit))));
        if std::mem::take(&mut self.moved) || *set_for != limit {
            *set_for = limit;
            timer.as_mut().reset(Instant::now() + limit);
        }
        ready!(timer.as_mut().poll(cx));
        Poll::Ready(self.error.take().unwrap_or(RelayError::Timeout(cause)))
    }
}
