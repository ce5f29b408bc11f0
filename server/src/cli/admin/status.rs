//! The daemon's report of itself. Programs read it, so fields may be added, and never changed.

use std::{collections::BTreeSet, time::SystemTime};

use clap::ValueEnum;
use serde_json::{Value, json};
use tercet_proto::Name;
use tercet_proto::internal::{lock::lock, wire::MAX_PARKED_PER_CLIENT};

use crate::cli::running::Running;
use crate::{policy::Policy, shared::Shared};

pub fn state(running: &Running) -> &'static str {
    if running.is_serving() { "serving" } else { "draining" }
}

pub async fn report(running: &Running) -> Value {
    let listeners = listeners(running).await;
    let (shared, policy) = (&*running.server.0, running.server.0.life.policy());
    let last_reload = lock(&running.last_reload).clone().map(|(at, outcome)| {
        json!({
            "time": time(at),
            "ok": outcome.is_ok(),
            "error": outcome.as_ref().err(),
            "needs_restart": outcome.clone().unwrap_or_default(),
        })
    });
    json!({
        "version": env!("CARGO_PKG_VERSION"),
        "state": state(running),
        "pid": std::process::id(),
        "started": time(running.started),
        "monitor_pid": running.birth.monitor,
        "sandbox": sandbox(running),
        "fingerprints": policy.fingerprints(),
        "listeners": listeners,
        "last_reload": last_reload,
        "limits": limits(shared, &policy),
        "publishers": publishers(shared, &policy),
        "clients": clients(shared, &policy),
    })
}

fn sandbox(running: &Running) -> Value {
    let mode = running.sandbox.mode.to_possible_value().map(|mode| mode.get_name().to_owned());
    let parts = running.sandbox.parts().map(|(name, is_on)| (name, is_on.into()));
    [("mode", Value::from(mode))].into_iter().chain(parts).collect()
}

async fn listeners(running: &Running) -> Vec<Value> {
    let mut listeners = Vec::new();
    for port in &running.ports.lock().await.open {
        listeners.extend(port.listener.endpoints().iter().map(|at| match &port.service {
            None => json!({ "for": "clients", "address": at.to_string() }),
            Some(service) => {
                json!({ "for": "visitors", "address": at.to_string(), "service": service.as_str() })
            }
        }));
    }
    let metrics = running.metrics_addresses.get().into_iter().flatten();
    listeners.extend(metrics.map(|at| json!({ "for": "metrics", "address": at.to_string() })));
    listeners
}

/// A limit on each client, service or source shows the one that uses most of it.
fn limits(shared: &Shared, policy: &Policy) -> Value {
    let usage = |(used, max): (usize, usize)| json!({ "used": used, "max": max });
    let (holdings, max_connections) = shared.limits.slots.usage();
    let channels = holdings.values().map(|holding| holding.channels);
    let waiting =
        policy.published.keys().map(|name| shared.registry.publication(name).waiting_room.len());
    let max_waiters = shared.limits.max_waiters(policy.published.len());
    let (failures, burst) = shared.limits.failures.usage(policy.failure_rate);
    json!({
        "connections": usage((channels.clone().sum(), max_connections)),
        "handshakes": usage(shared.limits.handshakes.usage()),
        "channels_per_client": {
            "used": channels.max().unwrap_or(0),
            "max": (policy.max_per_client != usize::MAX).then_some(policy.max_per_client),
        },
        "parked_per_client": usage((shared.registry.most_parked(), MAX_PARKED_PER_CLIENT)),
        "waiting_per_service": usage((waiting.max().unwrap_or(0), max_waiters)),
        "failures_per_source": { "used": failures, "max": (burst > 0).then_some(burst) },
    })
}

fn publishers(shared: &Shared, policy: &Policy) -> Vec<Value> {
    let mut all = Vec::new();
    for service in policy.published.keys() {
        let publication = shared.registry.publication(service);
        all.extend(lock(&publication.publishers).present().map(|(client, from, parked)| {
            (service.as_str(), client.to_string(), from.to_string(), parked)
        }));
        let muxes = lock(&publication.muxes);
        all.extend(
            muxes
                .channels()
                .map(|(_, client, _)| (service.as_str(), client.to_string(), "udp".into(), 1)),
        );
    }
    all.sort();
    let describe = |(service, client, from, parked)| json!({ "service": service, "client": client, "from": from, "parked": parked });
    all.into_iter().map(describe).collect()
}

fn clients(shared: &Shared, policy: &Policy) -> Vec<Value> {
    let (holdings, _) = shared.limits.slots.usage();
    let describe = |name: &Name| {
        let holding = holdings.get(name).copied().unwrap_or_default();
        let [to, from] = shared.metrics.client_bytes(name);
        json!({
            "name": name.as_str(),
            "channels": holding.channels,
            "tunnels": holding.tunnels,
            "bytes_to_client": to,
            "bytes_from_client": from,
        })
    };
    policy.client_names().collect::<BTreeSet<_>>().into_iter().map(describe).collect()
}

pub fn time(at: SystemTime) -> String {
    humantime::format_rfc3339_seconds(at.max(SystemTime::UNIX_EPOCH)).to_string()
}
