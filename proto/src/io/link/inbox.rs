//! The receiving half of a channel: bytes from the transport, opened one record at a time.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::ReadBuf;

use super::{buffer::Buffer, transport::Transport};
use crate::protocol::record::{ChannelError, Opener, PAYLOAD_START, Record};

pub struct Inbox {
    opener: Opener,
    pub(super) buffer: Buffer,
    /// Opened data at the front of the buffer.
    unread: usize,
    /// What is left, behind that data, of the records that have been opened.
    spent: usize,
    /// What came after that data.
    held: Option<Result<Record, ChannelError>>,
}

impl Inbox {
    /// `early` is what arrived behind the last handshake frame.
    pub fn new(opener: Opener, early: &[u8]) -> Result<Self, ChannelError> {
        let mut buffer = Buffer::default();
        buffer.room().get_mut(..early.len()).ok_or(ChannelError::Internal)?.copy_from_slice(early);
        buffer.commit(early.len());
        Ok(Self { opener, buffer, unread: 0, spent: 0, held: None })
    }

    pub fn has_ended(&self) -> bool {
        self.opener.has_ended() && self.held.is_none()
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
        mut transport: Pin<&mut dyn Transport>,
    ) -> Poll<Result<Record, ChannelError>> {
        loop {
            if self.unread == 0 && self.held.is_none() {
                self.open_buffered();
            }
            if self.unread > 0 {
                return Poll::Ready(Ok(Record::Data(self.unread)));
            }
            if let Some(held) = self.held.take() {
                return Poll::Ready(held);
            }
            let mut room = ReadBuf::new(self.buffer.room());
            let outcome = transport.as_mut().poll_read(cx, &mut room);
            let len = room.filled().len();
            self.buffer.commit(len);
            ready!(outcome).map_err(|error| ChannelError::Transport(error.kind()))?;
            if len == 0 {
                return Poll::Ready(Err(ChannelError::Cut));
            }
        }
    }

    /// Opens records up to the first that is not data, and joins their data, so that the
    /// application gets one write and wakes once.
    fn open_buffered(&mut self) {
        while self.held.is_none() {
            let next = self.unread + self.spent;
            match self.opener.open(self.buffer.filled_mut().get_mut(next..).unwrap_or_default()) {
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
}
