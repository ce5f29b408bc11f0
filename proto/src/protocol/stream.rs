//! One end of a stream that outlives its channels. It keeps what it sends until the peer's
//! application has taken it, so that it can go on from that very byte.
//!
//! A time is the time since the stream began.

use std::{collections::VecDeque, time::Duration};

use super::record::ChannelError;
use super::timers::{HEARTBEAT, SILENCE};
use super::wire::StreamId;

/// The most that an end may have sent and not had acknowledged.
pub const WINDOW: usize = 4 << 20;

/// Any stream's name: the channel on which it began, and how many had finished there before it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Id {
    pub session: [u8; 16],
    pub number: u64,
}

impl Id {
    pub fn from_wire(id: Option<StreamId>) -> Option<Self> {
        id.and_then(|id| Some(Self { session: id.session.try_into().ok()?, number: id.number }))
    }

    pub fn to_wire(self) -> StreamId {
        StreamId { session: self.session.into(), number: self.number }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Message<'a> {
    Data(&'a [u8]),
    End,
    /// The bytes that the sender's application has taken.
    Ack(u64),
    Done,
}

#[derive(Clone, Copy)]
pub struct Terms {
    pub is_alice: bool,
    /// How long it waits for a new channel.
    pub wait: Duration,
    pub window: usize,
}

pub struct Stream {
    terms: Terms,
    /// What we have written, from byte `acknowledged` on.
    unacknowledged: VecDeque<u8>,
    acknowledged: u64,
    has_ended: bool,
    /// What has come, from byte `taken` on.
    unread: VecDeque<u8>,
    taken: u64,
    /// The length of the peer's direction, once that has ended.
    length: Option<u64>,
    is_settled: bool,
    attempt: u64,
    path: Path,
}

enum Path {
    Channel(Progress),
    LostAt(Duration),
}

/// What has been said on one channel. Each new one hears it all again.
#[derive(Default)]
struct Progress {
    /// How much of `unacknowledged` has gone. The peer's first acknowledgement says where to begin.
    sent: Option<usize>,
    /// Our last acknowledgement, and its time.
    told: Option<(u64, Duration)>,
    heard_at: Duration,
    /// The peer is waiting to hear that all which it has sent was taken.
    is_prompted: bool,
    has_sent_end: bool,
    has_heard_end: bool,
    has_sent_done: bool,
    has_heard_done: bool,
}

#[derive(Debug, PartialEq)]
pub enum Verdict {
    /// Nothing is due before this time.
    FineUntil(Duration),
    /// The channel should be given up.
    Silent,
    /// No new channel has come in time.
    Expired,
}

impl Stream {
    /// A stream on its first channel, where `early`, and perhaps the end, have been sent already.
    pub fn new(terms: Terms, early: &[u8], has_ended: bool) -> Self {
        let (sent, told) = (Some(early.len()), Some((0, Duration::ZERO)));
        Self {
            terms,
            unacknowledged: early.to_vec().into(),
            acknowledged: 0,
            has_ended,
            unread: VecDeque::new(),
            taken: 0,
            length: None,
            is_settled: false,
            attempt: 0,
            path: Path::Channel(Progress {
                sent,
                told,
                has_sent_end: has_ended,
                ..Progress::default()
            }),
        }
    }

    // The application's side.

    pub fn room(&self) -> usize {
        self.terms.window.saturating_sub(self.unacknowledged.len())
    }

    /// Takes no more than `room`.
    pub fn write(&mut self, bytes: &[u8]) {
        append(&mut self.unacknowledged, bytes);
    }

    pub fn end(&mut self) {
        self.has_ended = true;
    }

    pub fn has_ended(&self) -> bool {
        self.has_ended
    }

    /// The next bytes, which stay until they are taken. They are empty at the peer's end.
    pub fn read(&self) -> Option<&[u8]> {
        let (bytes, _) = self.unread.as_slices();
        (!bytes.is_empty() || self.length == Some(self.taken)).then_some(bytes)
    }

    pub fn take(&mut self, len: usize) {
        self.taken += self.unread.drain(..len.min(self.unread.len())).len() as u64;
    }

    /// The application has ended its direction, and has been given the end of the peer's.
    pub fn settle(&mut self) {
        self.is_settled = true;
    }

    /// Both applications have had everything.
    pub fn is_finished(&self) -> bool {
        matches!(&self.path, Path::Channel(channel) if channel.has_sent_done && channel.has_heard_done)
    }

    pub fn acknowledged(&self) -> u64 {
        self.acknowledged
    }

    /// Whether the peer's application has taken all that was written, and any end is on its way.
    pub fn is_delivered(&self) -> bool {
        let has_told = |channel: &Progress| channel.has_sent_end == self.has_ended;
        self.unacknowledged.is_empty()
            && matches!(&self.path, Path::Channel(channel) if has_told(channel))
    }

    // The channel's side.

    /// The next message, which then counts as sent. Data comes in pieces of up to `limit`.
    pub fn send(&mut self, now: Duration, limit: usize) -> Option<Message<'_>> {
        let Path::Channel(channel) = &mut self.path else { return None };
        if channel.has_sent_done && channel.has_heard_done {
            return None;
        }
        let step = self.terms.window.div_ceil(8) as u64;
        let is_owed = self.unread.is_empty() && std::mem::take(&mut channel.is_prompted);
        if channel.told.is_none_or(|(told, at)| {
            self.taken - told >= if is_owed { 1 } else { step }
                || now >= at + pause_after(told, self.taken)
        }) {
            channel.told = Some((self.taken, now));
            return Some(Message::Ack(self.taken));
        }
        let sent = channel.sent.as_mut()?;
        let (front, back) = self.unacknowledged.as_slices();
        let unsent = match sent.checked_sub(front.len()) {
            Some(start) => back.get(start..)?,
            None => front.get(*sent..)?,
        };
        if let Some(piece @ [_, ..]) = unsent.get(..limit.min(unsent.len())) {
            *sent += piece.len();
            return Some(Message::Data(piece));
        }
        if self.has_ended && !std::mem::replace(&mut channel.has_sent_end, true) {
            return Some(Message::End);
        }
        // Alice has the last word, since only Bob can call again if it is lost.
        let is_our_turn = !self.terms.is_alice || channel.has_heard_done;
        let is_due =
            self.is_settled && channel.has_sent_end && channel.has_heard_end && is_our_turn;
        (is_due && !std::mem::replace(&mut channel.has_sent_done, true)).then_some(Message::Done)
    }

    pub fn receive(&mut self, message: Message<'_>) -> Result<(), ChannelError> {
        let Path::Channel(channel) = &mut self.path else { return Err(ChannelError::Internal) };
        let received = self.taken + self.unread.len() as u64;
        // The peer must have been told where to begin, and must have told us.
        let is_open = channel.told.is_some() && channel.sent.is_some() && !channel.has_heard_end;
        match message {
            Message::Data(bytes) if self.unread.len() + bytes.len() > self.terms.window => {
                return Err(ChannelError::Illegal("more data than the window allows"));
            }
            Message::Data(bytes)
                if is_open
                    && self.length.is_none_or(|all| received + bytes.len() as u64 <= all) =>
            {
                append(&mut self.unread, bytes);
            }
            Message::End if is_open && *self.length.get_or_insert(received) == received => {
                channel.has_heard_end = true
            }
            Message::Ack(count) => {
                let possible = channel.sent.unwrap_or(self.unacknowledged.len());
                let more =
                    count.checked_sub(self.acknowledged).filter(|more| *more <= possible as u64);
                let more =
                    more.ok_or(ChannelError::Illegal("an impossible acknowledgement"))? as usize;
                self.unacknowledged.drain(..more);
                self.acknowledged = count;
                channel.sent = Some(channel.sent.map_or(0, |sent| sent - more));
            }
            Message::Done if channel.has_heard_end && channel.has_sent_end => {
                channel.has_heard_done = true
            }
            _ => return Err(ChannelError::OUT_OF_PLACE),
        }
        Ok(())
    }

    /// A keepalive has come, by which a peer whose application has failed asks for an early acknowledgement.
    pub fn prompt(&mut self) {
        if let Path::Channel(channel) = &mut self.path {
            channel.is_prompted = true;
        }
    }

    /// Whether all that was written has gone on this channel.
    pub fn has_sent_all(&self) -> bool {
        matches!(&self.path, Path::Channel(channel) if channel.sent == Some(self.unacknowledged.len()))
    }

    /// Bytes have come on the channel, if not yet a whole record.
    pub fn heard(&mut self, at: Duration) {
        if let Path::Channel(channel) = &mut self.path {
            channel.heard_at = at.max(channel.heard_at);
        }
    }

    pub fn lose_channel(&mut self, now: Duration) {
        if let Path::Channel(_) = self.path {
            self.path = Path::LostAt(now);
        }
    }

    /// Moves to the channel of Bob's `attempt`, unless a later attempt has overtaken it.
    pub fn resume(&mut self, attempt: u64, now: Duration) -> bool {
        if attempt <= self.attempt {
            return false;
        }
        // It will come again, so one count says both what has arrived and what there is room for.
        self.unread.clear();
        self.attempt = attempt;
        self.path = Path::Channel(Progress { heard_at: now, ..Progress::default() });
        true
    }

    pub fn judge(&self, now: Duration) -> Verdict {
        match &self.path {
            Path::LostAt(at) if now >= *at + self.terms.wait => Verdict::Expired,
            Path::LostAt(at) => Verdict::FineUntil(*at + self.terms.wait),
            Path::Channel(channel) if now >= channel.heard_at + SILENCE => Verdict::Silent,
            Path::Channel(Progress { heard_at, told, .. }) => {
                // One that is overdue is waiting for the channel, and not for the clock.
                let heartbeat = told
                    .map(|(told, at)| at + pause_after(told, self.taken))
                    .filter(|due| *due > now);
                Verdict::FineUntil(heartbeat.unwrap_or(Duration::MAX).min(*heard_at + SILENCE))
            }
        }
    }

    /// Gives back the memory of buffers that are empty.
    pub fn tidy(&mut self) {
        for buffer in [&mut self.unacknowledged, &mut self.unread] {
            if buffer.is_empty() {
                *buffer = VecDeque::new();
            }
        }
    }

    #[cfg(test)]
    pub fn held(&self) -> [usize; 2] {
        [self.unacknowledged.capacity(), self.unread.capacity()]
    }
}

/// News is told soon, since a peer whose application has failed is waiting for it.
fn pause_after(told: u64, taken: u64) -> Duration {
    if told == taken { HEARTBEAT } else { HEARTBEAT / 20 }
}

/// Grows by powers of two, and so never past the window.
fn append(buffer: &mut VecDeque<u8>, bytes: &[u8]) {
    buffer.reserve_exact((buffer.len() + bytes.len()).next_power_of_two() - buffer.len());
    buffer.extend(bytes);
}
