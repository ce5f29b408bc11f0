//! Mixes keys, tunnels, publishing, reloads and killed clients against one daemon, checks every
//! byte, and then checks that the daemon has given back its descriptors and memory. Linux only.

use std::{
    io::{Read, Write},
    net::{Shutdown, TcpStream},
    sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    thread,
    time::{Duration, Instant},
};

use clap::Parser;
use sha2::{Digest, Sha256};
use tercet_e2e::{
    Listening, PATIENCE, Service, Signal, Site, connect, exchange, noise, ping, wait_until,
};

/// What the allocator may keep: buffer pools, and arenas that it has not handed back.
const MEMORY_SLACK_KIB: u64 = 8 << 10;
const HANDSHAKES: &str = r#"handshakes_total{outcome="ok"}"#;

#[derive(Parser)]
struct Arguments {
    /// Stop after this many handshakes
    #[arg(long, default_value_t = 200_000)]
    handshakes: u64,
    /// Tunnels to hold open at the peak
    #[arg(long, default_value_t = 8000)]
    tunnels: usize,
}

struct Soak {
    site: Site,
    daemon: Listening,
    forward: Listening,
    /// It reuses no channel.
    cold: Listening,
    visitors: String,
    streams: AtomicU64,
    bytes: AtomicU64,
    keys: AtomicU64,
    kills: AtomicU64,
    reloads: AtomicU64,
}

fn main() {
    let Arguments { handshakes, tunnels } = Arguments::parse();
    let descriptors = tercet_proto::internal::os::resources::raise_descriptor_limit();
    assert!(
        descriptors > 2 * tunnels as u64 + 1500,
        "{tunnels} tunnels need a higher descriptor limit than {descriptors}"
    );
    let (site, echo, started) = (Site::default(), Service::echo(), Instant::now());
    site.authorize("publish=web");
    let daemon = site.daemon(&format!(
        "--service echo={} --publish web=127.0.0.1:0 --key-dir keys --metrics 127.0.0.1:0",
        echo.address
    ));
    let _publisher =
        site.publish(&daemon.address, &format!("web --target {} --warm 8", echo.address));
    let (forward, visitors) =
        (site.forward(&daemon.address, "echo --warm 2"), daemon.published("web"));
    let cold = site.forward(&daemon.address, "echo --warm 0");
    let [streams, bytes, keys, kills, reloads] = [0; 5].map(AtomicU64::new);
    let soak = Soak { site, daemon, forward, cold, visitors, streams, bytes, keys, kills, reloads };

    soak.churn_until(handshakes / 20);
    let baseline = soak.at_rest("baseline");
    let held: Vec<_> = (0..tunnels).map(|index| soak.open(index)).collect();
    soak.churn_until(handshakes / 2);
    println!("peak: {} channels, {}", soak.daemon.metric("open_channels"), Usage::of(&soak.daemon));
    for (index, mut stream) in held.into_iter().enumerate() {
        let (data, mut reply) = (noise(2000, index as u64), Vec::new());
        stream.write_all(&data).and_then(|()| stream.shutdown(Shutdown::Write)).unwrap();
        stream.read_to_end(&mut reply).unwrap();
        soak.check(&data, &reply);
    }
    soak.churn_until(handshakes);
    let end = soak.at_rest("end");

    let [streams, bytes, keys, kills, reloads] =
        [&soak.streams, &soak.bytes, &soak.keys, &soak.kills, &soak.reloads]
            .map(|count| count.load(SeqCst));
    println!(
        "{} handshakes in {:.0?}: {streams} streams ({} MB) and {keys} keys checked, {kills} clients killed, {reloads} reloads",
        soak.daemon.metric(HANDSHAKES),
        started.elapsed(),
        bytes / 1_000_000,
    );
    assert_eq!(end.descriptors, baseline.descriptors, "descriptors are not back at their baseline");
    let deadline = Instant::now() + PATIENCE;
    while soak.daemon.resident_kib() > baseline.resident_kib + MEMORY_SLACK_KIB {
        assert!(
            Instant::now() < deadline,
            "memory is not back at its baseline: {}",
            Usage::of(&soak.daemon)
        );
        thread::sleep(Duration::from_millis(100));
    }
    println!("passed: {}", Usage::of(&soak.daemon));
}

