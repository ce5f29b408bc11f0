//! Buffers that a channel borrows only while it has bytes in hand, so an idle one holds none.

use std::cell::RefCell;

use crate::protocol::record::{MAX_DATA, MAX_RECORD};

/// The full records that go to the kernel in one system call.
const RECORDS_PER_WRITE: usize = 8;
pub const MAX_WRITE: usize = RECORDS_PER_WRITE * MAX_DATA;
/// With more bytes than this, a buffer is kept. It covers all that a client sends before an answer.
const WORTH_KEEPING: usize = 96 << 10;
/// The most that is worth copying to save a write.
pub const SMALL: usize = 4096;
const CAPACITY: usize = SMALL + RECORDS_PER_WRITE * MAX_RECORD;
const SPARES_PER_THREAD: usize = 4;

thread_local! {
    static SPARES: RefCell<Vec<Box<[u8]>>> = const { RefCell::new(Vec::new()) };
}

/// A queue of bytes with a fixed capacity.
#[derive(Default)]
pub struct Buffer {
    storage: Box<[u8]>,
    start: usize,
    end: usize,
}

impl Buffer {
    pub fn is_empty(&self) -> bool {
        self.start == self.end
    }

    pub fn is_full(&self) -> bool {
        self.end - self.start == CAPACITY
    }

    pub fn filled(&self) -> &[u8] {
        self.storage.get(self.start..self.end).unwrap_or_default()
    }

    pub fn filled_mut(&mut self) -> &mut [u8] {
        self.storage.get_mut(self.start..self.end).unwrap_or_default()
    }

    /// The room after the filled bytes. What is written there counts once it is committed.
    pub fn room(&mut self) -> &mut [u8] {
        if self.storage.len() < CAPACITY {
            let spare = SPARES.try_with(|spares| spares.borrow_mut().pop()).ok().flatten();
            let small = std::mem::replace(
                &mut self.storage,
                spare.unwrap_or_else(|| vec![0; CAPACITY].into()),
            );
            self.storage.split_at_mut(small.len()).0.copy_from_slice(&small);
        } else if self.start > 0 && CAPACITY - self.end < MAX_RECORD {
            self.storage.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        self.storage.get_mut(self.end..).unwrap_or_default()
    }

    /// Counts `len` more bytes as filled. Zero gives back room that went unused.
    pub fn commit(&mut self, len: usize) {
        self.end = (self.end + len).min(self.storage.len());
        self.release_if_empty();
    }

    pub fn consume(&mut self, len: usize) {
        self.start = self.start.saturating_add(len).min(self.end);
        self.release_if_empty();
    }

    /// Gives back the borrowed buffer, if the bytes that must wait in it are few.
    pub fn shrink(&mut self) {
        if (1..=WORTH_KEEPING).contains(&self.filled().len()) {
            let storage: Box<[u8]> = self.filled().into();
            self.consume(storage.len());
            *self = Self { start: 0, end: storage.len(), storage };
        }
    }

    #[cfg(test)]
    pub fn holds_memory(&self) -> bool {
        !self.storage.is_empty()
    }

    fn release_if_empty(&mut self) {
        if self.is_empty() && !self.storage.is_empty() {
            let Self { storage, .. } = std::mem::take(self);
            let _ = SPARES.try_with(|spares| {
                let mut spares = spares.borrow_mut();
                if spares.len() < SPARES_PER_THREAD && storage.len() == CAPACITY {
                    spares.push(storage);
                }
            });
        }
    }
}
