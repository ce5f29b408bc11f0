//! The rule of key expiry, in a simulator with crashes, failing hooks and disks, sleep, and a wall
//! clock that is set back and forth. A place is a number: 0 is the hook, and the others are files.

use std::{collections::BTreeMap, time::Duration};

use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::protocol::{lease::Lease, lease::Rotation, moment::Moment};

const EVERY: Duration = Duration::from_secs(20);
const LIFETIME: Duration = Duration::from_secs(60);
/// The longest pause between tries, at a place or at the daemon.
const PAUSE: Duration = Duration::from_secs(10);
const HOOK: u8 = 0;

/// A mistake that an end could make in carrying out the rule.
#[derive(Clone, Copy, PartialEq, Debug)]
enum Slip {
    None,
    CoversAfterTheHook,
    SettlesAfterAFailure,
    ForgetsAFormerFile,
    TrustsTheWallClockAlone,
}

struct World {
    random: StdRng,
    slip: Slip,
    /// The steady clock is the true time, and a crash loses it.
    now: Moment,
    /// For each place that holds an agreed key, the true time at which that was asked for.
    keys: BTreeMap<u8, Duration>,
    note: Vec<(u8, Duration)>,
    /// What lies in memory, while the program runs.
    running: Option<(Lease<u8>, Rotation)>,
    file: u8,
    /// For each place, the true time at which it last refused a random key.
    refused_at: BTreeMap<u8, Duration>,
    unreachable_at: Option<Duration>,
    /// How far the wall clock has been set back, which an earlier run's note cannot know.
    set_back: Duration,
    /// Keys asked for before this time have been through a restart.
    restarted_at: Duration,
}

impl World {
    fn chance(&mut self, percent: u32) -> bool {
        self.random.random_ratio(percent, 100)
    }

    fn clock(&self) -> Moment {
        match self.slip {
            Slip::TrustsTheWallClockAlone => Moment { steady: self.now.wall, ..self.now },
            _ => self.now,
        }
    }

    fn disturb(&mut self) {
        let span = Duration::from_secs(self.random.random_range(1..200));
        match self.random.random_range(0..100) {
            // The machine sleeps.
            0 => self.now = self.now + span,
            1 => self.now.wall += span,
            2 => (self.now.wall, self.set_back) = (self.now.wall - span, self.set_back + span),
            3 => self.running = None,
            4 => self.file = self.random.random_range(1..4),
            _ => self.now = self.now + Duration::from_secs(1),
        }
    }

    /// `None` if the program has crashed.
    fn store(&mut self, lease: &mut Lease<u8>, is_healthy: bool) -> Option<bool> {
        let (now, places) = (self.clock(), [HOOK, self.file]);
        let odds = if is_healthy { 3 } else { 60 };
        if self.slip != Slip::CoversAfterTheHook {
            let mut covered = lease.clone();
            if covered.cover(&places, now + LIFETIME, now) {
                if self.chance(odds) {
                    return Some(false);
                }
                (self.note, *lease) = (covered.saved(now), covered);
            }
        }
        let mut has_worked = true;
        for place in places {
            // A hook may fail after it has put the key to use.
            has_worked = has_worked && !self.chance(odds);
            if has_worked || place == HOOK && self.chance(50) {
                self.keys.insert(place, self.now.steady);
            }
            (!self.chance(2)).then_some(())?;
        }
        if has_worked || self.slip == Slip::SettlesAfterAFailure {
            if self.slip == Slip::ForgetsAFormerFile {
                *lease = Lease::default();
            }
            lease.settle(&places, Some(now + LIFETIME));
            if !self.chance(odds) {
                self.note = lease.saved(now);
            }
        }
        Some(has_worked)
    }

    fn run(&mut self, is_reachable: bool, is_healthy: bool) -> Option<(Lease<u8>, Rotation)> {
        let now = self.clock();
        let (mut lease, mut rotation) = self.running.take().unwrap_or_else(|| {
            self.restarted_at = self.now.steady;
            (Lease::restored(self.note.clone(), LIFETIME, now), Rotation::new(EVERY, now))
        });
        for place in Vec::from_iter(lease.due(now).copied()) {
            let has_worked = is_healthy || self.chance(30);
            if has_worked {
                self.keys.remove(&place);
            } else {
                self.refused_at.insert(place, self.now.steady);
            }
            lease.replaced(&place, has_worked, now);
            (!self.chance(2)).then_some(())?;
            if lease.is_empty() {
                self.note.clear();
            }
        }
        if now.until(rotation.next_try).is_zero() {
            if is_reachable && self.store(&mut lease, is_healthy)? {
                rotation.renewed(now);
            } else {
                rotation.failed(PAUSE, now);
                self.unreachable_at = Some(self.now.steady);
            }
        }
        Some((lease, rotation))
    }

    /// Holds whenever the program has run and not crashed.
    fn check(&self) -> Result<(), String> {
        let is_recent = |at: Option<&Duration>| at.is_some_and(|at| self.now.steady - *at < PAUSE);
        for (place, asked_at) in &self.keys {
            // No clock tells a new run how long ago that was, but it allows no more than a lifetime.
            let due = match *asked_at <= self.restarted_at {
                true => (*asked_at + self.set_back).min(self.restarted_at) + LIFETIME,
                false => *asked_at + LIFETIME,
            };
            if self.now.steady >= due && !is_recent(self.refused_at.get(place)) {
                return Err(format!("place {place} holds a key after its time"));
            }
        }
        match self.keys.contains_key(&HOOK) || is_recent(self.unreachable_at.as_ref()) {
            true => Ok(()),
            false => Err("there is no key, and none has been asked for".into()),
        }
    }
}

/// Gives the number of times that the hook's key was replaced.
fn simulate(seed: u64, slip: Slip) -> Result<usize, String> {
    let mut world = World {
        random: StdRng::seed_from_u64(seed),
        slip,
        now: Moment { wall: Duration::from_secs(1 << 30), steady: Duration::ZERO },
        keys: BTreeMap::new(),
        note: Vec::new(),
        running: None,
        file: 1,
        refused_at: BTreeMap::new(),
        unreachable_at: None,
        set_back: Duration::ZERO,
        restarted_at: Duration::ZERO,
    };
    let (mut is_reachable, mut is_healthy, mut expiries) = (true, true, 0);
    for step in 0..1000 {
        is_reachable ^= world.chance(1);
        is_healthy ^= world.chance(1);
        world.disturb();
        let had_key = world.keys.contains_key(&HOOK);
        world.running = world.run(is_reachable, is_healthy);
        expiries += usize::from(had_key && !world.keys.contains_key(&HOOK));
        if world.running.is_some() {
            world.check().map_err(|fault| format!("seed {seed}, step {step}: {fault}"))?;
        }
    }
    Ok(expiries)
}

#[test]
fn no_key_outlives_its_time_and_none_stays_missing() {
    let expiries: usize = (0..1000).map(|seed| simulate(seed, Slip::None).unwrap()).sum();
    assert!(expiries > 1000, "only {expiries} keys expired");
}

#[test]
fn the_simulator_catches_each_slip() {
    use Slip::*;
    for slip in
        [CoversAfterTheHook, SettlesAfterAFailure, ForgetsAFormerFile, TrustsTheWallClockAlone]
    {
        assert!((0..100).any(|seed| simulate(seed, slip).is_err()), "{slip:?}");
    }
}
