//! The one request that a channel carries.

use std::time::Duration;

use tercet_proto::Name;
use tercet_proto::internal::wire::{Code, ControlBody, Status};
use tercet_proto::internal::{drain::Phase, key::KeyRequest, link::Link};
use tokio::time::timeout;
use tracing::debug;

use super::caller::Caller;
use crate::{journal::Request, policy::Purpose};

/// A request that is well formed, and was allowed when it came.
pub enum Wanted {
    Connect(Name),
    Key(KeyRequest),
    Publish(Name),
}

/// The request, or the status with which to fail the channel. That is `late` if none comes in time.
pub async fn receive(
    caller: &Caller,
    channel: &mut Link,
    limit: Duration,
    late: impl FnOnce() -> Status,
) -> Result<Wanted, Option<Status>> {
    let wait = timeout(limit, channel.receive());
    let received = caller.unless_interrupted(&Purpose::Idle, Phase::Draining, wait).await?;
    let body = received.map_err(|_| late())?.map_err(|error| {
        match error.status() {
            Some(status) if status.code() == Code::Invalid => {
                caller.log(Request::of("request"), Code::Invalid, Some(&error))
            }
            _ => debug!(client = %caller.name(), cause = %error, "idle channel closed"),
        }
        error.status()
    })?;
    let name = |text: String| text.parse::<Name>().map_err(|rule| rule.to_string());
    let (kind, wanted) = match body {
        ControlBody::Connect(connect) => ("connect", name(connect.service).map(Wanted::Connect)),
        ControlBody::Publish(publish) => ("publish", name(publish.service).map(Wanted::Publish)),
        ControlBody::ExportKey(export) => {
            let request = KeyRequest::new(&export.label, export.length as usize);
            ("key", request.map(Wanted::Key).map_err(|invalid| invalid.to_string()))
        }
        _ => ("request", Err("that is not a request".into())),
    };
    let wanted = wanted.map_err(|cause| Status::new(Code::Invalid, cause));
    let wanted = wanted.inspect_err(|status| caller.log_refusal(Request::of(kind), status))?;
    let (purpose, service) = match &wanted {
        Wanted::Connect(name) => (Purpose::Connect(name.clone()), Some(name)),
        Wanted::Publish(name) => (Purpose::Publish(name.clone()), Some(name)),
        Wanted::Key(_) => (Purpose::ExportKey, None),
    };
    let request = Request { service, ..Request::of(kind) };
    caller.authorize(&purpose).inspect_err(|status| caller.log_refusal(request, status))?;
    Ok(wanted)
}
