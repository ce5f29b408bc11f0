//! Turns random numbers into a round's faults. Each round has every kind, and undoes all it does.

use std::time::Duration;

use rand::{RngExt, rngs::StdRng, seq::IndexedRandom};

use crate::{
    cast::{End, MAX_CONNECTIONS, Party},
    network::Loss,
};

#[derive(Debug, Clone, Copy)]
pub enum Action {
    Reload,
    Revoke(Party),
    Relist(Party),
    HangUp(Party),
    Freeze(Party),
    Thaw(Party),
    DropPackets(Party, Loss),
    Heal(Party),
    /// Resets its connections for a moment.
    Sever(Party),
    Gather(Crowd),
    Disperse(Crowd),
    /// Fills a tunnel towards a reader who never comes back, and then breaks it.
    Abandon(Party),
    FillDisk(End),
    FreeDisk(End),
    /// Cuts the rotator off, until its key has expired at both ends.
    AwaitExpiry,
    Restart(Party, Ending),
    FreezeDaemon(Duration),
    RestartDaemon {
        ending: Ending,
        max_per_client: Option<usize>,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Crowd {
    Greedy,
    Visitors,
}

#[derive(Debug, Clone, Copy)]
pub enum Ending {
    Term,
    Kill,
}

/// Each action, after the time in the round at which it is due.
pub type Script = Vec<(Duration, Action)>;

/// The start of a round has one revocation to itself, so that no other fault can mask its check.
const OPENING: Duration = Duration::from_secs(1);

pub fn write(rng: &mut StdRng, length: Duration, restarts: bool) -> Script {
    use Action::*;
    let mut writer = Writer { rng, length: length.max(4 * OPENING), script: Vec::new() };

    // Before any other fault, so that both ends have a key to lose, and are running when it is due.
    let disks = if restarts { &[][..] } else { &End::BOTH };
    let (fill, free) = (disks.iter().copied().map(FillDisk), disks.iter().copied().map(FreeDisk));
    writer.script.extend(fill.chain([AwaitExpiry]).chain(free).map(|it| (Duration::ZERO, it)));

    let [first, second] = writer.pick(&Party::FORWARDERS);
    writer.script.extend([(Duration::ZERO, Revoke(first)), (OPENING, Relist(first))]);
    let [publisher] = writer.pick(&Party::PUBLISHERS);
    let [udp_carrier] = writer.pick(&Party::UDP_CARRIERS);
    for party in [second, publisher, udp_carrier, Party::Rotator] {
        writer.hold(0.3, Revoke(party), Relist(party));
    }
    for end in End::BOTH {
        writer.hold(0.3, FillDisk(end), FreeDisk(end));
    }
    for party in writer.pick::<2, _>(&Party::VICTIMS) {
        writer.hold(0.1, Freeze(party), Thaw(party));
    }
    let losses =
        writer.pick::<3, _>(&[Loss::All, Loss::ToDaemon, Loss::FromDaemon, Loss::OneInFive]);
    for (party, loss) in writer.pick::<3, _>(&Party::VICTIMS).into_iter().zip(losses) {
        writer.hold(0.1, DropPackets(party, loss), Heal(party));
    }
    for crowd in [Crowd::Greedy, Crowd::Visitors] {
        writer.hold(4.0, Gather(crowd), Disperse(crowd));
    }
    for party in writer.pick::<3, _>(&Party::VICTIMS) {
        writer.once(HangUp(party));
        writer.once(Reload);
    }
    for party in [Party::Forward2, Party::Publish2].repeat(4).into_iter().chain(Party::UDP_CARRIERS)
    {
        writer.once(Sever(party));
    }
    let pause = Duration::from_millis(*[100, 500, 2000, 6000].choose(writer.rng).unwrap());
    writer.once(FreezeDaemon(pause.min(length / 3)));

    if restarts {
        for ending in [Ending::Term, Ending::Kill] {
            let max_per_client = writer.rng.random_bool(0.5).then_some(MAX_CONNECTIONS / 2);
            writer.once(RestartDaemon { ending, max_per_client });
            for party in writer.pick::<2, _>(&Party::VICTIMS) {
                writer.once(Restart(party, ending));
            }
        }
    } else {
        // Early, since it takes 30 s to be freed.
        writer.script.push((Duration::ZERO, Abandon(second)));
    }
    writer.script.sort_by_key(|(due, _)| *due);
    writer.script
}

struct Writer<'a> {
    rng: &'a mut StdRng,
    length: Duration,
    script: Script,
}

impl Writer<'_> {
    fn pick<const N: usize, T: Copy>(&mut self, from: &[T]) -> [T; N] {
        let mut left = from.to_vec();
        [(); N].map(|()| left.swap_remove(self.rng.random_range(..left.len())))
    }

    fn once(&mut self, action: Action) {
        self.script.push((self.rng.random_range(OPENING..self.length), action));
    }

    /// The longest holds outlast the dead-peer timeout.
    fn hold(&mut self, least_seconds: f64, begin: Action, end: Action) {
        let held = Duration::from_secs_f64(self.rng.random_range(least_seconds..9.0));
        let held = held.min(self.length - OPENING);
        let start = self.rng.random_range(OPENING..=self.length - held);
        self.script.extend([(start, begin), (start + held, end)]);
    }
}
