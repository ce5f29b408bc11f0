//! What the programs hold when nothing is going on, at the start and after each round.

use std::{
    collections::BTreeMap,
    sync::atomic::Ordering::SeqCst,
    thread,
    time::{Duration, Instant},
};

use tercet_e2e::exchange;

use crate::{
    cast::{METRICS, Party},
    ledger::{Check, LEDGER},
    program::{Program, Usage},
    stage::Stage,
};

/// Each end of an abandoned tunnel may wait 30 s, one after the other, and a UDP flow that one end
/// has evicted keeps its socket at the other for 60 s. This is well short of the 120 s after which
/// the daemon would drop a leaked channel anyway.
const SETTLING: Duration = Duration::from_secs(75);
const LOOK_EVERY: Duration = Duration::from_millis(50);
/// The rotator never idles for the 10 s after which spare threads leave its blocking pool.
const ROTATORS_SPARE_THREADS: usize = 2;

pub struct Baseline(BTreeMap<String, Usage>);

impl Baseline {
    /// Each program does its work once first, since some descriptors are opened at first use.
    pub fn measure(stage: &Stage) -> Self {
        await_every_flow(stage);
        settle(|| gauges(stage));
        stage.traffic.assert_every_route_serves();
        await_a_new_key(stage);
        settle(|| gauges(stage));
        let mut least = BTreeMap::new();
        // The least of many looks, since a renewal may be under way at any one.
        for _ in 0..20 {
            for program in programs(stage) {
                let now = program.usage();
                let least = least.entry(program.name.clone()).or_insert(now);
                least.descriptors = least.descriptors.min(now.descriptors);
                least.threads = least.threads.min(now.threads);
                least.children = least.children.min(now.children);
            }
            thread::sleep(LOOK_EVERY);
        }
        least.get_mut(&Party::Rotator.name()).unwrap().threads += ROTATORS_SPARE_THREADS;
        Self(least)
    }

    pub fn await_return(&self, stage: &Stage) {
        await_every_flow(stage);
        LEDGER.count(Check::UdpRecovered);
        await_a_new_key(stage);
        LEDGER.count(Check::Rotated);
        // Held between two renewals, so that the daemon too can go quite idle.
        let rotator = &stage.clients[&Party::Rotator];
        settle(|| {
            stage.freeze(Party::Rotator);
            self.compare(rotator).inspect_err(|_| stage.thaw(Party::Rotator))
        });
        settle(|| gauges(stage).and_then(|()| programs(stage).try_for_each(|it| self.compare(it))));
        programs(stage).for_each(|_| LEDGER.count(Check::AtRest));
        (0..metric("tercet_renewals_total{outcome=\"ok\"} "))
            .for_each(|_| LEDGER.count(Check::Renewed));
        assert_eq!(metric("tercet_renewals_total{outcome=\"failed\"} "), 0);
        stage.thaw(Party::Rotator);
        stage.traffic.assert_every_route_serves();
        // Its key may have expired while it was held, and the next round needs one.
        await_a_new_key(stage);
    }

    fn compare(&self, program: &Program) -> Result<(), String> {
        let (now, start) = (program.usage(), self.0[&program.name]);
        let is_back = now.descriptors <= start.descriptors
            && now.threads <= start.threads
            && now.children <= start.children;
        is_back.then_some(()).ok_or_else(|| format!("{} has {now:?}, from {start:?}", program.name))
    }
}

fn programs(stage: &Stage) -> impl Iterator<Item = &Program> {
    stage.clients.values().chain([&stage.daemon])
}

fn await_a_new_key(stage: &Stage) {
    let begun = Instant::now();
    settle(|| match stage.expiry.shared_key_agreed_at() {
        Some(at) if at > begun => Ok(()),
        _ => Err("the rotator and the daemon share no new key".into()),
    });
}

fn await_every_flow(stage: &Stage) {
    let begun = stage.traffic.facts.now();
    settle(|| stage.traffic.flows.answered_since(begun));
}

/// The daemon's gauges stand for its tasks. Only the channels that are kept warm or carry UDP may be left.
fn gauges(stage: &Stage) -> Result<(), String> {
    let answering = stage.traffic.answering.load(SeqCst);
    let now = (metric("tercet_open_channels "), metric("tercet_open_handshakes "), answering);
    let start = (Party::ALL.map(Party::channels_at_rest).iter().sum(), 0, 0);
    (now == start).then_some(()).ok_or_else(|| {
        format!("channels, handshakes and the services' connections are {now:?}, not {start:?}")
    })
}

fn metric(name: &str) -> usize {
    let page = exchange(METRICS, b"GET /metrics HTTP/1.1\r\nHost: chaos\r\n\r\n").unwrap();
    let page = String::from_utf8(page).unwrap();
    page.lines().find_map(|line| line.strip_prefix(name)).expect(name).parse().unwrap()
}

#[track_caller]
fn settle(mut look: impl FnMut() -> Result<(), String>) {
    let deadline = Instant::now() + SETTLING;
    while let Err(fault) = look() {
        assert!(Instant::now() < deadline, "not at rest after {SETTLING:?}: {fault}");
        thread::sleep(LOOK_EVERY);
    }
}
