//! The receiving half of a channel: bytes from the transport, opened one record at a time.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::{io::ReadBuf, task::coop, time::Instant};

use super::{buffer::Buffer, transport::Io};
use crate::protocol::record::{ChannelError, Opener, PAYLOAD_START, Record};

/// Each batch is charged to the task's budget, so that no peer can keep a worker to himself.
const RECORDS_PER_BATCH: usize = 64;
/// A peer may send this many records that carry nothing, and earns more with time and with data.
pub const FREE_EMPTY_RECORDS: u64 = 1024;
pub const EMPTY_RECORDS_PER_SECOND: u64 = 16;

pub struct Inbox {
    pub(super) opener: Opener,
    pub(super) buffer: Buffer,
    /// Opened data at the front of the buffer.
    unread: usize,
    /// What is left, behind that data, of the records that have been opened.
    spent: usize,
    /// What came after that data.
    held: Option<Result<Record, ChannelError>>,
    pub(super) opened_at: Instant,
    /// When bytes last came, if any have since the handshake.
    pub(super) heard_at: Option<Instant>,
    data_records: u64,
    empty_records: u64,
    /// The reader is slow. Whatever he takes is then replaced at once, so that the peer sees him move.
    pub(super) sips: bool,
}

impl Inbox {
    /// `early` is what arrived behind the last handshake frame.
    pub fn new(opener: Opener, early: &[u8]) -> Result<Self, ChannelError> {
        let mut buffer = Buffer::default();
        buffer.room().get_mut(..early.len()).ok_or(ChannelError::Internal)?.copy_from_slice(early);
        buffer.commit(early.len());
        Ok(Self {
            opener,
            buffer,
            unread: 0,
            spent: 0,
            held: None,
            opened_at: Instant::now(),
            heard_at: (!early.is_empty()).then(Instant::now),
            data_records: 0,
            empty_records: 0,
            sips: false,
        })
    }

    pub fn failure(&self) -> Option<&ChannelError> {
        self.held.as_ref()?.as_ref().err()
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

    /// The next record, with data records joined. Data is given again until all of it is consumed.
    pub fn poll_record(
        &mut self,
        cx: &mut Context<'_>,
        mut transport: Pin<&mut dyn Io>,
    ) -> Poll<Result<Record, ChannelError>> {
        loop {
            if self.unread == 0 && self.held.is_none() && !self.buffer.is_empty() {
                ready!(coop::poll_proceed(cx)).made_progress();
                self.open_buffered();
            }
            if self.unread > 0 {
                if self.sips && !self.buffer.room().is_empty() {
                    // If the transport has ended, the read after this data finds that again.
                    let _ = self.poll_fill(cx, transport);
                    self.open_buffered();
                }
                return Poll::Ready(Ok(Record::Data(self.unread)));
            }
            if let Some(held) = self.held.take() {
                return Poll::Ready(held);
            }
            let len = ready!(self.poll_fill(cx, transport.as_mut()))?;
            if len == 0 {
                return Poll::Ready(Err(ChannelError::Cut));
            }
        }
    }

    fn poll_fill(
        &mut self,
        cx: &mut Context<'_>,
        transport: Pin<&mut dyn Io>,
    ) -> Poll<Result<usize, ChannelError>> {
        let mut room = ReadBuf::new(self.buffer.room());
        let outcome = transport.poll_read(cx, &mut room);
        let len = room.filled().len();
        self.buffer.commit(len);
        if len > 0 {
            self.heard_at = Some(Instant::now());
        }
        outcome.map_ok(|()| len).map_err(|error| ChannelError::Transport(error.kind()))
    }

    /// Opens records up to the first that is not data, and joins their data, so that the
    /// application gets one write and wakes once.
    fn open_buffered(&mut self) {
        for _ in 0..RECORDS_PER_BATCH {
            if self.held.is_some() {
                break;
            }
            let next = self.unread + self.spent;
            let opened =
                self.opener.open(self.buffer.filled_mut().get_mut(next..).unwrap_or_default());
            match opened.and_then(|opened| self.count(opened)) {
                Ok(None) => break,
                Ok(Some((Record::Data(len), size))) if self.unread == 0 => {
                    self.buffer.consume(PAYLOAD_START);
                    (self.unread, self.spent) = (len, size - len - PAYLOAD_START);
                }
                Ok(Some((Record::Data(len), size))) => {
                    let payload = next + PAYLOAD_START;
                    self.buffer.filled_mut().copy_within(payload..payload + len, self.unread);
                    self.unread += len;
                    self.spent += size - len;
                }
                Ok(Some((record, size))) => {
                    self.spent += size;
                    self.held = Some(Ok(record));
                }
                Err(error) => self.held = Some(Err(error)),
            }
        }
        self.consume(0);
    }

    fn count(
        &mut self,
        opened: Option<(Record, usize)>,
    ) -> Result<Option<(Record, usize)>, ChannelError> {
        match opened {
            Some((Record::Data(_), _)) => self.data_records += 1,
            Some((Record::Keepalive | Record::Update, _)) => {
                self.empty_records += 1;
                let earned = self.data_records
                    + EMPTY_RECORDS_PER_SECOND * self.opened_at.elapsed().as_secs();
                if self.empty_records > FREE_EMPTY_RECORDS + earned {
                    return Err(ChannelError::Illegal("too many records that carry nothing"));
                }
            }
            _ => {}
        }
        Ok(opened)
    }
}
