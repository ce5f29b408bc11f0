//! UDP: a channel that carries the flows of a service, or those of a published port's visitors.

use std::sync::{Arc, Weak};
use std::{convert::Infallible, future::pending, io, net::IpAddr, time::Duration};

use prometheus_client::metrics::counter::Counter;
use tercet_proto::Name;
use tercet_proto::internal::datagrams::{self, Lane, Loss, Permit, Visit, Warden};
use tercet_proto::internal::net::{Endpoint, udp};
use tercet_proto::internal::wire::{Code, Status};
use tercet_proto::internal::{drain::Phase, link::Link, lock::lock, relay::RelayError};
use tracing::warn;

use super::caller::Caller;
use crate::host::Wish;
use crate::journal::{Lines, Request};
use crate::policy::{Purpose, destinations::Service};
use crate::registry::Desk;
use crate::registry::publishers::{History, Offer, PublisherId};
use crate::{limits::slots::Need, metrics::Account, origin::Whence, shared::Shared};

/// Each is searched for each datagram.
const MAX_LANES_PER_CLIENT: usize = 16;

struct Keeper {
    shared: Arc<Shared>,
    service: Name,
    account: Arc<Account>,
    bytes: [Counter; 2],
    /// If the lane is a publisher's.
    publisher: Option<(PublisherId, Arc<Desk>)>,
}

/// A publisher's place at its service's desk, given back on drop.
struct Listed(Arc<Desk>, PublisherId, u64);

pub async fn connect(caller: &Caller, channel: Link, service: Name) {
    let (request, purpose) = (
        Request { service: Some(&service), ..Request::of("connect") },
        Purpose::ConnectUdp(service.clone()),
    );
    let endpoint = target(&caller.shared, &service);
    let find = || async {
        let endpoint = endpoint.as_ref().ok_or(io::ErrorKind::NotFound)?;
        caller
            .shared
            .host
            .find_udp(Wish { peer: caller.proof.peer, service: &service, endpoint })
            .await
    };
    let status = match caller.unless_interrupted(&purpose, Phase::Draining, find()).await {
        Ok(Ok(addresses)) => {
            let lane = Lane::new(Keeper::new(caller, &service, None), addresses);
            let (own, find) = (Arc::clone(&lane), &find);
            let follow = async move { datagrams::follow(&own, find).await };
            return carry(caller, channel, lane, request, &purpose, endpoint.clone(), follow).await;
        }
        Ok(Err(error)) => Status::new(Code::Unreachable, error),
        Err(status) => status,
    };
    caller.log_refusal(request, &status);
    channel.fail(Some(status)).await;
}

pub async fn publish(caller: &Caller, channel: Link, service: Name) {
    let request = Request { service: Some(&service), ..Request::of("publish") };
    let (desk, publisher, client) =
        (caller.shared.registry.desk(&service), caller.publisher(), caller.name());
    let lane =
        Lane::new(Keeper::new(caller, &service, Some((publisher, Arc::clone(&desk)))), Vec::new());
    let number = {
        let mut lanes = lock(&desk.lanes);
        let own = lanes.channels().filter(|(_, owner, _)| **owner == client).count();
        (own < MAX_LANES_PER_CLIENT).then(|| lanes.park(publisher, &client, Arc::downgrade(&lane)))
    };
    if let Some(listed) = number.map(|number| Listed(desk, publisher, number)) {
        let stay_listed = async move {
            let _listed = listed;
            pending().await
        };
        return carry(
            caller,
            channel,
            lane,
            request,
            &Purpose::PublishUdp(service.clone()),
            None,
            stay_listed,
        )
        .await;
    }
    let status = Status::new(
        Code::Busy,
        format_args!("a client may publish one UDP name {MAX_LANES_PER_CLIENT} times"),
    );
    caller.log_refusal(request, &status);
    channel.fail(Some(status)).await;
}

/// A visitor stays with its publisher, and a new one gets a publisher as a TCP visitor would.
pub async fn serve_visitors(shared: &Shared, service: &Name, mut port: udp::Port) {
    let desk = shared.registry.desk(service);
    let take = |visitor: udp::Caller, datagram: &[u8]| {
        let turn_away = |reason, why: &str| {
            shared.metrics.drop_datagrams(reason, 1);
            if let Some(suppressed) = shared.journal.allow(Lines::VisitorFailures, service) {
                warn!(%service, from = %visitor.ip(), suppressed, "dropped a visitor's datagram: {why}");
            }
        };
        if !admits(shared, service, visitor.ip()) {
            return turn_away("visitor_address", "its address is not in --allow-visitors");
        }
        let mut lanes = lock(&desk.lanes);
        let known = lanes
            .channels()
            .filter_map(|(.., lane)| lane.upgrade())
            .find(|lane| lane.knows(&visitor));
        let lane = known.or_else(|| lanes.choose_lasting(&History::default())?.1.upgrade());
        drop(lanes);
        match lane {
            Some(lane) => lane.receive(visitor, datagram),
            None => turn_away("no_publisher", "no client is publishing it"),
        }
    };
    loop {
        port.receive(take).await;
    }
}

