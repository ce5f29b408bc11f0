//! A visitor to a published service.

use std::sync::Arc;

use tercet_proto::Name;
use tercet_proto::internal::{drain::Phase, net::Stream, timers::VISITOR_PATIENCE};
use tokio::{sync::oneshot, time::timeout};
use tracing::warn;

use crate::registry::{Claim, Desk};
use crate::{origin::Origin, shared::Shared};

/// Finds a visitor a channel, whose task then relays for it.
pub async fn serve(shared: Arc<Shared>, service: Name, visitor: Stream) {
    visitor.reset_on_drop(true);
    if let Some(channel) = find_channel(&shared, &service, Origin(visitor.addresses())).await {
        let _ = channel.send(visitor);
    }
}

pub async fn find_channel(
    shared: &Shared,
    service: &Name,
    from: Origin,
) -> Option<oneshot::Sender<Stream>> {
    let turn_away = |reason, why: &str| {
        shared.metrics.refusal(reason);
        if let Some(suppressed) = shared.journal.visitor_warnings.allow() {
            warn!(%service, %from, suppressed, "reset a visitor: {why}");
        }
        None
    };
    let desk = desk(shared, service);
    let Ok(_waiting) = desk.waiting_room.try_acquire() else {
        return turn_away("visitor_limit", "too many are waiting");
    };
    let _slot = shared.take_slot(from)?;
    let address = from.0.map_or_else(String::new, |(remote, _)| remote.to_string());
    let search = async {
        loop {
            let (answer, answered) = oneshot::channel();
            let _ = desk.take_last_parked().await.send(Claim { address: address.clone(), answer });
            if let Ok(answer) = answered.await {
                return answer;
            }
        }
    };
    let found = shared.life.drain.until(Phase::Draining, timeout(VISITOR_PATIENCE, search)).await?;
    let patience = VISITOR_PATIENCE.as_secs();
    found.unwrap_or_else(|_| {
        turn_away("no_publisher", &format!("no client has taken it in {patience} s"))
    })
}

pub fn desk(shared: &Shared, service: &Name) -> Arc<Desk> {
    let services = shared.life.policy().published.len().max(1);
    shared.registry.desk(service, shared.limits.waiting_visitors.div_ceil(services))
}
