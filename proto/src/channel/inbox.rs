//! The receiving half of a channel: bytes from the transport, opened one record at a time.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use tokio::io::ReadBuf;

use super::{Transport, buffer::Buffer};
use crate::{
    cipher::TAG_LEN,
    record::{ChannelError, Opener, PAYLOAD_START, Record},
};

pub struct Inbox {
    opener: Opener,
    pub(super) buffer: Buffer,
    /// Opened data at the front of the buffer. Its tag follows it.
    unread: usize,
}

impl Inbox {
    /// `early` is what arrived behind the last handshake frame.
    pub fn new(opener: Opener, early: &[u8]) -> Result<Self, ChannelError> {
        let mut buffer = Buffer::default();
        buffer.room().get_mut(..early.len()).ok_or(ChannelError::Internal)?.copy_from_slice(early);
        buffer.commit(early.len());
        Ok(Self { opener, buffer, unread: 0 })
    }

    pub fn has_ended(&self) -> bool {
        self.opener.has_ended()
    }

    pub fn data(&self) -> &[u8] {
        self.buffer.filled().get(..self.unread).unwrap_or_default()
    }

    pub fn consume(&mut self, len: usize) {
        let len = len.min(self.unread);
        if len > 0 {
            self.unread -= len;
            self.buffer.consume(if self.unread == 0 { len + TAG_LEN } else { len });
        }
    }

    /// The next record. A data record is given again until all of it is consumed.
    pub fn poll_record(
        &mut self,
        cx: &mut Context<'_>,
        mut transport: Pin<&mut dyn Transport>,
    ) -> Poll<Result<Record, ChannelError>> {
        while self.unread == 0 {
            match self.opener.open(self.buffer.filled_mut())? {
                Some((Record::Data(len), _)) => {
                    self.buffer.consume(PAYLOAD_START);
                    self.unread = len;
                }
                Some((record, len)) => {
                    self.buffer.consume(len);
                    return Poll::Ready(Ok(record));
                }
                None => {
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
        }
        Poll::Ready(Ok(Record::Data(self.unread)))
    }
}
