//! Runs the real programs through rounds of seeded faults, checks all that they carry, and after
//! each round checks that they have given back what they took. It needs root, `ip`, `nft` and `mount`.
//!
//! The seed fixes the faults and the transfers. How they interleave is up to the machine.

mod cast;
mod datagrams;
mod disk;
mod expiry;
mod facts;
mod ledger;
mod network;
mod program;
mod rest;
mod script;
mod stage;
mod traffic;
mod transfer;

use std::time::{Duration, Instant};

use clap::Parser;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::{ledger::LEDGER, rest::Baseline, stage::Stage};

const LONGEST_ROUND: Duration = Duration::from_secs(20);

#[derive(Parser)]
struct Arguments {
    /// Chooses the faults and the transfers
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Start rounds for about this long; there are always two
    #[arg(long, default_value = "60s", value_parser = humantime::parse_duration)]
    duration: Duration,
    #[arg(long, hide = true)]
    isolated: bool,
}

fn main() {
    let Arguments { seed, duration, isolated } = Arguments::parse();
    if !isolated {
        network::start_again_isolated();
    }
    println!("seed {seed}, for {duration:?}");
    ledger::end_on_any_panic(seed);
    network::configure();

    let (mut rng, started) = (StdRng::seed_from_u64(seed), Instant::now());
    let mut stage = Stage::new();
    let baseline = Baseline::measure(&stage);
    let length = LONGEST_ROUND.min(duration / 2);
    for round in (0..).take_while(|round| *round < 2 || started.elapsed() + length < duration) {
        // A restart would hide a leak, so every other round has none.
        let restarts = round % 2 == 1;
        LEDGER.note(format!("round {round} begins"));
        let workers = stage.traffic.start(rng.random());
        stage.play(script::write(&mut rng, length, restarts));
        let healed = Instant::now();
        stage.traffic.finish(workers);
        baseline.await_return(&stage);
        stage.end_round();
        println!(
            "round {round}, {} restarts: at rest after {:.1?}",
            if restarts { "with" } else { "without" },
            healed.elapsed()
        );
    }
    LEDGER.summarize();
    println!("passed in {:.0?}", started.elapsed());
}
