//! What `tercet up` shows at its metrics address. Each answer is made from the entries as they are then.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use prometheus_client::encoding::{prometheus_text, text};
use prometheus_client::metrics::{counter::Counter, family::Family, gauge::Gauge};
use prometheus_client::registry::Registry;
use tercet_proto::internal::io::{datagrams::Loss, net::Endpoint};
use tercet_proto::internal::os::{clock, lock::lock};
use tercet_proto::internal::program::metrics::Watched;

use super::running::{Running, Work};
use super::spec::Job;

type Labels = Vec<(&'static str, String)>;
type Seconds = Gauge<f64, AtomicU64>;

pub struct Watch {
    pub running: Arc<Mutex<Vec<Running>>>,
    pub is_draining: AtomicBool,
    pub has_reload_failed: AtomicBool,
}

impl Watched for Watch {
    fn metrics(&self, as_openmetrics: bool) -> String {
        let mut registry = Registry::with_prefix("tercet");
        let [up, open, expired, daemon_up] = [
            ("entry_up", "1 if the entry is working"),
            ("entry_open_tunnels", "Tunnels that are open"),
            ("key_expired", "1 if a random key stands in for one that was not renewed"),
            ("daemon_up", "1 if the daemon is taking the entry's channels"),
        ]
        .map(|(name, help)| registered::<Gauge>(&mut registry, name, help));
        let [connections, failures, bytes, dropped] = [
            ("entry_connections", "Connections served, or for UDP, channels opened"),
            ("entry_failures", "Connections that failed"),
            ("entry_bytes", "Application bytes relayed, by direction"),
            ("datagrams_dropped", "UDP datagrams dropped, by reason"),
        ]
        .map(|(name, help)| registered::<Counter>(&mut registry, name, help));
        let age = registered::<Seconds>(
            &mut registry,
            "key_age_seconds",
            "Time since the key was agreed",
        );
        let reloaded = Gauge::<i64>::default();
        reloaded.set((!self.has_reload_failed.load(Relaxed)).into());
        registry.register("last_reload_successful", "0 if the last reload failed", reloaded);

        for entry in lock(&self.running).iter() {
            let labels = labels(entry);
            let with = |name, value: &str| [labels.clone(), vec![(name, quotable(value))]].concat();
            up.get_or_create(&labels).set(is_up(entry).into());
            if let Work::Key(rotation) = &entry.work {
                expired.get_or_create(&labels).set(rotation.has_expired().into());
                key_age(entry).map(|since| age.get_or_create(&labels).set(since.as_secs_f64()));
            }
            let Some(tunnels) = entry.work.tunnels() else { continue };
            open.get_or_create(&labels).set(entry.open_tunnels() as i64);
            connections.get_or_create(&labels).inc_by(tunnels.connections.load(Relaxed));
            failures.get_or_create(&labels).inc_by(tunnels.failures.load(Relaxed));
            let tally = &tunnels.tally;
            for (direction, count) in ["to_daemon", "from_daemon"].into_iter().zip(&tally.bytes) {
                bytes.get_or_create(&with("direction", direction)).inc_by(count.load(Relaxed));
            }
            let is_udp = address(entry).starts_with("udp:");
            for (loss, count) in Loss::ALL.into_iter().zip(&tally.dropped).filter(|_| is_udp) {
                dropped.get_or_create(&with("reason", loss.word())).inc_by(count.load(Relaxed));
            }
            for (daemon, is_up) in tunnels.pool.daemons() {
                let labels = with("daemon", &daemon.server.to_string());
                daemon_up.get_or_create(&labels).set(is_up.into());
            }
        }
        let mut page = String::new();
        let encode = if as_openmetrics { text::encode } else { prometheus_text::encode };
        // Writing to a string cannot fail.
        let _ = encode(&mut page, &registry);
        page
    }

    fn health(&self) -> Option<String> {
        let running = lock(&self.running);
        let line = |entry: &Running| {
            let state = match &entry.work {
                Work::Key(rotation) if rotation.has_expired() => "expired",
                _ if is_up(entry) => "up",
                _ => "down",
            };
            let words = labels(entry).into_iter().map(|(_, word)| word);
            let words = Vec::from_iter(words.filter(|word| !word.is_empty()));
            let age = key_age(entry).map(|age| format!(", agreed {} s ago", age.as_secs()));
            format!("{}: {state}{}\n", words.join(" "), age.unwrap_or_default())
        };
        let verdict = if running.iter().all(is_up) { "ok\n" } else { "degraded\n" };
        (!self.is_draining.load(Relaxed))
            .then(|| running.iter().map(line).fold(verdict.to_owned(), |all, line| all + &line))
    }
}

fn registered<M>(registry: &mut Registry, name: &str, help: &str) -> Family<Labels, M>
where
    Family<Labels, M>: prometheus_client::registry::Metric + Default + Clone,
{
    let family = Family::<Labels, M>::default();
    registry.register(name, help, family.clone());
    family
}

fn labels(entry: &Running) -> Labels {
    let job = &entry.spec.job;
    let values = [job.kind(), &job.daemon().server, job.name(), &address(entry)].map(quotable);
    ["kind", "server", "name", "address"].into_iter().zip(values).collect()
}

fn address(entry: &Running) -> String {
    match &entry.spec.job {
        Job::Publish(publish) => publish.target.to_string(),
        _ => Endpoint::list(&entry.listener.endpoints()),
    }
}

/// The encoder escapes nothing, and a socket's path may hold anything.
fn quotable(value: &str) -> String {
    value.replace(|c: char| c.is_control() || matches!(c, '"' | '\\'), "_")
}

fn is_up(entry: &Running) -> bool {
    match &entry.work {
        Work::Forward(tunnels) | Work::Publish(tunnels) => tunnels.is_up(),
        Work::Key(rotation) => rotation.is_up.load(Relaxed) && !rotation.has_expired(),
    }
}

fn key_age(entry: &Running) -> Option<Duration> {
    let Work::Key(rotation) = &entry.work else { return None };
    lock(&rotation.agreed_at).map(|at| clock::now().since(at))
}
