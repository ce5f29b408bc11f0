//! The next request on an idle channel.

use std::time::Duration;

use tercet_proto::Name;
use tercet_proto::internal::io::{drain::Phase, link::Link};
use tercet_proto::internal::protocol::wire::{
    Code, Connect, ControlBody, DATAGRAMS, DESCRIBE, EXPIRY, Publish, Resume, Status,
};
use tercet_proto::internal::protocol::{key::KeyRequest, stream::Id};
use tokio::time::timeout;
use tracing::debug;

use super::caller::Caller;
use crate::{logging::LogEntry, policy::Purpose};

const BAD_ID: &str = "that is not the id of a stream";

/// A request that is well formed, and was allowed when it came.
pub enum Request {
    /// With how long its stream should wait to be resumed.
    Connect(Name, Duration),
    Key(KeyRequest),
    Publish(Name, Duration),
    Resume(Id),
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
) -> Result<Box<Request>, Option<Status>> {
    let wait = timeout(limit, channel.receive());
    let received = caller.unless_interrupted(&Purpose::Idle, Phase::Draining, wait).await?;
    let body = received.map_err(|_| late())?.map_err(|error| {
        match error.status() {
            Some(status) if status.code() == Code::Invalid => {
                caller.log(LogEntry::of("request"), Code::Invalid, Some(&error))
            }
            _ => debug!(client = %caller.name(), cause = %error, "idle channel closed"),
        }
        error.status()
    })?;
    let name = |text: String| text.parse::<Name>().map_err(|rule| rule.to_string());
    let wait = |ms| Duration::from_millis(if channel.has_streams() { ms } else { 0 });
    let mut replaced = None;
    let (kind, wanted) = match body {
        ControlBody::Connect(Connect { service, udp: true, .. })
            if channel.has_feature(DATAGRAMS) =>
        {
            ("connect", name(service).map(Request::ConnectUdp))
        }
        ControlBody::Publish(Publish { service, udp: true, .. })
            if channel.has_feature(DATAGRAMS) =>
        {
            ("publish", name(service).map(Request::PublishUdp))
        }
        ControlBody::Connect(Connect { service, resume_ms, replaces, .. }) => {
            replaced = replaces.filter(|_| channel.has_streams()).map(|id| Id::from_wire(Some(id)));
            ("connect", name(service).map(|name| Request::Connect(name, wait(resume_ms))))
        }
        ControlBody::Publish(Publish { service, resume_ms, .. }) => {
            ("publish", name(service).map(|name| Request::Publish(name, wait(resume_ms))))
        }
        ControlBody::Resume(Resume { stream, .. }) => {
            ("resume", Id::from_wire(stream).map(Request::Resume).ok_or(BAD_ID.into()))
        }
        ControlBody::ExportKey(export) => {
            let lifetime =
                Some(export.expire_ms).filter(|ms| *ms > 0 && channel.has_feature(EXPIRY));
            let request = KeyRequest::new(&export.label, export.length as usize)
                .and_then(|request| request.expiring(lifetime.map(Duration::from_millis)));
            ("key", request.map(Request::Key).map_err(|invalid| invalid.to_string()))
        }
        ControlBody::Describe(_) if channel.has_feature(DESCRIBE) => {
            ("describe", Ok(Request::Description))
        }
        _ => ("request", Err("that is not a request".into())),
    };
    let wanted = wanted.map_err(|cause| Status::new(Code::Invalid, cause));
    let wanted = wanted.inspect_err(|status| caller.log_refusal(LogEntry::of(kind), status))?;
    let (purpose, service) = match &wanted {
        Request::Connect(name, _) => (Purpose::Connect(name.clone()), Some(name)),
        Request::Publish(name, _) => (Purpose::Publish(name.clone()), Some(name)),
        Request::ConnectUdp(name) => (Purpose::ConnectUdp(name.clone()), Some(name)),
        Request::PublishUdp(name) => (Purpose::PublishUdp(name.clone()), Some(name)),
        Request::Key(_) => (Purpose::ExportKey, None),
        Request::Resume(..) | Request::Description => (Purpose::Idle, None),
    };
    let request = LogEntry { service, ..LogEntry::of(kind) };
    // A resumption is no new stream, and a description opens nothing.
    let is_recordable =
        || if let Purpose::Idle = purpose { Ok(()) } else { caller.shared.check_audit() };
    if let Err(mut status) = caller.authorize(&purpose).and_then(|_| is_recordable()) {
        caller.log_refusal(request, &status);
        caller.shared.life.policy().advise(caller.proof.peer.as_ref(), &purpose, &mut status);
        return Err(Some(status));
    }
    if let Some((id, ledger)) = replaced.zip(caller.ledger.as_ref()) {
        let outcome =
            id.map_or_else(|| Err(Status::new(Code::Invalid, BAD_ID)), |id| ledger.replace(id));
        outcome.inspect_err(|status| caller.log_refusal(request, status))?;
    }
    Ok(wanted.into())
}
