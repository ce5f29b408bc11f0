//! `tercet pipe`: one tunnel, joined to standard input and output.

use std::{pin::pin, time::Duration};

use tercet_proto::Name;
use tercet_proto::internal::io::{link::Linger, relay::Relay};
use tercet_proto::internal::os::signals;
use tercet_proto::internal::protocol::{timers::LAST_WORDS, wire::Code, wire::Status};
use tokio::{signal::unix::SignalKind, time::timeout};

use super::resume;
use super::stdio::{self, Preopened, Stdio};
use crate::connect::{Connected, Use};
use crate::{client::Client, error::Asked};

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
    let connected = client.request(service, Use::Tunnel(&mut stdio, resume)).await;
    let Connected { daemon, mut channel, .. } = connected.map_err(|refused| refused.error)?;
    let granted = channel.resume_wait();
    resume::allow(&daemon, &mut channel, resume, granted);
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
                () = channel.shut(relay.half_close_timeout) => Ok(Ending::Clean),
                Ok(signal) = signals::any_fatal() => Ok(Ending::Signalled(signal)),
            }
        }
        Ok(Err(error)) => {
            let farewell = channel.leave(error.status(), Linger::Within(LAST_WORDS));
            tokio::select! {
                _ = async { tokio::join!(farewell, stdio.deliver_last_bytes()) } => {}
                Ok(_) = signals::any_fatal() => {}
            }
            Err(daemon.explain().relay(&error, Asked::Connect(service)).into())
        }
        // The daemon would take our death for an outage, and a resumable stream would wait.
        Err(signal) => {
            let status = Status::new(Code::Failed, "the client was stopped");
            channel.leave(Some(status), Linger::Within(LAST_WORDS)).await;
            Ok(Ending::Signalled(signal))
        }
    }
}
