//! `Connect`: a channel to a service that the operator named.

use std::{io, pin::pin, sync::Arc, time::Duration};

use tercet_proto::Name;
use tercet_proto::internal::io::net::{Endpoint, POLL_INTERVAL, Socket, proxy_header};
use tercet_proto::internal::io::{channel, drain::Phase, link::Link, relay::Event};
use tercet_proto::internal::protocol::{stream::Id, timers::HALF_CLOSE, wire::Code, wire::Status};
use tokio::{io::AsyncWriteExt, time::Instant};
use tracing::info;

use super::{caller::Caller, resume};
use crate::logging::{LogEntry, LogKind};
use crate::policy::Purpose;
use crate::policy::destinations::{Handler, Service};
use crate::privileged::ServiceAccess;

pub async fn serve(
    caller: &Caller,
    mut channel: Link,
    name: Name,
    resume: Duration,
) -> Option<Link> {
    let request = || LogEntry { service: Some(&name), ..LogEntry::of("connect") };
    if let Some(handler) = handler(caller, &name) {
        return Box::pin(lend(caller, channel, &name, handler)).await;
    }
    let report = |event: Event<'_>| match event {
        Event::Interrupted(status) => caller.log_refusal(request(), status),
        // The address is the operator's business, and stays out of the answer.
        Event::Unreachable(error) => {
            let endpoint = target(caller, &name).map(|(endpoint, _)| endpoint.to_string());
            let cause = format!("{}: {error}", endpoint.unwrap_or_default());
            caller.log(request(), Code::Unreachable, Some(&cause));
        }
        Event::Answered => {
            caller.mark_as_tunnel();
            caller.log(request(), Code::Ok, None);
        }
        Event::Closed(outcome) => {
            caller.end_tunnel(outcome);
            caller.log_end(&name, outcome, false);
        }
    };
    let (meter, purpose) = (caller.meter(&name), Purpose::Connect(name.clone()));
    let interruption = pin!(caller.interruption(&purpose, Phase::Stopped));
    let wait = resume::grant(caller, resume);
    resume::allow(caller, &mut channel, &name, wait);
    let (dial, drain) =
        (Box::pin(dial(caller, &name, channel.stream_id())), &caller.shared.life.drain);
    let (relay, ok) = (caller.relay(&meter), Status::granting(wait));
    relay.answer(&mut channel, ok, dial, interruption, drain, report).await;
    channel.is_idle().then_some(channel)
}

/// Runs a handler of the embedding program's. The channel counts, and can be cut, until its last
/// bytes have gone, wherever the handler has moved it.
async fn lend(caller: &Caller, mut link: Link, name: &Name, handler: Handler) -> Option<Link> {
    let purpose = Purpose::Connect(name.clone());
    if let Err(status) = caller
        .unless_interrupted(&purpose, Phase::Stopped, caller.begin_stream(link.stream_id()))
        .await
    {
        link.fail(Some(status)).await;
        return None;
    }
    caller.log(LogEntry { service: Some(name), ..LogEntry::of("connect") }, Code::Ok, None);
    caller.mark_under_way();
    let _ = link.grant(Status::ok()).await;
    let log_abort = |cause: String| {
        if caller.shared.throttles.allow(LogKind::ClientNotes, &caller.name()).is_some() {
            info!(client = %caller.name(), service = %name, cause, "handler aborted");
        }
    };
    let (channel, mut loan) = channel::lend(link);
    let handle = async {
        let (handled, ()) = tokio::join!(handler(caller.name(), channel), loan.released());
        handled.err().map(|error| error.to_string()).inspect(|cause| log_abort(cause.clone()))
    };
    let handled = caller.unless_interrupted(&purpose, Phase::Stopped, handle).await;
    for (counter, len) in caller.stream_audit.bytes.iter().zip(loan.bytes()) {
        counter.inc_by(len);
    }
    caller.stream_audit.close(&caller.shared.audit, || match &handled {
        Ok(None) => (Code::Ok, None),
        Ok(Some(cause)) => (Code::Failed, Some(cause.clone())),
        Err(status) => (status.code(), Some(status.detail.clone())),
    });
    let mut link = loan.recall(handled.as_ref().err().map_or("", |status| &status.detail))?;
    let unwanted = caller.shared.life.drain.overtakes(Instant::now() + POLL_INTERVAL);
    let recycled = match handled {
        Ok(_) => {
            let recycle = link.recycle(HALF_CLOSE, unwanted);
            caller.unless_interrupted(&purpose, Phase::Stopped, recycle).await
        }
        Err(status) => Err(status),
    };
    let Err(status) = recycled else { return link.is_idle().then_some(link) };
    log_abort(status.detail.clone());
    link.fail(Some(status)).await;
    None
}

/// Dials the service, and then records that the stream begins, so that the OK may be sent. If a reload
/// moves the service meanwhile, its new address is dialled.
async fn dial(caller: &Caller, name: &Name, id: Option<Id>) -> io::Result<Socket> {
    loop {
        let wanted = target(caller, name).ok_or(io::ErrorKind::NotFound)?;
        let dialled = caller
            .shared
            .privileged
            .dial(ServiceAccess { peer: caller.proof.peer, service: name, endpoint: &wanted.0 })
            .await;
        if target(caller, name).as_ref() == Some(&wanted) {
            let (mut stream, (_, with_proxy_header)) = (dialled?, wanted);
            if with_proxy_header {
                // The target was reached, so a failure here is left for the relay to meet.
                let _ = stream.write_all(&proxy_header::encode(caller.from.addresses)).await;
            }
            caller.begin_stream(id).await;
            return Ok(stream);
        }
    }
}

fn handler(caller: &Caller, name: &Name) -> Option<Handler> {
    match caller.shared.life.policy().services.get(name)? {
        Service::Handler(handler) => Some(Arc::clone(handler)),
        Service::Target { .. } => None,
    }
}

fn target(caller: &Caller, name: &Name) -> Option<(Endpoint, bool)> {
    match caller.shared.life.policy().services.get(name)? {
        Service::Target { endpoint, proxy_header } => Some((endpoint.clone(), *proxy_header)),
        Service::Handler(_) => None,
    }
}
