//! The sending half of a channel: records sealed in place, waiting for the transport.

use std::time::Duration;

use super::buffer::{Buffer, MAX_WRITE, SMALL};
use crate::protocol::record::{self, ChannelError, MAX_DATA, OVERHEAD, PAYLOAD_START, Sealer};
use crate::protocol::schedule::Secret;
use crate::protocol::wire::{ControlBody, Status};

pub struct Outbox {
    pub sealer: Sealer,
    pub buffer: Buffer,
    /// Records that were sealed outside the buffer, as they can be at any time. They go after the buffer's.
    tail: Vec<u8>,
    /// Until when the tail may wait to share a packet with the next record, and the data read meanwhile.
    held: Option<(Duration, usize)>,
    /// The stream's end has been sealed, and has not gone yet.
    pub holds_end: bool,
    pub keepalive_bytes: usize,
    /// Why the transport takes no more.
    pub error: Option<ChannelError>,
}

impl Outbox {
    pub fn new(sealer: Sealer) -> Self {
        Self {
            sealer,
            buffer: Buffer::default(),
            tail: Vec::new(),
            held: None,
            holds_end: false,
            keepalive_bytes: 0,
            error: None,
        }
    }

    pub fn tail_len(&self) -> usize {
        self.tail.len()
    }

    /// Whether there are bytes that should be sent now.
    pub fn is_due(&self) -> bool {
        !self.buffer.is_empty() || !self.tail.is_empty() && self.held.is_none()
    }

    /// The first of those bytes.
    pub fn due(&self) -> &[u8] {
        match self.buffer.filled() {
            _ if !self.is_due() || self.error.is_some() => &[],
            [] => &self.tail,
            bytes => bytes,
        }
    }

    pub fn consume(&mut self, len: usize) {
        if self.buffer.is_empty() {
            self.tail = self.tail.split_off(len.min(self.tail.len()));
        } else {
            self.buffer.consume(len);
        }
        self.holds_end &= self.is_due();
    }

    pub fn take_all(&mut self) -> Vec<u8> {
        [std::mem::take(&mut self.buffer).filled(), &std::mem::take(&mut self.tail)].concat()
    }

    /// Lets what has just been pushed wait until `time`, or for the next record.
    pub fn hold_until(&mut self, time: Duration) {
        self.held = (1..=SMALL).contains(&self.tail.len()).then_some((time, 0));
    }

    pub fn held_until(&self) -> Duration {
        self.held.map_or(Duration::MAX, |(until, _)| until)
    }

    /// A peer that sends much may be about to wait for what we are holding back.
    pub fn note_read(&mut self, len: usize) {
        let counted = self.held.map(|(until, read)| (until, read + len));
        self.held = counted.filter(|(_, read)| *read <= SMALL);
    }

    pub fn release(&mut self) {
        self.held = None;
    }

    pub fn push(&mut self, kind: u8, payload: &[u8]) -> Result<(), ChannelError> {
        self.update_if_due()?;
        self.push_to_tail(kind, payload)
    }

    /// Queues the last record, which may come even after the end.
    pub fn push_failure(&mut self, status: Status) {
        let payload = record::encode_control(ControlBody::Status(status));
        let _ = self.push_to_tail(record::CONTROL, &payload);
    }

    /// Seals `RENEWED`, and all that follows under a secret mixed with `fresh`.
    pub fn renew(&mut self, fresh: &Secret) -> Result<(), ChannelError> {
        self.push_to_tail(record::RENEWED, &[])?;
        self.sealer.renew(fresh)
    }

    /// Seals up to `MAX_WRITE` bytes of data.
    pub fn push_data(&mut self, data: &[u8]) -> Result<(), ChannelError> {
        if self.tail.len() > SMALL || data.len() <= SMALL || !self.buffer.is_empty() {
            return data.chunks(MAX_DATA).try_for_each(|piece| self.push(record::DATA, piece));
        }
        self.push_data_with(|room| {
            room.get_mut(..data.len())
                .map(|room| room.copy_from_slice(data))
                .map_or(0, |()| data.len())
        })
    }

    /// Has `fill` write straight into the empty buffer, and seals that as data records.
    pub fn push_data_with(
        &mut self,
        fill: impl FnOnce(&mut [u8]) -> usize,
    ) -> Result<(), ChannelError> {
        // There must be room in front for the tail, which was sealed first.
        let start = self.tail.len() + PAYLOAD_START;
        let room = self.buffer.room().get_mut(start..start + MAX_WRITE);
        let len = fill(room.filter(|_| self.tail.len() <= SMALL).ok_or(ChannelError::Internal)?);
        if len == 0 {
            self.buffer.commit(0);
            return Ok(());
        }
        let first = std::mem::take(&mut self.tail);
        self.buffer.room().split_at_mut(first.len()).0.copy_from_slice(&first);
        self.buffer.commit(first.len());
        self.release();
        self.seal_data(len)?;
        self.update_if_due()
    }

    /// Moves `len` bytes apart into full records, last first, and seals them.
    fn seal_data(&mut self, len: usize) -> Result<(), ChannelError> {
        let pieces = (0..len).step_by(MAX_DATA).map(|start| start..len.min(start + MAX_DATA));
        let payloads = self.buffer.room().get_mut(PAYLOAD_START..).ok_or(ChannelError::Internal)?;
        for (index, piece) in pieces.clone().enumerate().skip(1).rev() {
            payloads.copy_within(piece, index * (MAX_DATA + OVERHEAD));
        }
        for size in pieces.map(|piece| OVERHEAD + piece.len()) {
            let record = self.buffer.room().get_mut(..size).ok_or(ChannelError::Internal)?;
            self.sealer.seal_in_place(record::DATA, record)?;
            self.buffer.commit(size);
        }
        Ok(())
    }

    fn push_to_tail(&mut self, kind: u8, payload: &[u8]) -> Result<(), ChannelError> {
        let start = self.tail.len();
        self.tail.reserve(OVERHEAD + payload.len());
        self.tail.resize(start + PAYLOAD_START, 0);
        self.tail.extend(payload);
        self.tail.resize(start + OVERHEAD + payload.len(), 0);
        self.release();
        self.sealer.seal_in_place(kind, self.tail.split_at_mut(start).1)
    }

    fn update_if_due(&mut self) -> Result<(), ChannelError> {
        if self.sealer.wants_update() { self.push_to_tail(record::UPDATE, &[]) } else { Ok(()) }
    }
}