/// Datagrams have no end to wait for, so a drain closes the channel at once. So does a reload that
/// changes what it was opened with, and the client then opens another. `beside` runs for as long as the lane.
async fn carry(
    caller: &Caller,
    mut channel: Link,
    lane: Arc<Lane>,
    request: Request<'_>,
    purpose: &Purpose,
    endpoint: Option<Endpoint>,
    beside: impl Future<Output = Infallible>,
) {
    let (Some(service), client) = (request.service, caller.name()) else { return };
    caller.slot.set_tunnel(true);
    caller.log(request, Code::Ok, None);
    let is_unchanged =
        || match caller.name() == client && target(&caller.shared, service) == endpoint {
            true => Ok(()),
            false => Err(Status::new(Code::Expired, "the daemon's settings have changed")),
        };
    let relay = async {
        channel.send_ok().await?;
        datagrams::carry(&mut channel, &lane, false).await
    };
    let error = tokio::select! {
        biased;
        status = caller.interruption(purpose, Phase::Draining) => RelayError::Interrupted(status),
        status = caller.shared.life.objection(is_unchanged) => RelayError::Interrupted(status),
        Err(error) = relay => error.into(),
        never = beside => match never {},
    };
    drop(lane);
    if !matches!(&error, RelayError::Channel(error) if error.is_expired()) {
        caller.log_end(service, Err(&error), false);
    }
    channel.fail(error.status()).await;
}

fn target(shared: &Shared, service: &Name) -> Option<Endpoint> {
    let Service::Target { endpoint, .. } = shared.life.policy().services.get(service)?.clone()
    else {
        return None;
    };
    Some(endpoint)
}

fn admits(shared: &Shared, service: &Name, visitor: IpAddr) -> bool {
    shared.life.policy().admits_visitor(service, Whence(Some(visitor), None))
}

impl Drop for Listed {
    fn drop(&mut self) {
        lock(&self.0.lanes).withdraw_lasting(self.1, self.2);
    }
}

impl Keeper {
    fn new(caller: &Caller, service: &Name, publisher: Option<(PublisherId, Arc<Desk>)>) -> Self {
        let shared = Arc::clone(&caller.shared);
        let (account, bytes) =
            (shared.metrics.account(&caller.name()), shared.metrics.bytes(service));
        Self { shared, service: service.clone(), account, bytes, publisher }
    }
}

impl Warden for Keeper {
    fn admit_flow(&self) -> Option<Permit> {
        let (shared, account) = (Arc::clone(&self.shared), Arc::clone(&self.account));
        let slot = shared.limits.slots.claim();
        if slot.take(&account.name, Need::Flow, shared.life.policy().max_per_client()).is_err() {
            shared.limits.note_refused_flow(&account.name);
            return None;
        }
        slot.rest();
        Some(Box::new(move |is_idle| {
            slot.is_held() && !(is_idle && shared.limits.is_short_of_flows(&account.name))
        }))
    }

    fn idle_timeout(&self) -> Duration {
        self.shared.life.policy().settings.udp_timeout
    }

    fn unreachable(&self, error: Option<&io::Error>) {
        let Self { shared, service, account, publisher, .. } = self;
        if let Some((id, desk)) = publisher {
            lock(&desk.lanes).shun(Offer::on_lasting_channel(*id));
        }
        let kind = if publisher.is_some() { "visitor" } else { "connect" };
        shared.metrics.refusal(Code::Unreachable.word());
        if let Some(suppressed) = shared.journal.allow(Lines::VisitorFailures, service) {
            let cause = match error.zip(target(shared, service)) {
                Some((error, target)) => format!("cannot reach the target {target}: {error}"),
                None => "the publisher's target has refused a datagram".into(),
            };
            warn!(client = %account.name, %service, outcome = %"unreachable", cause, suppressed, "{kind}");
        }
    }

    fn answered(&self) {
        if let Some((id, desk)) = &self.publisher {
            lock(&desk.lanes).praise(Offer::on_lasting_channel(*id));
        }
    }

    /// Some services never answer, so silence counts only beside a publisher that does.
    fn is_outdone(&self) -> bool {
        let Some((id, desk)) = &self.publisher else { return false };
        let mut lanes = lock(&desk.lanes);
        lanes.shun(Offer::on_lasting_channel(*id));
        lanes.has_healthy_besides(*id)
    }

    fn offer_elsewhere(&self, visit: Visit) -> bool {
        let Some((_, desk)) = &self.publisher else { return false };
        let mut lanes = lock(&desk.lanes);
        let has_failed = |lane: &Weak<Lane>| {
            lane.upgrade().is_some_and(|it| visit.failed_by.contains(&it.number))
        };
        let failures =
            lanes.channels().filter(|(.., lane)| has_failed(lane)).map(|(id, ..)| (id, true));
        let history = History { failures: failures.collect(), unanswered: Vec::new() };
        let next = lanes.choose_lasting(&history).and_then(|(_, lane)| lane.upgrade());
        drop(lanes);
        let Some(next) = next else {
            self.lose(Loss::Undeliverable, visit.unanswered.len().max(1) as u64);
            return false;
        };
        next.adopt(visit);
        true
    }

    fn allows(&self, caller: IpAddr) -> bool {
        admits(&self.shared, &self.service, caller)
    }

    fn count(&self, direction: usize, len: usize) {
        for counters in [&self.bytes, &self.account.bytes] {
            counters.get(direction).map(|counter| counter.inc_by(len as u64));
        }
    }

    fn lose(&self, loss: Loss, datagrams: u64) {
        self.shared.metrics.drop_datagrams(loss.word(), datagrams);
    }
}
