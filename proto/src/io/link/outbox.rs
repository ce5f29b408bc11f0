//! The sending half of a channel: records sealed in place, waiting for the transport.

use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker, ready};
use std::{io, pin::Pin, time::Duration};

use tokio::io::{AsyncRead, ReadBuf};
use tokio::time::{Sleep, sleep};

use super::buffer::{Buffer, RECORDS_PER_WRITE, SMALL};
use super::transport::Io;
use crate::os::lock::lock;
use crate::protocol::record::{self, ChannelError, MAX_DATA, OVERHEAD, PAYLOAD_START, Sealer};
use crate::protocol::schedule::Secret;
use crate::protocol::wire::{ControlBody, Status};

/// How long a record that nobody is waiting for may wait to share a packet with the next.
pub const UNHURRIED: Duration = Duration::from_millis(20);

pub struct Outbox {
    pub(super) sealer: Sealer,
    pub(super) buffer: Buffer,
    /// Records that were sealed outside the buffer, as they can be at any time. They go after the buffer's.
    tail: Vec<u8>,
    /// While the tail is only waiting for company, its timer and the data heard meanwhile.
    unhurried: Option<(Pin<Box<Sleep>>, usize)>,
    /// The stream's end has been sealed.
    pub(super) ended: bool,
    pub(super) has_streams: bool,
    /// The transport has bytes of ours, or we do, that have not been flushed.
    dirty: bool,
    /// Once set, nothing more is sent. Reading goes on, to deliver what has already arrived.
    failure: Option<ChannelError>,
    waiters: Arc<Waiters>,
}

/// Who is asking for the outbox to be sent.
#[derive(Clone, Copy)]
pub enum Caller {
    Reader,
    Writer,
}

impl Outbox {
    pub fn new(sealer: Sealer) -> Self {
        Self {
            sealer,
            buffer: Buffer::default(),
            tail: Vec::new(),
            unhurried: None,
            ended: false,
            has_streams: false,
            dirty: false,
            failure: None,
            waiters: Arc::default(),
        }
    }

    pub fn tail_len(&self) -> usize {
        self.tail.len()
    }

    pub fn is_sent(&self) -> bool {
        !self.dirty
    }

    pub fn push(&mut self, kind: u8, payload: &[u8]) -> Result<(), ChannelError> {
        self.push_alone(kind, payload)?;
        self.update_if_due()
    }

    /// Seals up to a buffer's worth of data. It goes in the tail if much is waiting there.
    pub fn push_data(&mut self, mut data: &[u8]) -> Result<(), ChannelError> {
        if self.tail.len() > SMALL || data.len() <= SMALL {
            return data.chunks(MAX_DATA).try_for_each(|piece| self.push(record::DATA, piece));
        }
        self.poll_push_from(&mut Context::from_waker(Waker::noop()), Pin::new(&mut data)).map(drop)
    }

    /// Like `push`, for a record that can go with the next.
    pub fn push_unhurried(&mut self, kind: u8, payload: &[u8]) -> Result<(), ChannelError> {
        let can_wait = !self.dirty;
        self.push(kind, payload)?;
        if can_wait && self.tail.len() <= SMALL {
            (self.dirty, self.unhurried) = (false, Some((Box::pin(sleep(UNHURRIED)), 0)));
        }
        Ok(())
    }

    /// A peer who sends much may be about to wait for what we are holding back.
    pub fn note_heard(&mut self, len: usize) {
        if let Some((_, heard)) = &mut self.unhurried {
            *heard += len;
            if *heard > SMALL {
                self.hurry();
            }
        }
    }

    /// Seals `RENEWED`, and all that follows under a secret mixed with `fresh`.
    pub fn renew(&mut self, fresh: &Secret) -> Result<(), ChannelError> {
        self.push_alone(record::RENEWED, &[])?;
        self.sealer.renew(fresh)
    }

    /// Reads from `source` straight into the empty buffer, and seals that as data records. The inner
    /// result is the source's own, and zero means that it has ended.
    pub fn poll_push_from(
        &mut self,
        cx: &mut Context<'_>,
        source: Pin<&mut impl AsyncRead>,
    ) -> Result<Poll<io::Result<usize>>, ChannelError> {
        let mut room = ReadBuf::new(self.payload_room()?);
        let outcome = source.poll_read(cx, &mut room).map_ok(|()| room.filled().len());
        match outcome {
            Poll::Ready(Ok(len @ 1..)) => {
                let first = std::mem::take(&mut self.tail);
                self.buffer.room().split_at_mut(first.len()).0.copy_from_slice(&first);
                self.buffer.commit(first.len());
                self.seal_data(len)?;
            }
            _ => self.buffer.commit(0),
        }
        Ok(outcome)
    }

    /// Sends all that is queued.
    pub fn poll_send(
        &mut self,
        cx: &mut Context<'_>,
        transport: Pin<&mut dyn Io>,
        caller: Caller,
    ) -> Poll<Result<(), ChannelError>> {
        // The halves of a split channel both get here, and a transport keeps only one waker. A reader
        // signs up even with nothing to send, in case a later write leaves bytes behind.
        if self.unhurried.as_mut().is_some_and(|(timer, _)| timer.as_mut().poll(cx).is_ready()) {
            self.hurry();
        }
        let must_send = self.dirty && self.failure.is_none();
        if must_send || matches!(caller, Caller::Reader) {
            self.waiters.register(caller, cx.waker());
        }
        if must_send {
            let waker = Waker::from(Arc::clone(&self.waiters));
            let outcome = ready!(self.poll_write_all(&mut Context::from_waker(&waker), transport));
            self.failure = outcome.err().map(|error| ChannelError::Transport(error.kind()));
            self.waiters.finished_by(caller);
        }
        Poll::Ready(self.failure.clone().map_or(Ok(()), Err))
    }

