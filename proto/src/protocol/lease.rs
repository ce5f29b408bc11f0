//! The rule of key expiry, for both ends: **after its time, an agreed key is in no place where tercet
//! put it, and a missing or expired key is renewed as soon as the daemon can be reached.**
//!
//! A `Lease` lists each place that may hold a key, with the time at which that key is due. To store one:
//!
//! 1. `cover` its places, and save the lease if that has changed it. A crash then forgets no place.
//! 2. Run the hook, and rename the file.
//! 3. Only if both have worked, `settle`, and save again. No failure can give an old key more time.
//!
//! Each place that is `due` gets a random key, until that is `replaced`.

use std::time::Duration;

use super::moment::Moment;

const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(10);

/// The places that may hold one label's keys.
#[derive(Debug, Clone)]
pub struct Lease<P>(Vec<Entry<P>>);

#[derive(Debug, Clone)]
struct Entry<P> {
    place: P,
    due: Moment,
    /// After a failure to replace it, when to try again and how long that pause is.
    retry: Option<(Moment, Duration)>,
}

/// When a client next asks for its key.
#[derive(Debug, Clone, Copy)]
pub struct Rotation {
    every: Duration,
    /// When the key in place should be renewed. That is always before it expires.
    pub due: Moment,
    pub next_try: Moment,
}

impl<P> Default for Lease<P> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<P: Clone + PartialEq> Lease<P> {
    /// Takes up what `saved` gave in an earlier run. The wall clock may have been set back since,
    /// so no key gets more than a whole `lifetime`.
    pub fn restored(saved: Vec<(P, Duration)>, lifetime: Duration, now: Moment) -> Self {
        let restore = |(place, wall): (P, Duration)| {
            Entry::new(place, now + wall.saturating_sub(now.wall).min(lifetime))
        };
        Self(saved.into_iter().map(restore).collect())
    }

    /// Each place, and when it is due by the wall clock as that is set now.
    pub fn saved(&self, now: Moment) -> Vec<(P, Duration)> {
        let save = |entry: &Entry<P>| match now.until(entry.due) {
            Duration::ZERO => (entry.place.clone(), now.wall.min(entry.due.wall)),
            left => (entry.place.clone(), now.wall + left),
        };
        self.0.iter().map(save).collect()
    }

    /// A key that is `due` then is about to go to `places`. Says whether the lease has changed.
    pub fn cover(&mut self, places: &[P], due: Moment, now: Moment) -> bool {
        let is_covered = |place: &&P| {
            self.0.iter().any(|it| it.place == **place && now.until(it.due) <= now.until(due))
        };
        let uncovered = Vec::from_iter(places.iter().filter(|place| !is_covered(place)).cloned());
        self.settle(&uncovered, Some(due));
        !uncovered.is_empty()
    }

    /// `places` now hold a key that is `due` then, or never. Any other place keeps its own time.
    pub fn settle(&mut self, places: &[P], due: Option<Moment>) {
        self.0.retain(|entry| !places.contains(&entry.place));
        self.0.extend(places.iter().filter_map(|place| Some(Entry::new(place.clone(), due?))));
    }

    /// Brings every time forward, for a user who has shortened the lifetime.
    pub fn shorten(&mut self, by: Duration, now: Moment) {
        for entry in &mut self.0 {
            entry.due = now + now.until(entry.due).saturating_sub(by);
        }
    }

    /// The places whose key should be replaced now.
    pub fn due(&self, now: Moment) -> impl Iterator<Item = &P> {
        self.0.iter().filter(move |entry| entry.wait(now).is_zero()).map(|entry| &entry.place)
    }

    /// The time until some place is due, or `None` if no place holds a key that expires.
    pub fn wait(&self, now: Moment) -> Option<Duration> {
        self.0.iter().map(|entry| entry.wait(now)).min()
    }

    /// Takes the outcome of a try at replacing a place's key. One place's failure holds up no other.
    pub fn replaced(&mut self, place: &P, has_worked: bool, now: Moment) {
        self.0.retain(|entry| entry.place != *place || !has_worked);
        for entry in self.0.iter_mut().filter(|entry| entry.place == *place) {
            let pause = entry.retry.map_or(FIRST_RETRY, |(_, last)| LONGEST_RETRY.min(2 * last));
            entry.retry = Some((now + pause, pause));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl<P> Entry<P> {
    fn new(place: P, due: Moment) -> Self {
        Self { place, due, retry: None }
    }

    fn wait(&self, now: Moment) -> Duration {
        now.until(self.retry.map_or(self.due, |(at, _)| at))
    }
}

impl Rotation {
    /// A new run does not know what the daemon holds, so it asks at once.
    pub fn new(every: Duration, now: Moment) -> Self {
        Self { every, due: now, next_try: now }
    }

    /// The key's lifetime counts from `asked_at` too, on the same clocks. So whatever makes the key
    /// expire, such as a sleep, has also made its renewal due.
    pub fn renewed(&mut self, asked_at: Moment) {
        *self = Self::new(self.every, asked_at + self.every);
    }

    pub fn failed(&mut self, pause: Duration, now: Moment) {
        self.next_try = now + pause;
    }
}