impl Soak {
    /// Runs every kind of work at once, until the daemon has counted `handshakes`.
    fn churn_until(&self, handshakes: u64) {
        let (done, runtime) = (AtomicBool::new(false), tokio::runtime::Runtime::new().unwrap());
        let client = self.site.client(&self.daemon.address);
        let stream = |address: &str, round: u64| {
            // Mostly small, and now and then many records long.
            let data = noise(
                1 + (round.wrapping_mul(0x9e37_79b9)
                    % if round.is_multiple_of(50) { 1 << 20 } else { 4000 })
                    as usize,
                round,
            );
            self.check(&data, &exchange(address, &data).unwrap());
        };
        let key = |label: &str| {
            let key = runtime.block_on(client.key(Some(label), 32)).unwrap();
            assert_eq!(
                *tercet_proto::internal::protocol::key::base64_line(key.as_bytes()),
                self.site.read(&format!("keys/bob/{label}.key"))
            );
            self.keys.fetch_add(1, SeqCst);
        };
        let jobs: [&(dyn Fn(u64) + Sync); 7] = [
            &|round| stream(&self.forward.address, 4 * round),
            &|round| stream(&self.cold.address, 4 * round + 1),
            &|round| stream(&self.visitors, 4 * round + 2),
            &|round| stream(&self.visitors, 4 * round + 3),
            &|round| key(&format!("label{}", round % 100)),
            &|round| self.kill_a_client(round),
            &|_| {
                thread::sleep(Duration::from_millis(250));
                self.daemon.signal(Signal::HUP);
                self.reloads.fetch_add(1, SeqCst);
            },
        ];
        thread::scope(|scope| {
            let done = &done;
            let workers = jobs.map(|job| {
                scope.spawn(move || {
                    (0..100 * handshakes).take_while(|_| !done.load(SeqCst)).for_each(job)
                })
            });
            // A worker ends early only by failing.
            while self.daemon.metric(HANDSHAKES) < handshakes
                && !workers.iter().any(|worker| worker.is_finished())
            {
                thread::sleep(Duration::from_millis(100));
            }
            done.store(true, SeqCst);
        });
    }

    /// Kills a client with data in flight, which must leave a prefix and an error.
    fn kill_a_client(&self, round: u64) {
        let victim = self.site.forward(&self.daemon.address, "echo");
        let (mut stream, data, mut reply) =
            (connect(&victim.address).unwrap(), noise(100_000, round), Vec::new());
        ping(&stream).and_then(|()| stream.write_all(&data)).unwrap();
        drop(victim);
        assert!(stream.read_to_end(&mut reply).is_err() && data.starts_with(&reply));
        self.kills.fetch_add(1, SeqCst);
        thread::sleep(Duration::from_millis(300));
    }

    fn open(&self, index: usize) -> TcpStream {
        let stream =
            connect(if index.is_multiple_of(4) { &self.visitors } else { &self.forward.address })
                .unwrap();
        ping(&stream).unwrap();
        stream
    }

    fn check(&self, sent: &[u8], received: &[u8]) {
        assert_eq!(Sha256::digest(sent), Sha256::digest(received), "a stream came back changed");
        self.streams.fetch_add(1, SeqCst);
        self.bytes.fetch_add(sent.len() as u64, SeqCst);
    }

    /// With only the eight parked and two warm channels left.
    fn at_rest(&self, when: &str) -> Usage {
        wait_until("the daemon is at rest", || {
            self.daemon.metric("open_channels") == 10 && self.daemon.metric("open_handshakes") == 0
        });
        // The least of a few looks, since the last request for metrics may still be closing.
        let look = |_| {
            thread::sleep(Duration::from_millis(20));
            Usage::of(&self.daemon)
        };
        let usage = (0..10).map(look).min_by_key(|usage| usage.descriptors).unwrap();
        println!("{when}: {usage}");
        usage
    }
}

struct Usage {
    descriptors: usize,
    resident_kib: u64,
}

impl Usage {
    fn of(daemon: &Listening) -> Self {
        Self { descriptors: daemon.descriptors(), resident_kib: daemon.resident_kib() }
    }
}

impl std::fmt::Display for Usage {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} descriptors, {:.1} MiB", self.descriptors, self.resident_kib as f64 / 1024.0)
    }
}
