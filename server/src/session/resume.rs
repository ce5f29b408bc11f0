//! Streams that wait for their client to come back, and `Resume`, with which it does.

use std::{sync::Arc, time::Duration};

use tercet_proto::Name;
use tercet_proto::internal::io::drain::Phase;
use tercet_proto::internal::io::link::{Link, NextChannel, Resumption};
use tercet_proto::internal::protocol::{
    record::ChannelError, stream::Id, wire::Code, wire::Status,
};
use tokio::time::{Instant, sleep_until};
use tracing::info;

use super::caller::Caller;
use crate::ledger::Entry;
use crate::logging::{LogEntry, LogKind};

/// The wait that a client gets for the one that it asked.
pub fn grant(caller: &Caller, asked: Duration) -> Duration {
    asked.min(caller.shared.life.policy().settings.max_resume)
}

/// Lets the caller's next stream be resumed, if `wait` is long enough to be sent.
pub fn allow(caller: &Caller, channel: &mut Link, service: &Name, wait: Duration) {
    let Some(ledger) = caller.ledger.as_ref().filter(|_| wait.as_millis() > 0) else { return };
    let (shared, client, service) = (Arc::clone(&caller.shared), caller.name(), service.clone());
    let session = caller.session.clone();
    let search = move |cause: &ChannelError| -> NextChannel {
        if shared.throttles.allow(LogKind::ClientNotes, &client).is_some() {
            info!(%client, %service, %session, %cause, "tunnel waiting to be resumed");
        }
        let (shared, since) = (Arc::clone(&shared), Instant::now());
        Box::pin(async move {
            let (_waiting, mut reloads) = (shared.metrics.waiting_stream(), shared.life.reloads());
            let cause = loop {
                let max_resume = reloads.borrow_and_update().settings.max_resume;
                tokio::select! {
                    _ = reloads.changed() => {}
                    // Nobody can connect any more.
                    () = shared.life.drain.reached(Phase::Draining) => break "the daemon is shutting down",
                    () = sleep_until(since + max_resume) => break "it has waited for --max-resume",
                }
            };
            Err(ChannelError::Unresumed(cause.into()))
        })
    };
    channel.resume_with(Resumption::new(ledger.expect_arrivals(true), search));
}

/// Hands the channel to its stream, which has kept its own slot and goes on checking the list.
pub async fn serve(caller: &Caller, mut channel: Link, id: Id) {
    let request = LogEntry::of("resume");
    let unknown = || Err(Status::new(Code::Invalid, "streams were not agreed"));
    let found = caller.ledger.as_ref().map_or_else(unknown, |ledger| ledger.find(id));
    // Otherwise thousands of resumptions would push out the entries that other requests need.
    if channel.stream_id().is_some_and(|own| own.number == 0) {
        caller.ledger.iter().for_each(Entry::forget);
    }
    match found {
        Ok(stream) => {
            // If the stream cannot take it, the client finds the channel cut, and asks again.
            if let Ok(place) = stream.try_reserve()
                && channel.grant(Status::ok()).await.is_ok()
            {
                caller.shared.metrics.resumptions.inc();
                caller.log(request, Code::Ok, None);
                place.send(channel);
            }
        }
        Err(status) => {
            if status.code() != Code::Finished {
                caller.log_refusal(request, &status);
            }
            channel.fail(Some(status)).await;
        }
    }
}
