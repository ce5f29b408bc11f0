//! What has been done and checked so far, and the report of it.

use std::{
    collections::{BTreeMap, VecDeque},
    panic, process,
    sync::{LazyLock, Mutex},
    time::Instant,
};

pub static LEDGER: LazyLock<Ledger> =
    LazyLock::new(|| Ledger { started: Instant::now(), pages: Mutex::default() });

const ACTIONS: &str = "actions";
const LINES_KEPT: usize = 40;
const LONGEST_LINE: usize = 400;

pub struct Ledger {
    started: Instant,
    pages: Mutex<Pages>,
}

#[derive(Default)]
struct Pages {
    bytes: usize,
    checks: BTreeMap<Check, u64>,
    faults: BTreeMap<String, u64>,
    tails: BTreeMap<String, VecDeque<String>>,
}

macro_rules! checks {
    ($($check:ident: $meaning:literal,)*) => {
        /// Something that was seen to hold. A run in which one never was has proved too little.
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Check { $($check),* }

        const CHECKS: &[(Check, &str)] = &[$((Check::$check, $meaning)),*];
    };
}

checks! {
    Whole: "streams arrived whole",
    HalfClosed: "replies followed the end of their request",
    Paused: "streams outlasted a paused reader",
    Aborted: "aborted streams ended in a reset",
    Cut: "other streams were cut, and ended in a reset",
    Visited: "visitors reached a listed publisher",
    RevokedCommand: "new commands of a revoked client were refused",
    RevokedTunnel: "tunnels through a revoked forwarder were refused",
    InnocentTunnel: "tunnels served the innocent client",
    InnocentKey: "keys served the innocent client",
    InnocentInCrowd: "of those came while the greedy client was being refused",
    Renewed: "renewals had finished, at the ends of rounds",
    Resumed: "streams were resumed on a new channel",
    ForwardedDatagram: "forwarded datagrams came back unchanged, to their own flow",
    PublishedDatagram: "published datagrams did the same",
    UdpRecovered: "rounds ended with every UDP flow answered again",
    KeyOnFullDisk: "requests for a key failed on a full disk, and left a whole key there",
    DaemonExpired: "keys expired at the daemon, with room on its disk",
    DaemonExpiredOnFullDisk: "keys expired at the daemon, on a full disk",
    ClientExpired: "keys expired at the client, with room on its disk",
    ClientExpiredOnFullDisk: "keys expired at the client, on a full disk",
    Rotated: "rounds ended with a new key at both ends",
    AtRest: "programs were back at their starting level",
}

impl Ledger {
    pub fn count(&self, check: Check) {
        *self.pages.lock().unwrap().checks.entry(check).or_default() += 1;
    }

    pub fn count_bytes(&self, len: usize) {
        self.pages.lock().unwrap().bytes += len;
    }

    pub fn count_action(&self, action: String) {
        let kind = action.split(['(', ' ']).next().unwrap().to_owned();
        *self.pages.lock().unwrap().faults.entry(kind).or_default() += 1;
        self.note(action);
    }

    pub fn note(&self, action: String) {
        self.log(ACTIONS, &action);
    }

    /// Keeps only the last lines from each source, all stamped by one clock.
    pub fn log(&self, source: &str, line: &str) {
        let line = format!("{:9.3} {line:.LONGEST_LINE$}", self.started.elapsed().as_secs_f64());
        let mut pages = self.pages.lock().unwrap();
        let tail = pages.tails.entry(source.into()).or_default();
        if tail.len() == LINES_KEPT {
            tail.pop_front();
        }
        tail.push_back(line);
    }

    pub fn summarize(&self) {
        let pages = self.pages.lock().unwrap();
        let faults: Vec<_> = pages.faults.iter().map(|(kind, n)| format!("{kind} {n}")).collect();
        println!("actions: {}", faults.join(", "));
        println!("{:8} MB were compared", pages.bytes / 1_000_000);
        let mut missed = Vec::<&str>::new();
        for (check, meaning) in CHECKS {
            let count = pages.checks.get(check).unwrap_or(&0);
            println!("{count:8} {meaning}");
            missed.extend((*count == 0).then_some(*meaning));
        }
        drop(pages);
        assert!(missed.is_empty(), "these checks never ran: {missed:?}");
    }
}

/// Makes a failed assertion on any thread the end of the run. The programs die with this process.
pub fn end_on_any_panic(seed: u64) {
    panic::set_hook(Box::new(move |failure| {
        // Held to the end, so that only the first failure is told.
        let pages = LEDGER.pages.lock().unwrap();
        let (actions, logs): (Vec<_>, _) = pages.tails.iter().partition(|tail| tail.0 == ACTIONS);
        for (source, lines) in logs.into_iter().chain(actions) {
            eprintln!("--- {source}");
            lines.iter().for_each(|line| eprintln!("{line}"));
        }
        let elapsed = LEDGER.started.elapsed().as_secs_f64();
        eprintln!("--- failed at {elapsed:.3} with --seed {seed}: {failure}");
        process::exit(1);
    }));
}
