//! UDP: a channel that carries the flows of a service, or those of a published port's visitors.

use std::sync::{Arc, Weak};
use std::{convert::Infallible, future::pending, io, net::IpAddr, time::Duration};

use prometheus_client::metrics::counter::Counter;
use tercet_proto::Name;
use tercet_proto::internal::io::datagrams::{self, Handoff, Loss, MuxOwner, Permit, UdpMux};
use tercet_proto::internal::io::relay::RelayError;
use tercet_proto::internal::io::{drain::Phase, link::Link, net::Endpoint, net::udp};
use tercet_proto::internal::os::lock::lock;
use tercet_proto::internal::protocol::wire::{Code, Status};
use tracing::warn;

use super::caller::Caller;
use crate::logging::{LogEntry, LogKind};
use crate::policy::{Purpose, destinations::Service};
use crate::privileged::ServiceAccess;
use crate::registry::Publication;
use crate::registry::publishers::{History, Offer, PublisherId};
use crate::{limits::slots::Need, metrics::Account, origin::RemoteAddress, shared::Shared};

/// A client's channels for one UDP name are capped, since each is searched for each datagram.
const MAX_MUXES_PER_CLIENT: usize = 16;

struct DaemonMuxOwner {
    shared: Arc<Shared>,
    service: Name,
    account: Arc<Account>,
    bytes: [Counter; 2],
    stream_bytes: [Counter; 2],
    /// The publisher and its service, if this mux is a publisher's.
    publisher: Option<Publisher>,
}

type Publisher = (PublisherId, Arc<Publication>);

/// A mux's entry among its service's publishers, removed on drop.
struct Listed(Arc<Publication>, PublisherId, u64);

pub async fn connect(caller: &Caller, channel: Link, service: Name) {
    let request = LogEntry { service: Some(&service), ..LogEntry::of("connect") };
    let purpose = Purpose::ConnectUdp(service.clone());
    let endpoint = target(&caller.shared, &service);
    let find = || async {
        let endpoint = endpoint.as_ref().ok_or(io::ErrorKind::NotFound)?;
        let access = ServiceAccess { peer: caller.proof.peer, service: &service, endpoint };
        caller.shared.privileged.find_udp(access).await
    };
    let status = match caller.unless_interrupted(&purpose, Phase::Draining, find()).await {
        Ok(Ok(addresses)) => {
            let mux = UdpMux::new(DaemonMuxOwner::new(caller, &service, None), addresses);
            let (own, find) = (Arc::clone(&mux), &find);
            let follow = async move { datagrams::follow(&own, find).await };
            return carry(caller, channel, mux, request, &purpose, endpoint.clone(), follow).await;
        }
        Ok(Err(error)) => Status::new(Code::Unreachable, error),
        Err(status) => status,
    };
    caller.log_refusal(request, &status);
    channel.fail(Some(status)).await;
}

pub async fn publish(caller: &Caller, channel: Link, service: Name) {
    let request = LogEntry { service: Some(&service), ..LogEntry::of("publish") };
    let (publication, publisher, client) =
        (caller.shared.registry.publication(&service), caller.publisher(), caller.name());
    let owner = DaemonMuxOwner::new(caller, &service, Some((publisher, Arc::clone(&publication))));
    let mux = UdpMux::new(owner, Vec::new());
    let number = {
        let mut muxes = lock(&publication.muxes);
        let own = muxes.channels().filter(|(_, owner, _)| **owner == client).count();
        (own < MAX_MUXES_PER_CLIENT).then(|| muxes.park(publisher, &client, Arc::downgrade(&mux)))
    };
    if let Some(listed) = number.map(|number| Listed(publication, publisher, number)) {
        let stay_listed = async move {
            let _listed = listed;
            pending().await
        };
        let purpose = Purpose::PublishUdp(service.clone());
        return carry(caller, channel, mux, request, &purpose, None, stay_listed).await;
    }
    let cause = format!("a client may publish one UDP name {MAX_MUXES_PER_CLIENT} times");
    let status = Status::new(Code::Busy, cause);
    caller.log_refusal(request, &status);
    channel.fail(Some(status)).await;
}

/// A visitor stays with its publisher, and a new one gets a publisher as a TCP visitor would.
pub async fn serve_visitors(shared: &Shared, service: &Name, mut port: udp::Port) {
    let publication = shared.registry.publication(service);
    let take = |visitor: udp::UdpSender, datagram: &[u8]| {
        let turn_away = |reason, why: &str| {
            shared.metrics.drop_datagrams(reason, 1);
            if let Some(suppressed) = shared.throttles.allow(LogKind::VisitorFailures, service) {
                warn!(%service, from = %visitor.ip(), suppressed, "dropped a visitor's datagram: {why}");
            }
        };
        if !admits(shared, service, visitor.ip()) {
            return turn_away("visitor_address", "its address is not in --allow-visitors");
        }
        let mut muxes = lock(&publication.muxes);
        let known =
            muxes.channels().filter_map(|(.., mux)| mux.upgrade()).find(|mux| mux.knows(&visitor));
        let mux = known.or_else(|| muxes.choose_lasting(&History::default())?.1.upgrade());
        drop(muxes);
        match mux {
            Some(mux) => mux.receive(visitor, datagram),
            None => turn_away("no_publisher", "no client is publishing it"),
        }
    };
    loop {
        port.receive(take).await;
    }
}

