//! The life of a tunnel: dial, answer, relay and close. Every tunnel at either end goes through here.

mod pump;

use std::{io, pin::pin};

use tokio::time::timeout;

pub use self::pump::{Relay, RelayError};
use super::{link::Link, net::Stream};
use crate::protocol::timers::STALL;
use crate::protocol::wire::{Code, Status};

/// What has become of a request to reach a target.
pub enum Event<'a> {
    Interrupted(&'a Status),
    Unreachable(&'a io::Error),
    Answered,
    Closed(Result<(), &'a RelayError>),
}

impl Relay<'_> {
    /// Dials a target, answers the peer who asked for it, and relays.
    pub async fn answer(
        self,
        mut channel: Link,
        dial: impl Future<Output = io::Result<Stream>>,
        interrupt: impl Future<Output = Status>,
        report: impl Fn(Event<'_>),
    ) {
        let mut interrupt = pin!(interrupt);
        let dialled = tokio::select! {
            biased;
            status = &mut interrupt => Err(status).inspect_err(|status| report(Event::Interrupted(status))),
            dialled = dial => dialled.map_err(|error| {
                report(Event::Unreachable(&error));
                Status::new(Code::Unreachable, error)
            }),
        };
        match dialled {
            Ok(target) => {
                // If the peer has gone, the relay finds out and resets the target.
                let _ = channel.send_ok().await;
                report(Event::Answered);
                self.tunnel(channel, target, interrupt, |end| report(Event::Closed(end))).await;
            }
            Err(status) => Box::pin(channel.fail(Some(status))).await,
        }
    }

    /// Relays for a socket until both directions end, something fails or `interrupt` gives a
    /// status. `report` hears the outcome at once, before the time that closing may take.
    pub async fn tunnel(
        self,
        mut channel: Link,
        mut application: Stream,
        interrupt: impl Future<Output = Status>,
        report: impl FnOnce(Result<(), &RelayError>),
    ) {
        application.reset_on_drop(true);
        let mut interrupt = pin!(interrupt);
        let outcome = tokio::select! {
            biased;
            status = &mut interrupt => Err(RelayError::Interrupted(status)),
            outcome = self.run(&mut channel, &mut application) => outcome,
        };
        report(outcome.as_ref().copied());
        let Err(error) = outcome else { return application.reset_on_drop(false) };

        let deliver = matches!(error, RelayError::Channel(_));
        let reset = async move {
            if deliver {
                tokio::select! {
                    _ = interrupt => {}
                    _ = timeout(self.half_close_timeout, application.all_sent(STALL)) => {}
                }
            }
            drop(application);
        };
        Box::pin(async { tokio::join!(reset, channel.fail(error.status())) }).await;
    }
}
