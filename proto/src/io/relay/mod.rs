//! The life of a tunnel: dial, answer, relay and close. Every tunnel at either end goes through here.

mod carrier;
mod courtesy;
mod error;
mod pump;
mod watchdog;

use std::{io, pin::Pin};

use tokio::time::{Instant, sleep, timeout};

pub use self::{carrier::Carrier, error::RelayError, pump::Relay};
use super::drain::Drain;
use super::link::{Farewell, Link};
use super::net::{POLL_INTERVAL, Socket};
use super::resumable::Resumption;
use super::seldom::seldom;
use crate::protocol::timers::{LAST_WORDS, LINGER, STALL};
use crate::protocol::wire::{Code, Status};

/// What has become of a request to reach a target.
pub enum Event<'a> {
    Interrupted(&'a Status),
    Unreachable(&'a io::Error),
    Answered,
    Closed(Result<(), &'a RelayError>),
}

impl Relay<'_> {
    /// Dials a target, answers the peer who asked for it, and goes on as `tunnel` does.
    pub async fn answer(
        &self,
        channel: Link,
        resumption: Option<Box<Resumption>>,
        dial: impl Future<Output = io::Result<Socket>>,
        mut interrupt: Pin<&mut impl Future<Output = Status>>,
        drain: &Drain,
        report: impl Fn(Event<'_>),
    ) -> Option<Link> {
        // Boxed, so that a tunnel does not keep its memory.
        let reach = Box::pin(Self::reach(channel, resumption, dial, interrupt.as_mut(), &report));
        let (channel, target) = reach.await?;
        self.tunnel(channel, target, interrupt, drain, |end| report(Event::Closed(end))).await
    }

    async fn reach(
        mut channel: Link,
        resumption: Option<Box<Resumption>>,
        dial: impl Future<Output = io::Result<Socket>>,
        interrupt: Pin<&mut impl Future<Output = Status>>,
        report: &impl Fn(Event<'_>),
    ) -> Option<(Carrier, Box<Socket>)> {
        // A quick dial is left to finish, and the relay then finds out if the peer has gone.
        let departure = async {
            sleep(POLL_INTERVAL).await;
            loop {
                // So that he does not take the channel for dead.
                if channel.has_streams() {
                    let _ = channel.send_keepalive().await;
                }
                if let Ok(error) = timeout(2 * POLL_INTERVAL, channel.departure()).await {
                    return error;
                }
            }
        };
        let dialled = tokio::select! {
            biased;
            status = interrupt => {
                report(Event::Interrupted(&status));
                Err(Some(status))
            }
            error = departure => {
                report(Event::Closed(Err(&error.clone().into())));
                Err(error.status())
            }
            dialled = dial => dialled.map_err(|error| {
                report(Event::Unreachable(&error));
                Some(Status::new(Code::Unreachable, error))
            }),
        };
        match dialled {
            Ok(target) => {
                report(Event::Answered);
                let wait = resumption.as_ref().map(|it| it.wait).unwrap_or_default();
                let _ = channel.accept(Status::granting(wait)).await;
                Some((Carrier::new(channel, resumption, &[]), target.into()))
            }
            Err(status) => {
                Box::pin(channel.fail(status)).await;
                None
            }
        }
    }

    /// Relays for a socket until both directions end, something fails or `interrupt` gives a
    /// status. `report` hears the outcome at once, before the time that closing may take. It gives
    /// the channel back if that can carry another stream.
    pub async fn tunnel(
        &self,
        mut channel: Carrier,
        mut application: Box<Socket>,
        interrupt: Pin<&mut impl Future<Output = Status>>,
        drain: &Drain,
        report: impl FnOnce(Result<(), &RelayError>),
    ) -> Option<Link> {
        let mut interrupt = seldom(interrupt);
        application.reset_on_drop(true);
        application.set_dead_peer_timeout(self.dead_peer_timeout);
        channel.set_dead_peer_timeout(self.dead_peer_timeout);
        let outcome = tokio::select! {
            biased;
            status = &mut interrupt => Err(RelayError::Interrupted(status)),
            outcome = self.run(&mut channel, &mut *application) => outcome,
        };
        report(outcome.as_ref().copied());
        if let Err(RelayError::Interrupted(status)) = outcome {
            drop(application);
            Box::pin(channel.fail(status)).await;
            return None;
        }
        tokio::select! {
            biased;
            idle = Box::pin(self.close(&mut channel, application, outcome, drain)) => idle,
            _ = interrupt => None,
        }
    }

    /// Whichever side did not fail is owed all that came before the failure.
    async fn close(
        self,
        channel: &mut Carrier,
        mut application: Box<Socket>,
        outcome: Result<(), RelayError>,
        drain: &Drain,
    ) -> Option<Link> {
        let Err(error) = outcome else {
            application.reset_on_drop(false);
            drop(application);
            return channel
                .recycle(self.half_close_timeout, drain.overtakes(Instant::now() + POLL_INTERVAL))
                .await;
        };
        let farewell = match error {
            RelayError::Application(_) => Farewell::Patient,
            RelayError::Stalled(_) => Farewell::Within(LAST_WORDS),
            _ => Farewell::Within(LINGER),
        };
        let reset = async {
            if matches!(error, RelayError::Channel(_)) {
                application.catch_up(|health| health.has_outstanding, STALL).await;
            }
            drop(application);
        };
        Box::pin(async { tokio::join!(reset, channel.leave(error.status(), farewell)) }).await;
        None
    }
}