/// Carries a mux over a channel, and runs `beside` for as long. Datagrams have no end to wait for,
/// so a drain closes the channel at once. So does a reload that changes what it was opened with,
/// and the client then opens another.
async fn carry(
    caller: &Caller,
    mut channel: Link,
    mux: Arc<UdpMux>,
    request: LogEntry<'_>,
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
        channel.grant(Status::ok()).await?;
        datagrams::carry(&mut channel, &mux, false).await
    };
    let error = tokio::select! {
        biased;
        status = caller.interruption(purpose, Phase::Draining) => RelayError::Interrupted(status),
        status = caller.shared.life.until_refused(is_unchanged) => RelayError::Interrupted(status),
        Err(error) = relay => error.into(),
        never = beside => match never {},
    };
    drop(mux);
    caller.end_tunnel(Err(&error));
    if !matches!(&error, RelayError::Channel(error) if error.is_expired()) {
        caller.log_end(service, Err(&error), false);
    }
    channel.fail(error.status()).await;
}

fn target(shared: &Shared, service: &Name) -> Option<Endpoint> {
    match shared.life.policy().services.get(service)? {
        Service::Target { endpoint, .. } => Some(endpoint.clone()),
        Service::Handler(_) => None,
    }
}

fn admits(shared: &Shared, service: &Name, visitor: IpAddr) -> bool {
    shared.life.policy().admits_visitor(service, RemoteAddress(Some(visitor), None))
}

impl Drop for Listed {
    fn drop(&mut self) {
        lock(&self.0.muxes).withdraw_lasting(self.1, self.2);
    }
}

impl DaemonMuxOwner {
    fn new(caller: &Caller, service: &Name, publisher: Option<Publisher>) -> Self {
        let shared = Arc::clone(&caller.shared);
        let (account, bytes) =
            (shared.metrics.account(&caller.name()), shared.metrics.bytes(service));
        let stream_bytes = caller.stream_audit.bytes.clone();
        Self { shared, service: service.clone(), account, bytes, stream_bytes, publisher }
    }
}

impl MuxOwner for DaemonMuxOwner {
    fn admit_flow(&self) -> Option<Permit> {
        let (shared, account) = (Arc::clone(&self.shared), Arc::clone(&self.account));
        shared.check_audit().ok()?;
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
        if let Some((id, publication)) = publisher {
            lock(&publication.muxes).note_failure(Offer::on_lasting_channel(*id));
        }
        let kind = if publisher.is_some() { "visitor" } else { "connect" };
        shared.metrics.refusal(Code::Unreachable.word());
        if let Some(suppressed) = shared.throttles.allow(LogKind::VisitorFailures, service) {
            let cause = match error.zip(target(shared, service)) {
                Some((error, target)) => format!("cannot reach the target {target}: {error}"),
                None => "the publisher's target has refused a datagram".into(),
            };
            warn!(client = %account.name, %service, outcome = %"unreachable", cause, suppressed, "{kind}");
        }
    }

    fn answered(&self) {
        if let Some((id, publication)) = &self.publisher {
            lock(&publication.muxes).note_success(Offer::on_lasting_channel(*id));
        }
    }

    /// Some services never answer, so silence counts only beside a publisher that does.
    fn another_mux_is_answered(&self) -> bool {
        let Some((id, publication)) = &self.publisher else { return false };
        let mut muxes = lock(&publication.muxes);
        muxes.note_failure(Offer::on_lasting_channel(*id));
        muxes.has_healthy_besides(*id)
    }

    fn offer_elsewhere(&self, handoff: Handoff) -> bool {
        let Some((_, publication)) = &self.publisher else { return false };
        let mut muxes = lock(&publication.muxes);
        let has_failed = |mux: &Weak<UdpMux>| {
            mux.upgrade().is_some_and(|it| handoff.failed_by.contains(&it.number))
        };
        let failures =
            muxes.channels().filter(|(.., mux)| has_failed(mux)).map(|(id, ..)| (id, true));
        let history = History { failures: failures.collect(), unanswered: Vec::new() };
        let next = muxes.choose_lasting(&history).and_then(|(_, mux)| mux.upgrade());
        drop(muxes);
        let Some(next) = next else {
            self.lose(Loss::Undeliverable, handoff.unanswered.len().max(1) as u64);
            return false;
        };
        next.adopt(handoff);
        true
    }

    fn allows(&self, sender: IpAddr) -> bool {
        admits(&self.shared, &self.service, sender)
    }

    fn count(&self, direction: usize, len: usize) {
        for counters in [&self.stream_bytes, &self.bytes, &self.account.bytes] {
            counters.get(direction).map(|counter| counter.inc_by(len as u64));
        }
    }

    fn lose(&self, loss: Loss, datagrams: u64) {
        self.shared.metrics.drop_datagrams(loss.word(), datagrams);
    }
}
