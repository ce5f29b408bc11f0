//! A client with its pool, and two daemons with their ledgers, on a network that fails at any step.
//!
//! The product's own `Connection`, `Request`, `Search`, `PoolSize`, `Health` and `Ledger` make the
//! decisions. What stands in for tokio is here: `network` for sockets, `relay` for a tunnel's copying,
//! and `client` and `daemon` for their tasks. `relay` checks each byte and each end as it is delivered.
//!
//! `TERCET_SCHEDULES` sets how many seeds are run, and `TERCET_FIRST_SCHEDULE` the first of them.

mod client;
mod daemon;
mod network;
mod relay;

use std::time::Duration;

use rand::RngExt;

use self::client::Client;
use self::daemon::Daemon;
use self::network::{Network, Tally};

/// How long a resumable stream waits.
const WAIT: Duration = Duration::from_secs(40);

struct World {
    network: Network,
    client: Client,
    daemons: [Daemon; 2],
}

impl World {
    fn new(seed: u64) -> Self {
        let mut network = Network::new(seed);
        let client = Client::new(&mut network);
        let daemons = [(); 2].map(|()| Daemon::new(&mut network));
        Self { network, client, daemons }
    }

    fn fault(&mut self) {
        let Self { network, client, daemons } = self;
        let daemon = &mut daemons[network.rng.random_range(0..2)];
        network.has_faults = true;
        match network.rng.random_range(0..16) {
            0..=3 => network.cut_one(),
            4..=7 => network.silence_one(),
            8 | 9 => {
                network.cut_all();
                daemon.is_crowd_cut = true;
            }
            10 | 11 => network.now += Duration::from_millis(network.rng.random_range(0..12_000)),
            12 => network.sleep(),
            13 => daemon.restart(network),
            14 => daemon.toggle_revocation(network),
            _ => client.abort_one(network),
        }
    }

    fn run(&mut self) {
        let rng = &mut self.network.rng;
        let (stormy_rounds, odds) = (rng.random_range(0..120), 1 << rng.random_range(1..7));
        for round in 0.. {
            assert!(round < 20_000, "a stream has not finished, though the faults have stopped");
            if round < stormy_rounds && self.network.rng.random_ratio(1, odds) {
                self.fault();
            }
            if round == stormy_rounds {
                self.daemons.iter_mut().for_each(|daemon| daemon.is_revoked = false);
            }
            self.client.step(&mut self.network, &mut self.daemons);
            self.daemons.iter_mut().for_each(|daemon| daemon.step(&mut self.network));
            self.network.tick();
            if self.client.is_done() && self.daemons.iter().all(Daemon::is_quiet) {
                return;
            }
        }
    }
}

#[test]
fn a_replaced_channel_is_not_used_again_after_a_late_refusal() {
    World::new(45_112).run();
}

#[test]
fn every_schedule_keeps_the_promises_of_a_stream() {
    let number = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let (first, schedules) = (number("TERCET_FIRST_SCHEDULE", 0), number("TERCET_SCHEDULES", 2000));
    let mut total = Tally::new();
    for seed in first..first + schedules {
        let mut world = World::new(seed);
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| world.run()));
        assert!(outcome.is_ok(), "with the seed {seed}");
        for (event, count) in std::mem::take(&mut world.network.tally) {
            *total.entry(event).or_default() += count;
        }
    }
    println!("{schedules} schedules: {total:?}");
    // The checks mean little unless the schedules reach all of this.
    let events = [
        "whole",
        "failed",
        "reused",
        "reused after a reset",
        "refused",
        "replaced",
        "retried",
        "failed over",
        "resumed",
        "lost answer resumed",
        "renewed",
    ];
    for event in events.iter().filter(|_| schedules >= 2000) {
        assert!(total.get(event).is_some_and(|count| *count > schedules / 500), "{event}");
    }
    assert!(total["whole"] > total.get("failed").copied().unwrap_or(0));
}
