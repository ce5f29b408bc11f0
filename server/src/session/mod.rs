//! One connection, from its handshake to the end of its request.

mod admit;
mod caller;
mod connect;
mod export;
pub mod proxied;
mod publish;
mod request;
pub mod visit;

use std::sync::Arc;

use tercet_proto::internal::opening::Opening;
use tercet_proto::internal::timers::{IDLE_EXPIRY, LAST_WORDS};
use tercet_proto::internal::wire::{Code, Status};
use tokio::time::sleep;

use self::admit::{Admitted, admit};
use self::request::Wanted;
use crate::{limits::slots::Use, origin::Origin, shared::Shared};

/// The stages that a tunnel has left behind are boxed, so that it does not keep their memory.
pub async fn serve(shared: Arc<Shared>, opening: Box<Opening>, from: Origin) {
    let Some(admitted) = Box::pin(admit(&shared, *opening, from)).await else { return };
    let _open = shared.metrics.open_channel();
    // Its slot is another's by now, so it may not linger over its descriptors.
    let eviction = admitted.caller.slot.eviction();
    let overstay = async {
        eviction.comes().await;
        Box::pin(sleep(LAST_WORDS)).await;
    };
    tokio::select! {
        biased;
        () = carry_out(admitted) => {}
        () = overstay => {}
    }
}

async fn carry_out(admitted: Box<Admitted>) {
    let Admitted { caller, mut channel, exporter, wanted } = *admitted;
    let late = || Status::new(Code::Expired, "no request came in time");
    let wanted = match wanted {
        Some(wanted) => Ok(wanted),
        None => Box::pin(request::receive(&caller, &mut channel, IDLE_EXPIRY, late)).await,
    };
    if matches!(wanted, Ok(Wanted::Key(_) | Wanted::Connect(_))) {
        caller.slot.set_use(Use::Working);
    }
    match wanted {
        Ok(Wanted::Key(request)) => {
            let key = exporter.export(&request);
            drop(exporter);
            Box::pin(export::serve(caller, channel, key)).await;
        }
        Ok(Wanted::Connect(name)) => {
            drop(exporter);
            Box::pin(connect::serve(caller, channel, name)).await;
        }
        Ok(Wanted::Publish(name)) => {
            drop(exporter);
            Box::pin(publish::serve(caller, channel, name)).await;
        }
        Err(status) => Box::pin(channel.fail(status)).await,
    }
}