    /// Queues the last record, which may come even after the end.
    pub fn push_failure(&mut self, status: Status) {
        let payload = record::encode_control(ControlBody::Status(status));
        self.tail.extend(self.sealer.seal(record::CONTROL, &payload).unwrap_or_default());
        self.hurry();
    }

    /// All that is still to be sent, followed by `status`.
    pub fn into_last_bytes(mut self, status: Option<Status>) -> Vec<u8> {
        status.into_iter().for_each(|status| self.push_failure(status));
        [self.buffer.filled(), &self.tail].concat()
    }

    fn poll_write_all(
        &mut self,
        cx: &mut Context<'_>,
        mut transport: Pin<&mut dyn Io>,
    ) -> Poll<io::Result<()>> {
        while !self.buffer.is_empty() || !self.tail.is_empty() {
            let bytes = if self.buffer.is_empty() { &self.tail } else { self.buffer.filled() };
            match ready!(transport.as_mut().poll_write(cx, bytes))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                len if self.buffer.is_empty() => self.tail = self.tail.split_off(len),
                len => self.buffer.consume(len),
            }
        }
        ready!(transport.poll_flush(cx))?;
        self.dirty = false;
        Poll::Ready(Ok(()))
    }

    fn push_alone(&mut self, kind: u8, payload: &[u8]) -> Result<(), ChannelError> {
        if self.ended
            && (!self.has_streams || matches!(kind, record::DATA | record::END | record::CONTROL))
        {
            return Err(ChannelError::Closed);
        }
        let start = self.tail.len();
        self.tail.reserve(OVERHEAD + payload.len());
        self.tail.resize(start + PAYLOAD_START, 0);
        self.tail.extend(payload);
        self.tail.resize(start + OVERHEAD + payload.len(), 0);
        self.hurry();
        self.ended |= kind == record::END;
        self.sealer.seal_in_place(kind, self.tail.split_at_mut(start).1)
    }

    fn hurry(&mut self) {
        (self.dirty, self.unhurried) = (true, None);
    }

    /// It leaves room in front for the tail, which was sealed first.
    fn payload_room(&mut self) -> Result<&mut [u8], ChannelError> {
        if self.ended {
            return Err(ChannelError::Closed);
        }
        let start = self.tail.len() + PAYLOAD_START;
        let room = self.buffer.room().get_mut(start..start + RECORDS_PER_WRITE * MAX_DATA);
        room.filter(|_| self.tail.len() <= SMALL).ok_or(ChannelError::Internal)
    }

    fn seal(&mut self, payload_len: usize) -> Result<(), ChannelError> {
        let record =
            self.buffer.room().get_mut(..OVERHEAD + payload_len).ok_or(ChannelError::Internal)?;
        self.sealer.seal_in_place(record::DATA, record)?;
        self.buffer.commit(OVERHEAD + payload_len);
        self.hurry();
        Ok(())
    }

    /// Moves `len` bytes apart into full records, last first, and seals them.
    fn seal_data(&mut self, len: usize) -> Result<(), ChannelError> {
        let pieces = (0..len).step_by(MAX_DATA).map(|start| start..len.min(start + MAX_DATA));
        let payloads = self.buffer.room().get_mut(PAYLOAD_START..).ok_or(ChannelError::Internal)?;
        for (index, piece) in pieces.clone().enumerate().skip(1).rev() {
            payloads.copy_within(piece, index * (MAX_DATA + OVERHEAD));
        }
        pieces.into_iter().try_for_each(|piece| self.seal(piece.len()))?;
        self.update_if_due()
    }

    fn update_if_due(&mut self) -> Result<(), ChannelError> {
        if self.sealer.wants_update() && (self.has_streams || !self.ended) {
            self.push_alone(record::UPDATE, &[])
        } else {
            Ok(())
        }
    }
}

/// The tasks to wake when the transport can take more.
#[derive(Default)]
struct Waiters {
    reader: Mutex<Option<Waker>>,
    writer: Mutex<Option<Waker>>,
}

impl Waiters {
    fn register(&self, caller: Caller, waker: &Waker) {
        let slot = if matches!(caller, Caller::Reader) { &self.reader } else { &self.writer };
        lock(slot).get_or_insert_with(|| waker.clone()).clone_from(waker);
    }

    /// A writer may be waiting for what the reader has just done. The reader waits for nothing here.
    fn finished_by(&self, caller: Caller) {
        if let (Caller::Reader, Some(writer)) = (caller, lock(&self.writer).take()) {
            writer.wake();
        }
    }
}

impl Wake for Waiters {
    fn wake(self: Arc<Self>) {
        for slot in [&self.reader, &self.writer] {
            let waker = lock(slot).take();
            waker.into_iter().for_each(Waker::wake);
        }
    }
}
