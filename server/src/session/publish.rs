//! `Publish`: a channel that a client parks, until a visitor takes it.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::{pin::pin, time::Duration};

use tercet_proto::Name;
use tercet_proto::internal::io::{drain::Phase, link::Link, net::Socket};
use tercet_proto::internal::protocol::timers::{PARKED_DEAD_PEER, PARKED_SILENCE};
use tercet_proto::internal::protocol::wire::{Code, ControlBody, Status, Visitor};
use tercet_proto::internal::protocol::{connection::State, record::ChannelError};
use tercet_proto::internal::{io::link::Linger, protocol::timers::LINGER};
use tokio::sync::oneshot;
use tracing::debug;

use super::{caller::Caller, resume};
use crate::registry::Parked;
use crate::registry::publishers::{Answer, Claim};
use crate::{limits::slots::Use, logging::LogEntry, policy::Purpose};

pub async fn serve(
    caller: &Caller,
    mut channel: Link,
    service: Name,
    resume: Duration,
) -> Option<Link> {
    let find_visitor = async {
        let claim = park(caller, &mut channel, &service, resume::grant(caller, resume)).await?;
        let (purpose, wait) = (
            Purpose::Visit(service.clone(), claim.from.remote_address()),
            resume::grant(caller, resume),
        );
        let visitor = introduce(caller, &mut channel, &service, &purpose, claim, wait).await?;
        Ok((Box::new(visitor), purpose, wait))
    };
    match Box::pin(find_visitor).await {
        Ok((visitor, purpose, wait)) => {
            resume::allow(caller, &mut channel, &service, wait);
            caller.begin_stream(channel.stream_id()).await;
            caller.mark_as_tunnel();
            let meter = caller.meter(&service);
            let interruption = pin!(caller.interruption(&purpose, Phase::Stopped));
            let report = |outcome: Result<(), &_>| {
                caller.end_tunnel(outcome);
                caller.log_end(&service, outcome, true);
            };
            let (relay, drain) = (caller.relay(&meter), &caller.shared.life.drain);
            relay.tunnel(&mut channel, visitor, interruption, drain, report).await;
        }
        // The publisher has refused the visitor, and kept the channel.
        Err(None) if matches!(channel.state(), State::ResetReceived(_)) => {
            Box::pin(channel.abandon_stream(None)).await
        }
        Err(status) => Box::pin(channel.leave(status, Linger::Within(LINGER))).await,
    }
    channel.is_idle().then_some(channel)
}

/// A visitor's claim, or the status with which to fail the channel.
async fn park(
    caller: &Caller,
    channel: &mut Link,
    service: &Name,
    resume: Duration,
) -> Result<Claim, Option<Status>> {
    let request = LogEntry { service: Some(service), ..LogEntry::of("publish") };
    let publisher = caller.publisher();
    let place = caller.shared.registry.park(service, &caller.name(), publisher);
    let place = place.inspect_err(|status| caller.log_refusal(request, status))?;
    caller.slot.set_use(Use::Parked(
        BuildHasherDefault::<DefaultHasher>::new().hash_one((service, publisher)),
    ));
    // Each visitor causes a refill.
    caller.log(LogEntry { sparingly: true, ..request }, Code::Ok, None);
    // Release 1 would not notice sooner that a short outage had cost it its channels.
    let patience = if publisher.number == 0 { PARKED_SILENCE } else { PARKED_DEAD_PEER };
    channel.set_dead_peer_timeout(
        patience.min(caller.shared.life.policy().settings.dead_peer_timeout),
    );

    let (purpose, wait) =
        (Purpose::Publish(service.clone()), wait_for_claim(channel, place, resume));
    caller.unless_interrupted(&purpose, Phase::Draining, wait).await?.map_err(|error| {
        debug!(client = %caller.name(), %service, cause = %error, "parked channel closed");
        error.status()
    })
}

async fn wait_for_claim(
    channel: &mut Link,
    mut place: Parked<'_>,
    resume: Duration,
) -> Result<Claim, ChannelError> {
    channel.grant(Status::granting(resume)).await?;
    tokio::select! {
        biased;
        error = channel.failure() => Err(error),
        claim = &mut place.claimed => claim.or(Err(ChannelError::Internal)),
    }
}

/// Tells the client of a visitor, and gives the visitor if the client is the first to say OK.
async fn introduce(
    caller: &Caller,
    channel: &mut Link,
    service: &Name,
    purpose: &Purpose,
    claim: Claim,
    resume: Duration,
) -> Result<Socket, Option<Status>> {
    let Claim { from, mut answer } = claim;
    let (address, destination) = from.addresses.unzip();
    // Release 1 was never sent this field.
    let destination = destination.filter(|_| caller.proof.publisher != 0);
    let [address, destination] =
        [address, destination].map(|at| at.map(|at| at.to_string()).unwrap_or_default());
    let request = LogEntry {
        service: Some(service),
        visitor: Some(&address),
        sparingly: true,
        ..LogEntry::of("visitor")
    };
    let withdrawn = || Some(Status::new(Code::Expired, "the visitor has gone"));
    caller.slot.set_use(Use::Visitor(from.source));
    let ask = async {
        let visitor =
            Visitor { address: address.clone(), destination, resume_ms: resume.as_millis() as u64 };
        channel.ask(ControlBody::Visitor(visitor)).await
    };
    // This checks the list again before anything is sent.
    let answered = tokio::select! {
        answered = caller.unless_interrupted(purpose, Phase::Stopped, ask) => answered,
        () = answer.closed() => return Err(withdrawn()),
    };
    if let Err(error) = answered.inspect_err(|status| caller.log_refusal(request, status))? {
        if !error.is_expired() && !error.is_of_path() {
            let code = error.code().unwrap_or(Code::Failed);
            caller.log(request, code, Some(&error));
            let _ = answer.send(if code == Code::Unreachable {
                Answer::Unreachable
            } else {
                Answer::Failed
            });
        }
        return Err(error.status());
    }
    let (hand_over, visitor) = oneshot::channel();
    let _ = answer.send(Answer::Accepted(hand_over));
    visitor.await.inspect(|_| caller.log(request, Code::Ok, None)).map_err(|_| withdrawn())
}
