//! The next request on an idle channel.

use std::time::Duration;

use tercet_proto::Name;
use tercet_proto::internal::wire::{
    Code, Connect, ControlBody, DATAGRAMS, DESCRIBE, EXPIRY, Publish, Resume, Status,
};
use tercet_proto::internal::{drain::Phase, key::KeyRequest, link::Link};
use tercet_proto::internal::{
    record::ChannelError, stream::Id, timers::IDLE_EXPIRY, timers::IDLE_KEEPALIVE,
};
use tokio::time::{Instant, timeout_at};
use tracing::debug;

use super::caller::Caller;
use crate::{logging::LogEntry, policy::Purpose};

const BAD_ID: &str = "that is not the id of a stream";

/// A request that is well formed, and was allowed when it came.
pub enum Wanted {
    /// With how long its stream should wait to be resumed.
    Connect(Name, Duration),
    Key(KeyRequest),
    Publish(Name, Duration),
    /// With the number of the attempt.
    Resume(Id, u64),
    Description,
    ConnectUdp(Name),
    PublishUdp(Name),
}

/// The request, or the status with which to fail the channel. That is `late` if none comes in time.
pub async fn receive(
    caller: &Caller,
    channel: &mut Link,
    limit: Duration,
    late: impl FnOnce() -> Status,
) -> Result<Box<Wanted>, Option<Status>> {
    let wait = listen(caller, channel, limit);
    let received = caller.unless_interrupted(&Purpose::Idle, Phase::Draining, wait).await?;
    let body = received.ok_or_else(late)?.map_err(|error| {
        match error.status() {
            Some(status) if status.code() == Code::Invalid => {
                caller.log(LogEntry::of("request"), Code::Invalid, Some(&error))
            }
            _ => debug!(client = %caller.name(), cause = %error, "idle channel closed"),
        }
        error.status()
    })?;
    let name = |text: String| text.parse::<Name>().map_err(|rule| rule.to_string());
    let wait = |ms| channel.resumable_for(Duration::from_millis(ms));
    let mut replaced = None;
    let (kind, wanted) = match body {
        ControlBody::Connect(Connect { service, udp: true, .. })
            if channel.has_feature(DATAGRAMS) =>
        {
            ("connect", name(service).map(Wanted::ConnectUdp))
        }
        ControlBody::Publish(Publish { service, udp: true, .. })
            if channel.has_feature(DATAGRAMS) =>
        {
            ("publish", name(service).map(Wanted::PublishUdp))
        }
        ControlBody::Connect(Connect { service, resume_ms, replaces, .. }) => {
            replaced = replaces.filter(|_| channel.has_streams()).map(|id| Id::from_wire(Some(id)));
            ("connect", name(service).map(|name| Wanted::Connect(name, wait(resume_ms))))
        }
        ControlBody::Publish(Publish { service, resume_ms, .. }) => {
            ("publish", name(service).map(|name| Wanted::Publish(name, wait(resume_ms))))
        }
        ControlBody::Resume(Resume { stream, attempt }) => (
            "resume",
            Id::from_wire(stream).map(|id| Wanted::Resume(id, attempt)).ok_or(BAD_ID.into()),
        ),
        ControlBody::ExportKey(export) => {
            let lifetime =
                Some(export.expire_ms).filter(|ms| *ms > 0 && channel.has_feature(EXPIRY));
            let request = KeyRequest::new(&export.label, export.length as usize)
                .and_then(|request| request.expiring(lifetime.map(Duration::from_millis)));
            ("key", request.map(Wanted::Key).map_err(|invalid| invalid.to_string()))
        }
        ControlBody::Describe(_) if channel.has_feature(DESCRIBE) => {
            ("describe", Ok(Wanted::Description))
        }
        _ => ("request", Err("that is not a request".into())),
    };
    let wanted = wanted.map_err(|cause| Status::new(Code::Invalid, cause));
    let wanted = wanted.inspect_err(|status| caller.log_refusal(LogEntry::of(kind), status))?;
    let (purpose, service) = match &wanted {
        Wanted::Connect(name, _) => (Purpose::Connect(name.clone()), Some(name)),
        Wanted::Publish(name, _) => (Purpose::Publish(name.clone()), Some(name)),
        Wanted::ConnectUdp(name) => (Purpose::ConnectUdp(name.clone()), Some(name)),
        Wanted::PublishUdp(name) => (Purpose::PublishUdp(name.clone()), Some(name)),
        Wanted::Key(_) => (Purpose::ExportKey, None),
        Wanted::Resume(..) | Wanted::Description => (Purpose::Idle, None),
    };
    let request = LogEntry { service, ..LogEntry::of(kind) };
    if let Err(mut status) = caller.authorize(&purpose) {
        caller.log_refusal(request, &status);
        caller.shared.life.policy().advise(caller.proof.peer.as_ref(), &purpose, &mut status);
        return Err(Some(status));
    }
    if let Some((id, page)) = replaced.zip(caller.page.as_ref()) {
        let outcome =
            id.map_or_else(|| Err(Status::new(Code::Invalid, BAD_ID)), |id| page.replace(id));
        outcome.inspect_err(|status| caller.log_refusal(request, status))?;
    }
    Ok(wanted.into())
}

/// Keepalives tell the client that the channel is alive, and so fit for data before the answer.
async fn listen(
    caller: &Caller,
    channel: &mut Link,
    limit: Duration,
) -> Option<Result<ControlBody, ChannelError>> {
    let now = Instant::now();
    let deadline = now.checked_add(limit).unwrap_or(now + IDLE_EXPIRY);
    let mut due = match channel.stream_id() {
        Some(Id { number: 1.., .. }) => now + IDLE_KEEPALIVE,
        Some(_) if caller.slot.is_held() => now,
        _ => deadline,
    };
    loop {
        match timeout_at(due.min(deadline), channel.receive()).await {
            Ok(received) => return Some(received),
            Err(_) if due >= deadline => return None,
            // If this fails, the next read says why.
            Err(_) => drop(timeout_at(deadline, channel.send_keepalive()).await),
        }
        due = Instant::now() + IDLE_KEEPALIVE;
    }
}
