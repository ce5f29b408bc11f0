//! Copies bytes both ways between a channel and an application.

use std::task::{Context, Poll, ready};
use std::{any::Any, future::poll_fn, io, pin::Pin, time::Duration};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::task::coop;

use super::{carrier::Carrier, courtesy, error::RelayError, watchdog::Watchdog};
use crate::io::net::Socket;
use crate::protocol::timers::STALL;

/// The bytes that cost one unit of a task's budget, so that a worker moves on after 512 KiB.
const BYTES_PER_UNIT: usize = 4 << 10;
/// To find this much waiting, a relay must be short of time.
const BULK: usize = 128 << 10;

#[derive(Clone, Copy)]
pub struct Relay<'a> {
    pub half_close_timeout: Duration,
    pub dead_peer_timeout: Duration,
    /// Is told of the application's bytes as they go to the peer (0), and as they come from it (1).
    pub meter: Option<&'a (dyn Fn(usize, u64) + Sync)>,
}

impl Relay<'_> {
    /// Relays until both directions end, or something fails. The caller must then fail the channel
    /// and show the application that it failed.
    pub async fn run(
        self,
        channel: &mut Carrier,
        application: &mut (impl AsyncRead + AsyncWrite + Unpin + Any),
    ) -> Result<(), RelayError> {
        let mut pump = Pump {
            relay: self,
            outward: if channel.has_sent_end() { Flow::Ending } else { Flow::Open },
            channel,
            application,
            inward: Flow::Open,
            error: None,
            aborted: false,
            uncharged: 0,
            sips: false,
            watchdog: Watchdog::default(),
        };
        poll_fn(|cx| pump.poll(cx)).await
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
    channel: &'a mut Carrier,
    application: &'a mut A,
    /// From the application to the peer.
    outward: Flow,
    /// From the peer to the application.
    inward: Flow,
    /// What broke a flow.
    error: Option<RelayError>,
    /// The application failed, so what was read from it must be followed by no end.
    aborted: bool,
    uncharged: usize,
    /// The application is reading slowly.
    sips: bool,
    watchdog: Watchdog,
}

impl<A: AsyncRead + AsyncWrite + Unpin + Any> Pump<'_, A> {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), RelayError>> {
        // One step each in turn, so that neither direction starves the other.
        loop {
            if self.uncharged >= BULK {
                courtesy::give_way();
            }
            while self.uncharged >= BYTES_PER_UNIT {
                ready!(coop::poll_proceed(cx)).made_progress();
                self.uncharged -= BYTES_PER_UNIT;
            }
            self.channel.tend(cx);
            let inward = self.step_inward(cx)?;
            let outward = self.step_outward(cx)?;
            let done = |flow| matches!(flow, Flow::Ended | Flow::Broken);
            if done(self.inward) && done(self.outward) {
                if let Some(error) = self.error.take() {
                    return Poll::Ready(Err(error));
                }
                if self.channel.poll_finished(cx)?.is_ready() {
                    return Poll::Ready(Ok(()));
                }
            }
            if inward.is_pending() && outward.is_pending() {
                ready!(self.poll_watchdog(cx))?;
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
            Flow::Ending => ready!(self.channel.poll_end(cx, self.inward == Flow::Ended))
                .map(|()| self.outward = Flow::Ended),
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
        self.watchdog.note_progress(len);
        self.uncharged += len;
        if let Some(meter) = self.relay.meter {
            meter(direction, len as u64);
        }
    }

    /// Gives `Ok` when the flows should be tried again.
    fn poll_watchdog(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), RelayError>> {
        let [for_application, for_peer] = self.channel.backlog();
        let is_blocked = for_application || for_peer || self.inward == Flow::Ending;
        if self.watchdog.poll_look(cx, is_blocked || self.sips).is_ready() {
            self.sips = self.watchdog.is_slow() && for_application;
            self.channel.set_reader_is_slow(self.sips);
            if is_blocked {
                if let Some(failure) = self.channel.known_failure() {
                    self.watchdog.foreseen.get_or_insert(failure.into());
                }
                let socket = (self.application as &mut dyn Any).downcast_mut();
                let application = socket.map(Socket::examine).unwrap_or_default();
                self.watchdog.look(
                    self.channel.examine(),
                    application,
                    self.outward == Flow::Ended,
                )?;
            }
            return Poll::Ready(Ok(()));
        }

        let is_half_closed = self.inward != Flow::Open || self.outward != Flow::Open;
        let limit = if self.error.is_some() || self.watchdog.foreseen.is_some() {
            Some(STALL)
        } else {
            is_half_closed.then_some(self.relay.half_close_timeout)
        };
        ready!(self.watchdog.poll_limit(cx, limit));
        let failure = self.error.take().or(self.watchdog.foreseen.take());
        Poll::Ready(Err(
            failure.map_or(RelayError::HalfClosed, |failure| RelayError::Stalled(failure.into()))
        ))
    }
}
