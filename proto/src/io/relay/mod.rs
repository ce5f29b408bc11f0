//! The life of a tunnel: dial, answer, relay and close. Every tunnel at either end goes through here.

mod error;
mod pump;
mod watchdog;
mod yield_cpu;

use std::{io, pin::Pin};

use tokio::time::{Instant, sleep};

pub use self::{error::RelayError, pump::Relay};
use super::drain::Drain;
use super::link::{Linger, Link};
use super::net::{POLL_INTERVAL, Socket};
use super::poll_when_woken::poll_when_woken;
use crate::protocol::connection::State;
use crate::protocol::timers::{ANSWER_KEEPALIVE, LAST_WORDS, LINGER, STALL};
use crate::protocol::wire::{Code, Status};

/// What has become of a request to reach a target.
pub enum Event<'a> {
    Interrupted(&'a Status),
    Unreachable(&'a io::Error),
    Answered,
    Closed(Result<(), &'a RelayError>),
}

impl Relay<'_> {
    /// Dials a target, gives `ok` to the peer that asked for it, and goes on as `tunnel` does.
    pub async fn answer(
        &self,
        channel: &mut Link,
        ok: Status,
        dial: impl Future<Output = io::Result<Socket>>,
        mut interrupt: Pin<&mut impl Future<Output = Status>>,
        drain: &Drain,
        report: impl Fn(Event<'_>),
    ) -> bool {
        // Boxed, so that a tunnel does not keep its memory.
        match Box::pin(Self::reach(channel, ok, dial, interrupt.as_mut(), &report)).await {
            Ok(target) => {
                let report = |end: Result<(), &_>| report(Event::Closed(end));
                self.tunnel(channel, target, interrupt, drain, report).await
            }
            Err(is_idle) => is_idle,
        }
    }

    /// The target, or else whether the channel has outlived the refusal.
    async fn reach(
        channel: &mut Link,
        ok: Status,
        dial: impl Future<Output = io::Result<Socket>>,
        interrupt: Pin<&mut impl Future<Output = Status>>,
        report: &impl Fn(Event<'_>),
    ) -> Result<Box<Socket>, bool> {
        // A quick dial is left to finish, and the relay then finds out if the peer has gone.
        let departure = async {
            sleep(ANSWER_KEEPALIVE).await;
            channel.failure().await
        };
        let status = tokio::select! {
            biased;
            status = interrupt => {
                report(Event::Interrupted(&status));
                Some(status)
            }
            error = departure => {
                report(Event::Closed(Err(&error.clone().into())));
                error.status()
            }
            dialled = dial => return match dialled {
                Ok(target) => {
                    report(Event::Answered);
                    channel.update_time().accept(ok);
                    Ok(target.into())
                }
                Err(error) => {
                    report(Event::Unreachable(&error));
                    let refusal = Some(Status::new(Code::Unreachable, error));
                    Err(Box::pin(channel.abandon_stream(refusal)).await)
                }
            },
        };
        Box::pin(channel.leave(status, Linger::Within(LINGER))).await;
        Err(false)
    }

    /// Relays for a socket until both directions end, something fails or `interrupt` gives a
    /// status. `report` hears the outcome at once, before the time that closing may take. It says
    /// whether the channel can carry another stream.
    pub async fn tunnel(
        &self,
        channel: &mut Link,
        mut application: Box<Socket>,
        interrupt: Pin<&mut impl Future<Output = Status>>,
        drain: &Drain,
        report: impl FnOnce(Result<(), &RelayError>),
    ) -> bool {
        let mut interrupt = poll_when_woken(interrupt);
        application.reset_on_drop(true);
        application.set_dead_peer_timeout(self.dead_peer_timeout);
        channel.set_dead_peer_timeout(self.dead_peer_timeout);
        let outcome = tokio::select! {
            biased;
            status = &mut interrupt => Err(RelayError::Interrupted(status)),
            outcome = self.run(channel, &mut *application) => outcome,
        };
        report(outcome.as_ref().copied());
        if let Err(RelayError::Interrupted(status)) = outcome {
            drop(application);
            Box::pin(channel.leave(Some(status), Linger::Within(LINGER))).await;
            return false;
        }
        tokio::select! {
            biased;
            is_idle = Box::pin(self.close(channel, application, outcome, drain)) => is_idle,
            _ = interrupt => false,
        }
    }

    /// Whichever side did not fail is owed all that came before the failure.
    async fn close(
        self,
        channel: &mut Link,
        mut application: Box<Socket>,
        outcome: Result<(), RelayError>,
        drain: &Drain,
    ) -> bool {
        let Err(error) = outcome else {
            application.reset_on_drop(false);
            drop(application);
            let unwanted = drain.overtakes(Instant::now() + POLL_INTERVAL);
            return channel.recycle(self.half_close_timeout, unwanted).await;
        };
        let reset = async {
            if !error.is_of_application() && matches!(error, RelayError::Channel(_)) {
                application.catch_up(|health| health.has_outstanding, STALL).await;
            }
            drop(application);
        };
        let closing = async {
            let was_reset = matches!(channel.state(), State::ResetReceived(_) | State::Finished(_));
            if error.is_of_application() || was_reset {
                // Our reply lets the client send its next request, so it waits until we can read that.
                reset.await;
                return channel.abandon_stream(error.status()).await;
            }
            let limit = if let RelayError::Stalled(_) = error { LAST_WORDS } else { LINGER };
            tokio::join!(reset, channel.leave(error.status(), Linger::Within(limit)));
            false
        };
        Box::pin(closing).await
    }
}
