//! `tercet pipe`: one tunnel, joined to standard input and output.

use std::{pin::pin, time::Duration};

use tercet_proto::Name;
use tercet_proto::internal::relay::Relay;
use tercet_proto::internal::wire::{Code, Status};
use tercet_proto::internal::{link::Farewell, signals, timers::LAST_WORDS};
use tokio::{signal::unix::SignalKind, time::timeout};

use super::resume;
use super::stdio::{self, Preopened, Stdio};
use crate::{client::Client, connect::Request, error::Asked};

/// How a pipe has ended, unless it has failed.
pub enum Ending {
    Clean,
    Signalled(SignalKind),
}

pub async fn run(
    client: &Client,
    service: &Name,
    relay: Relay<'_>,
    resume: Duration,
    preopened: Preopened,
) -> anyhow::Result<Ending> {
    let (is_typed_by_hand, mut stdio) = (preopened.is_typed_by_hand, Stdio::new(preopened)?);
    let connected = Request::new(client, service, resume, Some(&mut stdio)).send().await?;
    let daemon = std::sync::Arc::clone(&connected.daemon);
    let mut channel = resume::carrier(resume, connected);
    let outcome = {
        let mut relaying = pin!(relay.run(&mut channel, &mut stdio));
        tokio::select! {
            biased;
            // ssh closes both pipes at each logout, and sends SIGHUP before the ends have got through.
            Ok(signal) = signals::any_fatal() => match signal == SignalKind::hangup() && !is_typed_by_hand && stdio::is_abandoned() {
                true => timeout(LAST_WORDS, relaying).await.ok().filter(Result::is_ok).ok_or(signal),
                false => Err(signal),
            },
            outcome = &mut relaying => Ok(outcome),
        }
    };
    match outcome {
        Ok(Ok(())) => {
            stdio.finish();
            tokio::select! {
                () = channel.close(relay.half_close_timeout) => Ok(Ending::Clean),
                Ok(signal) = signals::any_fatal() => Ok(Ending::Signalled(signal)),
            }
        }
        Ok(Err(error)) => {
            let farewell = channel.leave(error.status(), Farewell::Within(LAST_WORDS));
            tokio::select! {
                _ = async { tokio::join!(farewell, stdio.deliver_last_bytes()) } => {}
                Ok(_) = signals::any_fatal() => {}
            }
            Err(daemon.explain().relay(&error, Asked::Connect(service)).into())
        }
        // The daemon would take our death for an outage, and a resumable stream would wait.
        Err(signal) => {
            let status = Status::new(Code::Failed, "the client was stopped");
            channel.leave(Some(status), Farewell::Within(LAST_WORDS)).await;
            Ok(Ending::Signalled(signal))
        }
    }
}
