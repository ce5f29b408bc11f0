//! `Publish`: a channel that a client parks, until a visitor takes it.

use std::{future::poll_fn, sync::Arc};

use tercet_proto::Name;
use tercet_proto::internal::timers::{KEEPALIVE_INTERVAL, VISITOR_ANSWER};
use tercet_proto::internal::wire::{Code, ControlBody, Status, Visitor};
use tercet_proto::internal::{drain::Phase, link::Link, net::Stream, record::ChannelError};
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};
use tracing::debug;

use super::{caller::Caller, visit::desk};
use crate::registry::{Claim, Place};
use crate::{journal::Request, policy::Purpose};

pub async fn serve(mut caller: Caller, mut channel: Link, service: Name) {
    let purpose = Purpose::Publish(service.clone());
    match Box::pin(park(&mut caller, &mut channel, &service, &purpose)).await {
        Ok(visitor) => {
            let counters = caller.shared.metrics.bytes(&service);
            let interruption = caller.interruption(&purpose, Phase::Stopped);
            let report = |outcome: Result<(), &_>| caller.log_end(&service, outcome, true);
            caller.relay(&counters).tunnel(channel, visitor, interruption, report).await;
        }
        Err(status) => Box::pin(channel.fail(status)).await,
    }
}

/// The visitor who has taken the channel, or the status with which to fail it.
async fn park(
    caller: &mut Caller,
    channel: &mut Link,
    service: &Name,
    purpose: &Purpose,
) -> Result<Stream, Option<Status>> {
    let request = Request { service: Some(service), ..Request::of("publish") };
    let shared = Arc::clone(&caller.shared);
    let place = caller.authorize(purpose);
    let place = place.and_then(|_| shared.registry.reserve(desk(&shared, service), &caller.name));
    let place = place.inspect_err(|status| caller.log_refusal(request, status))?;
    // Each visitor causes a refill.
    caller.log(Request { sparingly: true, ..request }, Code::Ok, None);

    let wait = wait_for_claim(channel, place);
    let claim =
        caller.unless_interrupted(purpose, Phase::Draining, wait).await?.map_err(|error| {
            debug!(client = %caller.name, %service, cause = %error, "parked channel closed");
            error.status()
        })?;
    let request =
        Request { kind: "visitor", sparingly: true, visitor: Some(&claim.address), ..request };
    let ask = timeout(VISITOR_ANSWER, async {
        channel.request(ControlBody::Visitor(Visitor { address: claim.address.clone() })).await?;
        channel.answer().await
    });
    // This checks the list again before anything is sent.
    let answer = caller.unless_interrupted(purpose, Phase::Stopped, ask).await.and_then(|asked| {
        let limit = VISITOR_ANSWER.as_secs();
        asked.or(Err(Status::new(Code::Failed, format!("no answer to a visitor in {limit} s"))))
    });
    if let Err(error) = answer.inspect_err(|status| caller.log_refusal(request, status))? {
        if !error.is_expired() && !matches!(error, ChannelError::Cut | ChannelError::Transport(_)) {
            let code =
                if let ChannelError::Peer(status) = &error { status.code() } else { Code::Failed };
            caller.log(request, code, Some(&error));
            let _ = claim.answer.send(None);
        }
        return Err(error.status());
    }
    caller.log(request, Code::Ok, None);
    let (hand_over, visitor) = oneshot::channel();
    let _ = claim.answer.send(Some(hand_over));
    visitor.await.or(Err(Some(Status::new(Code::Failed, "the visitor has gone"))))
}

async fn wait_for_claim(channel: &mut Link, mut place: Place<'_>) -> Result<Claim, ChannelError> {
    channel.send_ok().await?;
    let mut claimed = place.announce();
    loop {
        tokio::select! {
            biased;
            error = poll_fn(|cx| channel.poll_failure(cx)) => return Err(error),
            claim = &mut claimed => return claim.or(Err(ChannelError::Internal)),
            () = sleep(KEEPALIVE_INTERVAL) => channel.send_keepalive().await?,
        }
    }
}
