//! The daemon's report of itself. Programs read it, so fields may be added, and never changed.

use std::collections::BTreeSet;

use serde::Serialize;
use tercet_proto::Name;
use tercet_proto::internal::io::net::Endpoint;
use tercet_proto::internal::os::{lock::lock, sandbox};
use tercet_proto::internal::protocol::wire::MAX_PARKED_PER_CLIENT;

use crate::cli::running::Running;
use crate::{limits::slots::Holding, policy::Policy, policy::date, shared::Shared};

#[derive(Serialize)]
pub struct Report {
    version: &'static str,
    state: &'static str,
    pid: u32,
    started: String,
    monitor_pid: i32,
    sandbox: sandbox::Report,
    fingerprints: Vec<String>,
    listeners: Vec<Listener>,
    last_reload: Option<Reload>,
    limits: Limits,
    publishers: Vec<Publisher>,
    clients: Vec<Client>,
}

#[derive(Serialize)]
struct Listener {
    r#for: &'static str,
    address: Endpoint,
    #[serde(skip_serializing_if = "Option::is_none")]
    service: Option<Name>,
}

#[derive(Serialize)]
struct Reload {
    time: String,
    ok: bool,
    error: Option<String>,
    needs_restart: Vec<String>,
}

/// A limit on each client, service or source shows the one that uses most of it.
#[derive(Serialize)]
struct Limits {
    connections: Usage,
    handshakes: Usage,
    channels_per_client: Usage,
    parked_per_client: Usage,
    waiting_per_service: Usage,
    failures_per_source: Usage<u64>,
    keys_being_stored: Usage,
}

#[derive(Serialize)]
struct Usage<T = usize> {
    used: T,
    max: Option<T>,
}

#[derive(Serialize, PartialEq, Eq, PartialOrd, Ord)]
struct Publisher {
    service: Name,
    client: Name,
    from: String,
    parked: usize,
}

#[derive(Serialize)]
struct Client {
    name: Name,
    channels: usize,
    tunnels: usize,
    bytes_to_client: u64,
    bytes_from_client: u64,
}

pub fn state(running: &Running) -> &'static str {
    if running.is_serving() { "serving" } else { "draining" }
}

pub async fn report(running: &Running, keys_being_stored: (usize, usize)) -> Report {
    let listeners = listeners(running).await;
    let (shared, policy) = (&*running.server.0, running.server.0.life.policy());
    Report {
        version: env!("CARGO_PKG_VERSION"),
        state: state(running),
        pid: std::process::id(),
        started: date::show(running.started),
        monitor_pid: running.startup.monitor,
        sandbox: running.sandbox,
        fingerprints: policy.fingerprints(),
        listeners,
        last_reload: lock(&running.last_reload).clone().map(|(at, outcome)| Reload {
            time: date::show(at),
            ok: outcome.is_ok(),
            error: outcome.clone().err(),
            needs_restart: outcome.unwrap_or_default(),
        }),
        limits: limits(shared, &policy, keys_being_stored),
        publishers: publishers(shared, &policy),
        clients: clients(shared, &policy),
    }
}

async fn listeners(running: &Running) -> Vec<Listener> {
    let mut all = Vec::new();
    for port in &running.ports.lock().await.open {
        let r#for = if port.service.is_some() { "visitors" } else { "clients" };
        let describe = |address| Listener { r#for, address, service: port.service.clone() };
        all.extend(port.listener.endpoints().into_iter().map(describe));
    }
    let metrics = running.metrics_addresses.get().into_iter().flatten().cloned();
    all.extend(metrics.map(|address| Listener { r#for: "metrics", address, service: None }));
    all
}

fn limits(shared: &Shared, policy: &Policy, keys_being_stored: (usize, usize)) -> Limits {
    let usage = |(used, max)| Usage { used, max: Some(max) };
    let (holdings, max_connections) = shared.limits.slots.usage();
    let channels = holdings.values().map(|holding| holding.channels);
    let most_channels = channels.clone().max().unwrap_or(0);
    let waiting =
        policy.published.keys().map(|name| shared.registry.publication(name).waiting_room.len());
    let max_waiters = shared.limits.max_waiters(policy.published.len());
    let (failures, burst) = shared.limits.failures.usage(policy.settings.max_failure_rate);
    Limits {
        connections: usage((channels.sum(), max_connections)),
        handshakes: usage(shared.limits.handshake_usage()),
        channels_per_client: Usage { used: most_channels, max: policy.settings.max_per_client },
        parked_per_client: usage((shared.registry.most_parked(), MAX_PARKED_PER_CLIENT)),
        waiting_per_service: usage((waiting.max().unwrap_or(0), max_waiters)),
        failures_per_source: Usage { used: failures, max: (burst > 0).then_some(burst) },
        keys_being_stored: usage(keys_being_stored),
    }
}

fn publishers(shared: &Shared, policy: &Policy) -> Vec<Publisher> {
    let mut all = Vec::new();
    for service in policy.published.keys() {
        let mut add = |client: &Name, from, parked| {
            all.push(Publisher { service: service.clone(), client: client.clone(), from, parked })
        };
        let publication = shared.registry.publication(service);
        for (client, from, parked) in lock(&publication.publishers).present() {
            add(client, from.to_string(), parked);
        }
        lock(&publication.muxes).channels().for_each(|(_, client, _)| add(client, "udp".into(), 1));
    }
    all.sort();
    all
}

fn clients(shared: &Shared, policy: &Policy) -> Vec<Client> {
    let (holdings, _) = shared.limits.slots.usage();
    let describe = |name: &Name| {
        let Holding { channels, tunnels } = holdings.get(name).copied().unwrap_or_default();
        let [bytes_to_client, bytes_from_client] = shared.metrics.client_bytes(name);
        Client { name: name.clone(), channels, tunnels, bytes_to_client, bytes_from_client }
    };
    policy.client_names().collect::<BTreeSet<_>>().into_iter().map(describe).collect()
}
