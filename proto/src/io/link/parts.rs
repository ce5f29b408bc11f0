//! An open link's insides, which deal with the records that concern the channel itself.

use std::task::{Context, Poll, ready};
use std::{pin::Pin, time::Duration};

use tokio::time::{Sleep, sleep};

use super::outbox::{Caller, Outbox};
use super::{inbox::Inbox, renewer::Renewer, transport::Transport};
use crate::os::clock;
use crate::protocol::record::{self, ChannelError, Record};
use crate::protocol::{moment::Moment, renewal::Parties};

pub struct Parts {
    pub transport: Transport,
    pub inbox: Inbox,
    pub outbox: Outbox,
    pub opened_at: Moment,
    /// When a keepalive or a done last came, which is all that an idle channel hears.
    pub greeted_at: Option<Moment>,
    /// How often one is sent, and the timer for the next.
    pub keepalive: Option<(Duration, Pin<Box<Sleep>>)>,
    /// The peer's end has been read.
    pub has_heard_end: bool,
    pub features: u32,
    pub streams: Option<Box<Streams>>,
}

/// What a channel has if that feature was agreed.
pub struct Streams {
    pub session: [u8; 16],
    pub parties: Parties,
    /// How many have finished on it.
    pub count: u64,
    pub has_sent_done: bool,
    pub has_heard_done: bool,
    pub renewer: Option<Renewer>,
}

impl Parts {
    pub fn is_complete(&self) -> bool {
        self.has_heard_end && self.outbox.ended && self.outbox.is_sent()
    }

    pub fn renewer(&mut self) -> Option<&mut Renewer> {
        self.streams.as_mut()?.renewer.as_mut()
    }

    /// The peer may be waiting for our bytes before it sends any. A write error keeps for the writer.
    pub fn send_for_reader(&mut self, cx: &mut Context<'_>) -> Result<(), ChannelError> {
        if let Some(renewer) = self.streams.as_mut().and_then(|streams| streams.renewer.as_mut()) {
            renewer.poll_timer(cx, &mut self.outbox)?;
        }
        while let Some((every, timer)) = &mut self.keepalive
            && timer.as_mut().poll(cx).is_ready()
        {
            timer.set(sleep(*every));
            // After our end the peer may close, and its reset could destroy data that a proxy still holds.
            if self.outbox.is_sent() && !self.outbox.ended {
                self.outbox.push(record::KEEPALIVE, &[])?;
                // Otherwise a tunnel that is stuck would seem to move, and never be given up.
                self.transport
                    .socket()
                    .into_iter()
                    .for_each(|it| it.exclude_from_progress(record::OVERHEAD));
            }
        }
        let _ = self.outbox.poll_send(cx, self.transport.io(), Caller::Reader);
        Ok(())
    }

    /// The next record. One that has been dealt with here is given as a keepalive.
    pub fn poll_record(&mut self, cx: &mut Context<'_>) -> Poll<Result<Record, ChannelError>> {
        let record = ready!(self.inbox.poll_record(cx, self.transport.io()))?;
        if matches!(record, Record::Keepalive | Record::Done) {
            self.greeted_at = Some(clock::now());
        }
        match (&record, self.streams.as_deref_mut()) {
            (Record::Data(len), _) => self.outbox.note_heard(*len),
            // What has come behind a request must wait for a dial.
            (Record::Control(_), _) => self.inbox.buffer.shrink(),
            (Record::End, _) => self.has_heard_end = true,
            (Record::Done, Some(streams)) if self.outbox.ended && !streams.has_heard_done => {
                streams.has_heard_done = true
            }
            (Record::Flight(piece), Some(Streams { renewer: Some(renewer), .. })) => {
                renewer.take_piece(cx, piece, &mut self.outbox)?;
                return Poll::Ready(self.send_for_reader(cx).map(|()| Record::Keepalive));
            }
            (Record::Renewed, Some(Streams { renewer: Some(renewer), .. })) => {
                renewer.finish(&mut self.inbox.opener)?;
                return Poll::Ready(self.send_for_reader(cx).map(|()| Record::Keepalive));
            }
            (Record::Update, _) => return Poll::Ready(Ok(Record::Keepalive)),
            (Record::Done | Record::Flight(_) | Record::Renewed, _) => {
                return Poll::Ready(Err(ChannelError::OUT_OF_PLACE));
            }
            _ => {}
        }
        Poll::Ready(Ok(record))
    }

    /// Queues `DONE`, unless that has been done.
    pub fn say_done(&mut self, is_awaited: bool) -> Result<(), ChannelError> {
        let streams = self.streams.as_mut().ok_or(ChannelError::Closed)?;
        if std::mem::replace(&mut streams.has_sent_done, true) {
            return Ok(());
        }
        let push = if is_awaited { Outbox::push } else { Outbox::push_unhurried };
        push(&mut self.outbox, record::DONE, &[])
    }

    /// Makes the channel idle, if both ends are done with its stream.
    pub fn turn_over(&mut self) -> bool {
        let is_over = |streams: &&mut Box<Streams>| streams.has_sent_done && streams.has_heard_done;
        let Some(streams) = self.streams.as_mut().filter(is_over) else { return false };
        (streams.has_sent_done, streams.has_heard_done) = (false, false);
        (self.has_heard_end, self.outbox.ended) = (false, false);
        streams.count += 1;
        true
    }
}
