//! The receiving half of a channel: bytes from the transport, opened in place.

use std::time::Duration;

use super::buffer::Buffer;
use crate::protocol::record::{ChannelError, Opener, PAYLOAD_START, Record};

/// Records are opened in batches, so that no peer can keep a thread to itself.
const RECORDS_PER_BATCH: usize = 64;
/// A peer may send this many records that carry nothing, and earns more with time and with data.
pub const FREE_EMPTY_RECORDS: u64 = 1024;
pub const EMPTY_RECORDS_PER_SECOND: u64 = 16;

pub struct Inbox {
    pub opener: Opener,
    pub buffer: Buffer,
    /// Opened data at the front of the buffer.
    unread: usize,
    /// What is left, behind that data, of the records that have been opened.
    spent: usize,
    /// What came after that data. Nothing more is opened until it has been taken.
    pub next: Option<Result<Record, ChannelError>>,
    data_records: u64,
    empty_records: u64,
    pub reader_is_slow: bool,
}

impl Inbox {
    pub fn new(opener: Opener, received: &[u8]) -> Result<Self, ChannelError> {
        let mut buffer = Buffer::default();
        let room = buffer.room().get_mut(..received.len()).ok_or(ChannelError::Internal)?;
        room.copy_from_slice(received);
        buffer.commit(received.len());
        Ok(Self {
            opener,
            buffer,
            unread: 0,
            spent: 0,
            next: None,
            data_records: 0,
            empty_records: 0,
            reader_is_slow: false,
        })
    }

    pub fn data(&self) -> &[u8] {
        self.buffer.filled().get(..self.unread).unwrap_or_default()
    }

    pub fn consume(&mut self, len: usize) {
        let len = len.min(self.unread);
        self.unread -= len;
        let spent = if self.unread == 0 { std::mem::take(&mut self.spent) } else { 0 };
        self.buffer.consume(len + spent);
    }

    pub fn wants_input(&self) -> bool {
        self.is_opening() && !self.buffer.is_full()
    }

    /// Opens records up to the first that is not data, and joins their data, so that the
    /// application gets one write and wakes once. Says whether it opened any.
    pub fn open(&mut self, now: Duration) -> bool {
        if !self.is_opening() {
            return false;
        }
        let mut opened = 0;
        while opened < RECORDS_PER_BATCH && self.next.is_none() {
            let start = self.unread + self.spent;
            match self.opener.open(self.buffer.filled_mut().get_mut(start..).unwrap_or_default()) {
                Ok(None) => break,
                Ok(Some((Record::Data(len), size))) => self.join(start, len, size),
                Ok(Some((record, size))) => {
                    self.spent += size;
                    self.next = Some(self.count(record, now));
                }
                Err(error) => self.next = Some(Err(error)),
            }
            opened += 1;
        }
        self.consume(0);
        opened > 0
    }

    fn is_opening(&self) -> bool {
        self.next.is_none() && (self.unread == 0 || self.reader_is_slow)
    }

    /// Adds to the opened data the `len` bytes in the record of `size` at `start`.
    fn join(&mut self, start: usize, len: usize, size: usize) {
        if self.unread == 0 {
            self.buffer.consume(PAYLOAD_START);
            self.spent = size - len - PAYLOAD_START;
        } else {
            let payload = start + PAYLOAD_START;
            self.buffer.filled_mut().copy_within(payload..payload + len, self.unread);
            self.spent += size - len;
        }
        self.unread += len;
        self.data_records += 1;
    }

    fn count(&mut self, record: Record, now: Duration) -> Result<Record, ChannelError> {
        self.empty_records += u64::from(matches!(record, Record::Keepalive | Record::Update));
        let earned = self.data_records + EMPTY_RECORDS_PER_SECOND * now.as_secs();
        if self.empty_records > FREE_EMPTY_RECORDS + earned {
            return Err(ChannelError::Illegal("too many records that carry nothing"));
        }
        Ok(record)
    }
}
