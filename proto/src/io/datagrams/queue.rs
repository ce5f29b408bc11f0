//! Datagrams that wait for the channel. The oldest are dropped, so that size and delay stay bounded.

use std::{collections::VecDeque, time::Duration};

use tokio::time::Instant;

const MAX_BYTES: usize = 512 << 10;
/// What keeping a datagram costs besides its bytes.
const OVERHEAD: usize = 64;
const MAX_WAIT: Duration = Duration::from_millis(500);
/// How long a datagram may wait while its channel is still opening.
const MAX_FIRST_WAIT: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Queue {
    /// The encoded datagrams, each with the time at which it began to wait.
    waiting: VecDeque<(Instant, Vec<u8>)>,
    bytes: usize,
    /// The datagrams dropped since the mux last took this count.
    pub dropped: u64,
}

impl Queue {
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn push(&mut self, encoded: Vec<u8>, now: Instant) {
        self.bytes += OVERHEAD + encoded.len();
        self.waiting.push_back((now, encoded));
        while self.bytes > MAX_BYTES && self.pop().is_some() {
            self.dropped += 1;
        }
    }

    /// Empties the queue, and says how many datagrams it held.
    pub fn clear(&mut self) -> u64 {
        std::iter::from_fn(|| self.pop()).count() as u64
    }

    /// Restarts each datagram's wait once a channel has opened, so that none is dropped for the
    /// time that took.
    pub fn open(&mut self) {
        self.drop_older(MAX_FIRST_WAIT);
        self.waiting.iter_mut().for_each(|(since, _)| *since = Instant::now());
    }

    /// Takes datagrams until they come to `limit` bytes, or there are no more.
    pub fn take(&mut self, limit: usize) -> Vec<u8> {
        self.drop_older(MAX_WAIT);
        let mut batch = self.pop().unwrap_or_default();
        while batch.len() < limit
            && let Some(next) = self.pop()
        {
            batch.extend(next);
        }
        batch
    }

    fn drop_older(&mut self, age: Duration) {
        while self.waiting.front().is_some_and(|(since, _)| since.elapsed() > age)
            && self.pop().is_some()
        {
            self.dropped += 1;
        }
    }

    fn pop(&mut self) -> Option<Vec<u8>> {
        let (_, encoded) = self.waiting.pop_front()?;
        self.bytes -= OVERHEAD + encoded.len();
        Some(encoded)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_oldest_go_first_for_size_and_for_age() {
        let mut queue = Queue::default();
        (0..20).for_each(|number| queue.push(vec![number; 64 << 10], Instant::now()));
        assert_eq!((queue.dropped, queue.take(1)[0]), (13, 13));
        tokio::time::advance(2 * MAX_WAIT).await;
        queue.open();
        assert_eq!(queue.take(1)[0], 14);
        tokio::time::advance(2 * MAX_WAIT).await;
        queue.push(vec![99], Instant::now());
        assert_eq!((queue.take(usize::MAX), queue.dropped, queue.bytes), (vec![99], 18, 0));
    }
}
