//! Bounds the handshakes that run at once. On a slow link they would starve each other until all
//! timed out, so the bound starts low and follows how long they take.

use std::{pin::pin, sync::Mutex, time::Duration};

use tercet_proto::internal::os::lock::lock;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

const AT_FIRST: usize = 4;
/// Well under the daemon's cap on unfinished handshakes, so that a burst does not evict itself.
const AT_MOST: usize = 128;

#[derive(Debug)]
pub struct Pacer {
    state: Mutex<State>,
    front_of_queue: tokio::sync::Mutex<()>,
    freed: Notify,
}

/// As `Client` has always been. No panic can leave the queue half changed.
impl std::panic::RefUnwindSafe for Pacer {}

#[derive(Debug)]
struct State {
    running: usize,
    /// What the last few handshakes say that the link can bear. The least is the bound.
    estimates: [usize; AT_FIRST],
    finished: u64,
    /// When a handshake last had to wait, and how many were running.
    last_full: Option<(Instant, usize)>,
    /// The soonest that the daemon has ever begun to answer.
    latency: Option<Duration>,
}

/// Leave to run one handshake.
pub struct Turn<'a> {
    pacer: &'a Pacer,
    began: Instant,
    is_counted: bool,
    /// The handshakes that were running, and that had succeeded, when it began.
    running: usize,
    finished: u64,
}

impl Pacer {
    pub fn new() -> Self {
        let state = State {
            running: 0,
            estimates: [AT_FIRST; _],
            finished: 0,
            last_full: None,
            latency: None,
        };
        Self { state: state.into(), front_of_queue: Default::default(), freed: Notify::new() }
    }

    /// Waits for as long as some handshake succeeds in each span of `patience`.
    pub async fn turn(&self, patience: Duration) -> Option<Turn<'_>> {
        let mut queue = pin!(async {
            let _front = self.front_of_queue.lock().await;
            loop {
                if let Some(turn) = self.try_turn() {
                    return turn;
                }
                self.freed.notified().await;
            }
        });
        loop {
            let finished = lock(&self.state).finished;
            match timeout(patience, &mut queue).await {
                Ok(turn) => return Some(turn),
                Err(_) if lock(&self.state).finished == finished => return None,
                Err(_) => {}
            }
        }
    }

    fn try_turn(&self) -> Option<Turn<'_>> {
        let mut state = lock(&self.state);
        if state.estimates.iter().any(|bound| state.running >= *bound) {
            state.last_full = Some((Instant::now(), state.running));
            return None;
        }
        state.running += 1;
        let State { running, finished, .. } = *state;
        Some(Turn { pacer: self, began: Instant::now(), is_counted: true, running, finished })
    }
}

impl Turn<'_> {
    /// Lets another handshake run, since this one is using none of the link.
    pub fn stand_aside(&mut self) {
        if std::mem::take(&mut self.is_counted) {
            lock(&self.pacer.state).running -= 1;
            self.pacer.freed.notify_one();
        }
    }

    /// Sets the bound so that handshakes like this one would take `target`.
    pub fn succeeded(self, target: Duration, answered_at: Option<Instant>) {
        let mut state = lock(&self.pacer.state);
        state.latency =
            state.latency.into_iter().chain(answered_at.map(|at| at - self.began)).min();
        state.finished += 1;
        drop(state);
        self.learn(target);
    }

    /// Whether a handshake that failed may only have been crowded out, and so deserves another try.
    pub fn was_starved(self, target: Duration, was_answered: bool) -> bool {
        let link_is_alive = was_answered || lock(&self.pacer.state).finished > self.finished;
        link_is_alive && self.began.elapsed() > target && self.learn(target) > 1
    }

    /// Gives the number of handshakes that shared the link with this one.
    fn learn(&self, target: Duration) -> usize {
        let (took, mut state) = (self.began.elapsed(), lock(&self.pacer.state));
        let when_full = state.last_full.filter(|(at, _)| *at >= self.began);
        let crowd =
            self.running.max(state.running).max(when_full.map_or(0, |(_, running)| running));
        // Two of its three round trips pass before the answer begins, and no crowd is to blame for them.
        let on_the_link = took.saturating_sub(state.latency.unwrap_or_default() * 3 / 2);
        let estimate = (crowd as f64 * target.div_duration_f64(on_the_link)) as usize;
        // A few quick ones prove little, since a shaper lets a burst through. One slow one by itself
        // may be due to the round trip or a lost packet, which fewer at once would not help.
        if crowd >= AT_FIRST
            || (crowd > 1
                && state.estimates.iter().any(|bound| crowd >= *bound || estimate < *bound))
        {
            state.estimates.rotate_left(1);
            state.estimates[AT_FIRST - 1] = estimate.clamp(2, AT_MOST);
        }
        crowd
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.stand_aside();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use tokio::{task::JoinSet, time::sleep};

    use super::*;

    const TARGET: Duration = Duration::from_secs(3);

    /// The most that ran at once, and the time for all, if each takes `round_trips` and its share of the link.
    async fn burst(
        count: usize,
        round_trips: Duration,
        on_the_link: Duration,
    ) -> (usize, Duration) {
        let (pacer, began, mut tasks) = (Arc::new(Pacer::new()), Instant::now(), JoinSet::new());
        for _ in 0..count {
            let pacer = Arc::clone(&pacer);
            tasks.spawn(async move {
                let turn = pacer.turn(Duration::from_secs(20)).await.unwrap();
                sleep(round_trips).await;
                let answered_at = Instant::now() - round_trips / 3;
                let crowd = lock(&pacer.state).running;
                sleep(on_the_link * crowd as u32).await;
                turn.succeeded(TARGET, Some(answered_at));
                crowd
            });
        }
        (tasks.join_all().await.into_iter().max().unwrap(), began.elapsed())
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_link_gets_a_few_at_once_and_a_fast_one_waits_one_round() {
        let round = Duration::from_millis(40);
        assert_eq!(burst(100, round, Duration::from_millis(700)).await.0, 4);
        let (most, took) = burst(100, round, Duration::ZERO).await;
        assert!(most > 90 && took < round * 5 / 2, "{most} at once in {took:?}");
        assert_eq!(burst(100, TARGET, Duration::ZERO).await.1, 2 * TARGET);
        assert_eq!(burst(1000, round, Duration::ZERO).await.0, AT_MOST);
    }

    #[tokio::test(start_paused = true)]
    async fn a_caller_stops_waiting_if_no_handshake_succeeds() {
        let pacer = Pacer::new();
        let mut stuck: Vec<_> = std::iter::from_fn(|| pacer.try_turn()).collect();
        assert!(pacer.turn(TARGET).await.is_none());
        stuck[0].stand_aside();
        assert!(pacer.turn(TARGET).await.is_some());
    }
}
