//! One connection, from its handshake to the end of its last request.

mod admit;
mod caller;
mod connect;
pub mod datagrams;
mod export;
mod join;
pub mod proxied;
mod publish;
mod renew;
mod request;
mod resume;
mod stream_audit;
pub mod visit;

use std::{pin::Pin, pin::pin, sync::Arc};

use tercet_proto::internal::io::poll_when_woken::poll_when_woken;
use tercet_proto::internal::io::{description, drain::Phase, link::Link, opening::Opening};
use tercet_proto::internal::protocol::schedule::Exporter;
use tercet_proto::internal::protocol::timers::{IDLE_EXPIRY, LAST_WORDS, LINGER};
use tercet_proto::internal::protocol::wire::{Code, Description, Status};
use tokio::time::sleep;

use self::admit::{Admitted, admit};
use self::{caller::Caller, request::Request};
use crate::{limits::slots::Use, logging::LogEntry, origin::Origin, shared::Shared};

/// The stages that a tunnel has left behind are boxed, so that it does not keep their memory.
pub fn serve(shared: Arc<Shared>, opening: Opening, from: Origin) -> impl Future<Output = ()> {
    run(Box::pin(async move { admit(&shared, opening, from).await }))
}

async fn run(admission: Pin<Box<impl Future<Output = Option<Box<Admitted>>>>>) {
    let Some(admitted) = admission.await else { return };
    let _open = admitted.caller.shared.metrics.open_channel();
    // Its slot is another's by now, so it may not linger over its descriptors.
    let eviction = admitted.caller.slot.eviction();
    let overstay = pin!(async {
        eviction.comes().await;
        Box::pin(sleep(LAST_WORDS)).await;
    });
    tokio::select! {
        biased;
        () = carry_out(admitted) => {}
        () = poll_when_woken(overstay) => {}
    }
}

async fn carry_out(admitted: Box<Admitted>) {
    let Admitted { caller, mut channel, exporter, mut request } = *{ admitted };
    let mut exporter = Some(exporter);
    loop {
        let late = || Status::new(Code::Expired, "no request came in time");
        let received = match request.take() {
            Some(request) => Ok(request),
            None => Box::pin(request::receive(&caller, &mut channel, IDLE_EXPIRY, late)).await,
        };
        let Some(idle) = answer(&caller, channel, received, exporter.take()).await else { return };
        channel = idle;
        if let Err(status) = caller.become_idle() {
            return Box::pin(channel.fail(Some(status))).await;
        }
    }
}

type Answering<'a> = Pin<Box<dyn Future<Output = Option<Link>> + Send + 'a>>;

/// Gives the channel back if it can carry another request. Only its first has the `exporter`.
fn answer(
    caller: &Caller,
    channel: Link,
    request: Result<Box<Request>, Option<Status>>,
    exporter: Option<Exporter>,
) -> Answering<'_> {
    let status = match (request.map(|wanted| *wanted), exporter) {
        (Ok(Request::Connect(name, asked)), _) => {
            caller.slot.set_use(Use::Working);
            return Box::pin(connect::serve(caller, channel, name, asked));
        }
        (Ok(Request::Publish(name, asked)), _) => {
            return Box::pin(publish::serve(caller, channel, name, asked));
        }
        (Ok(Request::ConnectUdp(name)), _) => {
            caller.slot.set_use(Use::Working);
            return then_close(datagrams::connect(caller, channel, name));
        }
        (Ok(Request::PublishUdp(name)), _) => {
            caller.slot.set_use(Use::Working);
            return then_close(datagrams::publish(caller, channel, name));
        }
        (Ok(Request::Resume(id)), _) => {
            return then_close(resume::serve(caller, channel, id));
        }
        (Ok(Request::Key(request)), Some(exporter)) => {
            caller.slot.set_use(Use::Working);
            return then_close(export::serve(
                caller,
                channel,
                exporter.export(&request),
                request.lifetime,
            ));
        }
        (Ok(Request::Description), _) => {
            match caller
                .shared
                .life
                .policy()
                .describe(caller.proof.peer.as_ref(), caller.proof.features)
            {
                Ok(description) => {
                    caller.log(LogEntry::of("describe"), Code::Ok, None);
                    return Box::pin(describe(caller, channel, description));
                }
                Err(status) => Some(status),
            }
        }
        (Ok(Request::Key(_)), None) => {
            let status = Status::new(Code::Invalid, "a key needs a handshake of its own");
            caller.log_refusal(LogEntry::of("key"), &status);
            Some(status)
        }
        // Only the stream is refused, so the channel may carry the next.
        (Err(Some(status)), _) if status.code() == Code::Forbidden => {
            return Box::pin(async move {
                let mut channel = channel;
                channel.abandon_stream(Some(status)).await;
                channel.is_idle().then_some(channel)
            });
        }
        (Err(status), _) => status,
    };
    then_close(channel.fail(status))
}

/// A description counts as a stream, so that a forward can check its service on a channel that it keeps.
async fn describe(caller: &Caller, channel: Link, description: Description) -> Option<Link> {
    if !caller.may_begin(channel.stream_id()) {
        return None;
    }
    let mut channel = description::send(channel, &description).await?;
    let unwanted = caller.shared.life.drain.reached(Phase::Draining);
    channel.recycle(LINGER, unwanted).await.then_some(channel)
}

fn then_close<'a>(work: impl Future<Output = ()> + Send + 'a) -> Answering<'a> {
    Box::pin(async {
        work.await;
        None
    })
}
