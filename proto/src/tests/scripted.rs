//! A `Connection` whose peer is the test itself, one record at a time.

use std::task::Poll;
use std::time::Duration;

use super::agreement;
use crate::protocol::connection::{Connection, Role};
use crate::protocol::record::{self, ChannelError, Opener, Record, Sealer};
use crate::protocol::wire::{Connect, ControlBody, RESETS, Resume, STREAMS, Status};

pub const WAIT: Duration = Duration::from_secs(60);

pub struct Scripted {
    pub connection: Connection,
    sealer: Sealer,
    opener: Opener,
    now: Duration,
}

pub fn ack(count: u64) -> (u8, Vec<u8>) {
    (record::ACK, count.to_be_bytes().into())
}

pub fn control(body: ControlBody) -> (u8, Vec<u8>) {
    (record::CONTROL, record::encode_control(body))
}

impl Scripted {
    pub fn new(role: Role, features: u32) -> Self {
        let peer = agreement(role.peer(), features);
        let mut opener = Opener::new(peer.receiving).unwrap();
        (opener.has_streams, opener.has_resets) = (features & STREAMS != 0, features & RESETS != 0);
        let connection = Connection::new(agreement(role, features), &[]).unwrap();
        Self { connection, sealer: Sealer::new(peer.sending).unwrap(), opener, now: Duration::ZERO }
    }

    /// A client whose stream has been granted `WAIT`, after `early` and perhaps its end went with the request.
    pub fn resumable(window: usize, early: &[u8], is_closed: bool) -> Self {
        let mut client = Self::new(Role::Client, STREAMS | RESETS);
        client.connection.window = window;
        let resume_ms = WAIT.as_millis() as u64;
        client.connection.send(ControlBody::Connect(Connect { resume_ms, ..Connect::default() }));
        client.connection.write(early).unwrap();
        if is_closed {
            client.connection.close();
        }
        client.said();
        client.hear_ok(Status::granting(WAIT));
        client.connection.keep_early_data(early);
        client
    }

    /// Offers the stream a new channel, and says whether it has moved there.
    pub fn resume(&mut self, attempt: u64) -> bool {
        let mut fresh = Self::new(Role::Client, STREAMS | RESETS);
        fresh.connection.send(ControlBody::Resume(Resume { stream: None, attempt }));
        fresh.at(self.now).said();
        fresh.hear_ok(Status::ok());
        let has_moved = self.connection.move_stream_to(&mut fresh.connection);
        if has_moved {
            *self = fresh;
        }
        has_moved
    }

    pub fn hear_ok(&mut self, ok: Status) {
        self.hear(control(ControlBody::Status(ok))).unwrap();
        assert!(matches!(self.connection.receive(), Poll::Ready(Ok(_))));
    }

    /// Moves the clock on, and runs the timers.
    pub fn at(&mut self, now: Duration) -> &mut Self {
        self.now = now;
        self.connection.set_time(now);
        self.connection.on_timeout();
        self
    }

    /// Gives it a record, and says whether it has failed.
    pub fn hear(&mut self, (kind, payload): (u8, Vec<u8>)) -> Result<(), ChannelError> {
        let sealed = self.sealer.seal(kind, &payload).unwrap();
        let fill = |room: &mut [u8]| {
            room[..sealed.len()].copy_from_slice(&sealed);
            Poll::Ready(Ok(sealed.len()))
        };
        let _ = self.connection.receive_with(fill, || self.now);
        self.process()
    }

    /// Cuts its transport. That is the first that it hears of this time.
    pub fn cut(&mut self, at: Duration) {
        let _ = self.connection.receive_with(|_| Poll::Ready(Err(ChannelError::Cut)), || at);
        let _ = self.process();
    }

    pub fn process(&mut self) -> Result<(), ChannelError> {
        while self.connection.process() > 0 {}
        self.connection.error().map_or(Ok(()), Err)
    }

    /// All that it has to send now. A failure status comes as a control record.
    pub fn said(&mut self) -> Vec<Record> {
        let (mut bytes, mut records) = (Vec::<u8>::new(), Vec::new());
        while let due @ [_, ..] = self.connection.transmit() {
            let len = due.len();
            bytes.extend(due);
            self.connection.on_sent(len);
        }
        loop {
            match self.opener.open(&mut bytes) {
                Ok(None) => return records,
                Ok(Some((record, len))) => {
                    records.push(record);
                    bytes.drain(..len);
                }
                Err(ChannelError::Peer(status)) => {
                    records.push(Record::Control(ControlBody::Status(status)));
                    return records;
                }
                Err(error) => panic!("{error}"),
            }
        }
    }

    /// Writes as an application would, and gives how much was taken.
    pub fn write(&mut self, bytes: &[u8]) -> usize {
        let mut len = 0;
        let fill = |room: &mut [u8]| {
            len = bytes.len().min(room.len());
            room[..len].copy_from_slice(&bytes[..len]);
            len
        };
        self.connection.write_with(fill).unwrap();
        len
    }
}
