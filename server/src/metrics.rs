//! Prometheus metrics. Every label value is a constant, or a service that the operator named.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use prometheus_client::encoding::{prometheus_text, text};
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::metrics::{counter::Counter, family::Family, gauge::Gauge};
use prometheus_client::registry::{Metric, Registry};
use tercet_proto::Name;
use tercet_proto::internal::io::datagrams::Loss;
use tercet_proto::internal::os::lock::lock;

const HANDSHAKE_OUTCOMES: &[&str] =
    &["ok", "unauthorized", "incompatible", "failed", "timeout", "busy", "empty", "fetch"];
const REFUSAL_REASONS: &[&str] = &[
    "connection_limit",
    "client_limit",
    "evicted",
    "handshake_limit",
    "failure_rate",
    "accept_error",
    "visitor_limit",
    "visitor_address",
    "no_publisher",
    "proxy_header",
    "audit_log",
    "unauthorized",
    "forbidden",
    "unreachable",
    "invalid",
    "busy",
    "expired",
    "unknown",
    "failed",
];

type ByWord = Family<[(&'static str, &'static str); 1], Counter>;

pub(crate) struct Metrics {
    registry: Registry,
    handshakes: ByWord,
    pub handshake_seconds: Histogram,
    open_handshakes: Gauge,
    open_channels: Gauge,
    bytes: Family<[(&'static str, String); 2], Counter>,
    /// Each service's byte counters, cached so that no connection need build labels to find them.
    by_service: Mutex<HashMap<Name, [Counter; 2]>>,
    pub keys_exported: Counter,
    refusals: ByWord,
    dropped_datagrams: ByWord,
    pub keys_expired: Counter,
    renewals: ByWord,
    waiting_streams: Gauge,
    pub resumptions: Counter,
    reloads: ByWord,
    last_reload_successful: Gauge,
    /// Each client's bytes. Only `status` shows them, since a series for each client could be too
    /// many.
    accounts: Mutex<HashMap<Name, Arc<Account>>>,
}

/// A client's name, and the bytes sent to it and received from it under that name.
pub(crate) struct Account {
    pub name: Name,
    pub bytes: [Counter; 2],
}

/// Holds a gauge one higher until it is dropped.
pub(crate) struct Open(Gauge);

impl Metrics {
    pub fn new() -> Self {
        let mut registry = Registry::with_prefix("tercet");
        let (all, buckets) = (&mut registry, Histogram::new(exponential_buckets(0.00025, 2.0, 16)));
        let metrics = Self {
            handshakes: add(all, "handshakes", "Handshakes, by outcome"),
            handshake_seconds: register(
                all,
                "handshake_seconds",
                "Time from accepting a connection to admitting its client",
                buckets,
            ),
            open_handshakes: add(all, "open_handshakes", "Unfinished handshakes"),
            open_channels: add(
                all,
                "open_channels",
                "Channels of every kind, and waiting visitors",
            ),
            bytes: add(all, "bytes", "Application bytes relayed, by service and direction"),
            keys_exported: add(all, "keys_exported", "Keys stored for clients"),
            refusals: add(all, "refusals", "Connections and requests refused, by reason"),
            dropped_datagrams: add(all, "datagrams_dropped", "UDP datagrams dropped, by reason"),
            keys_expired: add(all, "keys_expired", "Keys replaced for want of a renewal"),
            renewals: add(all, "renewals", "Renewals of a channel's secrets, by outcome"),
            waiting_streams: add(
                all,
                "waiting_streams",
                "Tunnels that have lost their channel, and may be resumed",
            ),
            resumptions: add(all, "resumptions", "Tunnels moved to a new channel"),
            reloads: add(all, "reloads", "Reloads, by outcome"),
            last_reload_successful: add(
                all,
                "last_reload_successful",
                "0 if the last reload failed",
            ),
            registry,
            accounts: Mutex::default(),
            by_service: Mutex::default(),
        };
        metrics.last_reload_successful.set(1);
        // A series that starts at zero can be alerted on from its first increase.
        start(&metrics.handshakes, "outcome", HANDSHAKE_OUTCOMES);
        start(&metrics.refusals, "reason", REFUSAL_REASONS);
        start(&metrics.dropped_datagrams, "reason", &Loss::ALL.map(Loss::word));
        start(&metrics.dropped_datagrams, "reason", &["visitor_address", "no_publisher"]);
        start(&metrics.renewals, "outcome", &["ok", "failed", "late"]);
        start(&metrics.reloads, "outcome", &["ok", "failed"]);
        metrics
    }

    pub fn handshake(&self, outcome: &'static str) {
        self.handshakes.get_or_create(&[("outcome", outcome)]).inc();
    }

    pub fn refusal(&self, reason: &'static str) {
        debug_assert!(self.refusals.get(&[("reason", reason)]).is_some(), "{reason} starts late");
        self.refusals.get_or_create(&[("reason", reason)]).inc();
    }

    pub fn drop_datagrams(&self, reason: &'static str, count: u64) {
        self.dropped_datagrams.get_or_create(&[("reason", reason)]).inc_by(count);
    }

    pub fn renewal(&self, outcome: &'static str) {
        self.renewals.get_or_create(&[("outcome", outcome)]).inc();
    }

    pub fn waiting_stream(&self) -> Open {
        Open::new(&self.waiting_streams)
    }

    pub fn reload(&self, successful: bool) {
        self.last_reload_successful.set(successful.into());
        self.reloads.get_or_create(&[("outcome", if successful { "ok" } else { "failed" })]).inc();
    }

    /// Starts these services' series at zero.
    pub fn introduce<'a>(&self, services: impl Iterator<Item = &'a Name>) {
        services.for_each(|service| drop(self.bytes(service)));
    }

    /// A service's counters of bytes to the client and from it.
    pub fn bytes(&self, service: &Name) -> [Counter; 2] {
        let counter = |direction: &str| {
            let labels = [("service", service.to_string()), ("direction", direction.into())];
            self.bytes.get_or_create_owned(&labels)
        };
        let new = || ["to_client", "from_client"].map(counter);
        lock(&self.by_service).entry(service.clone()).or_insert_with(new).clone()
    }

    pub fn account(&self, client: &Name) -> Arc<Account> {
        let new = || Account { name: client.clone(), bytes: Default::default() }.into();
        Arc::clone(lock(&self.accounts).entry(client.clone()).or_insert_with(new))
    }

    pub fn retain_accounts(&self, is_wanted: impl Fn(&Name) -> bool) {
        lock(&self.accounts).retain(|name, _| is_wanted(name));
    }

    pub fn client_bytes(&self, client: &Name) -> [u64; 2] {
        let accounts = lock(&self.accounts);
        accounts.get(client).map_or([0; 2], |account| account.bytes.each_ref().map(Counter::get))
    }

    pub fn open_handshake(&self) -> Open {
        Open::new(&self.open_handshakes)
    }

    pub fn open_channel(&self) -> Open {
        Open::new(&self.open_channels)
    }

    pub fn to_text(&self, as_openmetrics: bool) -> String {
        let mut text = String::new();
        let encode = if as_openmetrics { text::encode } else { prometheus_text::encode };
        // Writing to a string cannot fail.
        let _ = encode(&mut text, &self.registry);
        text
    }
}

fn start(family: &ByWord, label: &'static str, words: &[&'static str]) {
    words.iter().for_each(|word| drop(family.get_or_create(&[(label, *word)])));
}

/// Registers a metric that starts at zero, and gives a handle to it.
fn add<M: Metric + Clone + Default>(all: &mut Registry, name: &str, help: &str) -> M {
    register(all, name, help, M::default())
}

fn register<M: Metric + Clone>(all: &mut Registry, name: &str, help: &str, metric: M) -> M {
    all.register(name, help, metric.clone());
    metric
}

impl Open {
    fn new(gauge: &Gauge) -> Self {
        gauge.inc();
        Self(gauge.clone())
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        self.0.dec();
    }
}
