//! A resumable stream's bytes. It keeps what it sends until the peer's application has taken that, so
//! that the stream can go on from the very byte on another channel.

use std::collections::VecDeque;

use crate::protocol::record::ChannelError;
use crate::protocol::wire::Status;

/// The most that an end may have sent and not had acknowledged.
pub const WINDOW: usize = 4 << 20;

#[derive(Default)]
pub struct Replay {
    window: usize,
    /// The client's attempt that gave the stream its channel, or 0 on its first.
    pub attempt: u64,

    /// What our application has written, from byte `acknowledged` on.
    unacknowledged: VecDeque<u8>,
    acknowledged: u64,
    /// How much of it has gone on this channel. The peer's first ack there says where to begin.
    sent: Option<usize>,
    pub has_moved: bool,
    /// Our application has ended its direction.
    pub is_closed: bool,
    /// Our application has failed. This is sent once its last bytes have been acknowledged.
    pub abort: Option<Status>,
    pub has_asked_for_ack: bool,

    /// What has come, from byte `taken` on.
    unread: VecDeque<u8>,
    taken: u64,
    /// The length of the peer's direction, once that has ended.
    pub length: Option<u64>,
    /// Our application has had everything.
    pub is_finished: bool,
    /// Our last ack on this channel.
    last_ack: Option<u64>,
    is_heartbeat_due: bool,
    /// The peer's application has failed, and the peer waits to hear that all its bytes were taken.
    pub is_ack_wanted: bool,
}

impl Replay {
    pub fn new(window: usize) -> Self {
        Self { window, sent: Some(0), last_ack: Some(0), ..Self::default() }
    }

    /// Begins again on a new channel. What was not taken will come again, so that one count says both
    /// what has arrived and what there is room for.
    pub fn restart(&mut self, attempt: u64) {
        self.unread.clear();
        (self.attempt, self.sent, self.last_ack) = (attempt, None, None);
        (self.has_asked_for_ack, self.is_ack_wanted) = (false, false);
    }

    pub fn room(&self) -> usize {
        self.window.saturating_sub(self.unacknowledged.len())
    }

    /// Takes no more than `room`.
    pub fn write(&mut self, bytes: &[u8]) {
        append(&mut self.unacknowledged, bytes);
    }

    /// Like `write`, for the stream's first bytes, which have been sent already.
    pub fn keep_sent(&mut self, bytes: &[u8]) {
        self.write(bytes);
        self.sent = Some(bytes.len());
    }

    /// The next bytes to send, which then count as sent.
    pub fn next_data(&mut self, limit: usize) -> &[u8] {
        let Some(sent) = &mut self.sent else { return &[] };
        let (front, back) = self.unacknowledged.as_slices();
        let unsent = sent.checked_sub(front.len()).map_or(front.get(*sent..), |at| back.get(at..));
        let piece = unsent.and_then(|bytes| bytes.chunks(limit).next()).unwrap_or_default();
        *sent += piece.len();
        piece
    }

    pub fn has_sent_all(&self) -> bool {
        self.sent == Some(self.unacknowledged.len())
    }

    pub fn is_acknowledged(&self) -> bool {
        self.unacknowledged.is_empty()
    }

    pub fn is_blocked(&self) -> bool {
        self.room() == 0 || self.is_closed && !self.is_acknowledged()
    }

    pub fn receive_ack(&mut self, count: u64) -> Result<(), ChannelError> {
        let possible = self.sent.unwrap_or(self.unacknowledged.len());
        let more = count.checked_sub(self.acknowledged).filter(|more| *more <= possible as u64);
        let more = more.ok_or(ChannelError::Illegal("an impossible acknowledgement"))? as usize;
        self.unacknowledged.drain(..more);
        (self.acknowledged, self.has_moved) = (count, self.has_moved || more > 0);
        self.sent = Some(self.sent.map_or(0, |sent| sent - more));
        Ok(())
    }

    pub fn receive(&mut self, bytes: &[u8]) -> Result<(), ChannelError> {
        if self.unread.len() + bytes.len() > self.window {
            return Err(ChannelError::Illegal("more data than the window allows"));
        }
        let received = self.received()? + bytes.len() as u64;
        if self.length.is_some_and(|length| received > length) {
            return Err(ChannelError::OUT_OF_PLACE);
        }
        match self.abort {
            // The peer may be waiting for our acks in the same way as we for its own.
            Some(_) => self.taken = received,
            None => append(&mut self.unread, bytes),
        }
        Ok(())
    }

    pub fn receive_end(&mut self) -> Result<(), ChannelError> {
        let received = self.received()?;
        let is_right = *self.length.get_or_insert(received) == received;
        if is_right { Ok(()) } else { Err(ChannelError::OUT_OF_PLACE) }
    }

    /// The next bytes, which stay until they are consumed. They are empty at the peer's end.
    pub fn read(&self) -> Option<&[u8]> {
        let (bytes, _) = self.unread.as_slices();
        let has_ended = self.length == Some(self.taken) && self.abort.is_none();
        (!bytes.is_empty() || has_ended).then_some(bytes)
    }

    pub fn consume(&mut self, len: usize) {
        self.taken += self.unread.drain(..len.min(self.unread.len())).len() as u64;
    }

    /// Whether our application has taken bytes that the peer has not been told of.
    pub fn has_news(&self) -> bool {
        self.last_ack != Some(self.taken)
    }

    /// Has an ack go next, and gives back the memory of buffers that are empty.
    pub fn on_heartbeat(&mut self) {
        self.is_heartbeat_due = true;
        for buffer in [&mut self.unacknowledged, &mut self.unread] {
            if buffer.is_empty() {
                *buffer = VecDeque::new();
            }
        }
    }

    /// The count to acknowledge, if an ack is due. It then counts as sent.
    pub fn next_ack(&mut self) -> Option<u64> {
        let is_wanted = self.unread.is_empty() && std::mem::take(&mut self.is_ack_wanted);
        let step = if is_wanted { 1 } else { self.window.div_ceil(8) as u64 };
        let is_due = std::mem::take(&mut self.is_heartbeat_due)
            || self.last_ack.is_none_or(|last| self.taken - last >= step);
        is_due.then(|| *self.last_ack.insert(self.taken))
    }

    /// On a new channel the peer may send data only once each end has told the other where to begin.
    fn received(&self) -> Result<u64, ChannelError> {
        self.last_ack.and(self.sent).ok_or(ChannelError::OUT_OF_PLACE)?;
        Ok(self.taken + self.unread.len() as u64)
    }

    #[cfg(test)]
    pub fn capacity(&self) -> [usize; 2] {
        [self.unacknowledged.capacity(), self.unread.capacity()]
    }
}

/// Grows by powers of two, and so never past the window.
fn append(buffer: &mut VecDeque<u8>, bytes: &[u8]) {
    if !bytes.is_empty() {
        buffer.reserve_exact((buffer.len() + bytes.len()).next_power_of_two() - buffer.len());
        buffer.extend(bytes);
    }
}
