//! The record layer: a 4-byte length, then AES-256-GCM(type ‖ payload) and its tag.

use std::time::Duration;

use prost::Message;
use zeroize::Zeroizing;

use super::crypto::cipher::{Nonce, RecordCipher, TAG_LEN};
use super::wire::{Code, Control, ControlBody, Status};
use super::{frame::PREFIX_LEN, schedule::Secret};

pub const MAX_DATA: usize = 1 << 16;
pub const MAX_CONTROL: usize = 4 << 10;
/// Where the payload starts in a record: after the length and the type.
pub const PAYLOAD_START: usize = PREFIX_LEN + 1;
/// The bytes of a record that are not payload.
pub const OVERHEAD: usize = PAYLOAD_START + TAG_LEN;
pub const MAX_RECORD: usize = OVERHEAD + MAX_DATA;

pub const DATA: u8 = 0;
pub const END: u8 = 1;
pub const UPDATE: u8 = 2;
pub const CONTROL: u8 = 3;
pub const KEEPALIVE: u8 = 4;
// Only where streams were agreed.
pub const DONE: u8 = 5;
pub const FLIGHT: u8 = 6;
pub const RENEWED: u8 = 7;
pub const ACK: u8 = 8;
// Only where resets were agreed too.
pub const RESET: u8 = 9;

const UPDATE_AFTER_BYTES: u64 = 1 << 30;
const UPDATE_AFTER_RECORDS: u64 = 1 << 20;
const REFUSED_COUNTER: u64 = 1 << 22;

pub struct Sealer {
    pub(crate) keys: Keys,
    pub(crate) bytes_sealed: u64,
}

pub struct Opener {
    pub(crate) keys: Keys,
    pub has_streams: bool,
    pub has_resets: bool,
    ended: bool,
}

/// An opened record. A failure status is not one of these, but an error.
#[derive(Debug, PartialEq)]
pub enum Record {
    /// So many bytes, left in place at [`PAYLOAD_START`].
    Data(usize),
    End,
    Update,
    Control(ControlBody),
    Keepalive,
    Done,
    /// A piece of a renewal's flight.
    Flight(Vec<u8>),
    /// The opener must be renewed before the next record.
    Renewed,
    Ack(u64),
    /// The peer has aborted or refused the stream, and keeps the channel.
    Reset(Status),
}

/// Why a channel has failed.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum ChannelError {
    #[error("the peer gave up ({0})")]
    Peer(Status),
    #[error("a record was changed in transit (bad tag)")]
    BadTag,
    #[error("the peer broke the protocol with {0}")]
    Illegal(&'static str),
    #[error("the peer broke the protocol with {0}")]
    OutOfPlace(&'static str),
    #[error("the connection was cut before the channel was complete")]
    Cut,
    #[error("the connection failed: {0}")]
    Transport(std::io::ErrorKind),
    #[error("the connection timed out: the peer has been silent for {} s", .0.as_secs())]
    Silent(Duration),
    #[error("{}", .0.detail)]
    Aborted(Status),
    #[error("the channel was cut at this end: {0}")]
    Recalled(String),
    #[error("the tunnel could not be resumed: {0}")]
    Unresumed(String),
    #[error("the channel is closed for sending")]
    Closed,
    #[error("the cryptographic library failed")]
    Internal,
}

impl Sealer {
    pub fn new(secret: Secret) -> Result<Self, ChannelError> {
        Ok(Self { keys: Keys::new(secret)?, bytes_sealed: 0 })
    }

    /// Whether the next record should be an update.
    pub fn wants_update(&self) -> bool {
        self.bytes_sealed >= UPDATE_AFTER_BYTES || self.keys.counter >= UPDATE_AFTER_RECORDS
    }

    /// Turns `record`, whose payload is already in place, into a sealed record of that length.
    pub fn seal_in_place(&mut self, kind: u8, record: &mut [u8]) -> Result<(), ChannelError> {
        self.bytes_sealed += record.len() as u64;
        let (prefix, rest) = record.split_first_chunk_mut().ok_or(ChannelError::Internal)?;
        *prefix = (rest.len() as u32).to_be_bytes();
        let (text, tag) = rest.split_last_chunk_mut().ok_or(ChannelError::Internal)?;
        *text.first_mut().ok_or(ChannelError::Internal)? = kind;
        let nonce = self.keys.next_nonce();
        *tag = self.keys.cipher.seal(nonce, prefix, text).ok_or(ChannelError::Internal)?;
        if matches!(kind, UPDATE | DONE | RESET) {
            self.keys.update()?;
            self.bytes_sealed = 0;
        }
        Ok(())
    }

    /// Follows a `RENEWED` record.
    pub fn renew(&mut self, fresh: &Secret) -> Result<(), ChannelError> {
        self.bytes_sealed = 0;
        self.keys.renew(fresh)
    }

    pub fn seal(&mut self, kind: u8, payload: &[u8]) -> Result<Vec<u8>, ChannelError> {
        let mut record = [&[0; PAYLOAD_START], payload, &[0; TAG_LEN]].concat();
        self.seal_in_place(kind, &mut record)?;
        Ok(record)
    }
}

impl Opener {
    pub fn new(secret: Secret) -> Result<Self, ChannelError> {
        Ok(Self { keys: Keys::new(secret)?, has_streams: false, has_resets: false, ended: false })
    }

    pub fn renew(&mut self, fresh: &Secret) -> Result<(), ChannelError> {
        self.keys.renew(fresh)
    }

    /// Opens the record at the start of `bytes` in place, and gives it with its length, or `None`
    /// if it is not all there yet. After an error, the opener must not be used again.
    pub fn open(&mut self, bytes: &mut [u8]) -> Result<Option<(Record, usize)>, ChannelError> {
        let Some((prefix, rest)) = bytes.split_first_chunk_mut() else { return Ok(None) };
        let len = u32::from_be_bytes(*prefix) as usize;
        if !(1 + TAG_LEN..=1 + MAX_DATA + TAG_LEN).contains(&len) {
            return Err(ChannelError::Illegal("a record of an impossible length"));
        }
        let Some((text, tag)) = rest.get_mut(..len).and_then(<[u8]>::split_last_chunk_mut) else {
            return Ok(None);
        };
        if self.keys.counter >= REFUSED_COUNTER {
            return Err(ChannelError::Illegal("too many records under one key"));
        }
        let nonce = self.keys.next_nonce();
        self.keys.cipher.open(nonce, prefix, text, tag).ok_or(ChannelError::BadTag)?;

        let record = parse(text, self.has_streams, self.has_resets)?;
        let is_of_stream = matches!(record, Record::Data(_) | Record::End | Record::Control(_));
        if self.ended && (is_of_stream || !self.has_streams) {
            return Err(ChannelError::OutOfPlace("a record after its end"));
        }
        match record {
            Record::End => self.ended = true,
            Record::Done if std::mem::take(&mut self.ended) => self.keys.update()?,
            Record::Done => return Err(ChannelError::OUT_OF_PLACE),
            Record::Update => self.keys.update()?,
            Record::Reset(_) => {
                self.ended = false;
                self.keys.update()?
            }
            _ => {}
        }
        Ok(Some((record, PREFIX_LEN + len)))
    }
}

impl ChannelError {
    pub const OUT_OF_PLACE: Self = Self::OutOfPlace("a record out of place");

    /// The status with which to report this, unless the peer knows already or cannot be told.
    pub fn status(&self) -> Option<Status> {
        match self {
            Self::Peer(_) | Self::Transport(_) | Self::Silent(_) | Self::Unresumed(_) => None,
            Self::Aborted(status) => Some(status.clone()),
            Self::OutOfPlace(what) => {
                Some(Status::new(Code::Invalid, format_args!("received {what}")))
            }
            Self::Illegal(what) => Some(Status::new(Code::Failed, format_args!("received {what}"))),
            _ => Some(Status::new(Code::Failed, self)),
        }
    }

    /// Whether the peer gave the channel up without acting on anything.
    pub fn is_expired(&self) -> bool {
        self.code() == Some(Code::Expired)
    }

    /// The code with which the peer refused or gave up, if it did.
    pub fn code(&self) -> Option<Code> {
        if let Self::Peer(status) = self { Some(status.code()) } else { None }
    }

    /// Whether the connection was lost, with no word from the peer and no fault of the peer's.
    pub fn is_of_path(&self) -> bool {
        matches!(self, Self::Cut | Self::Transport(_) | Self::Silent(_))
    }
}

pub fn encode_control(body: ControlBody) -> Vec<u8> {
    Control { body: Some(body) }.encode_to_vec()
}

fn parse(text: &[u8], has_streams: bool, has_resets: bool) -> Result<Record, ChannelError> {
    const UNKNOWN: ChannelError = ChannelError::Illegal("an unknown record type");
    const WRONG_SIZE: ChannelError = ChannelError::Illegal("a payload of the wrong size");
    match text {
        [DATA, payload @ ..] if !payload.is_empty() => Ok(Record::Data(payload.len())),
        [END] => Ok(Record::End),
        [UPDATE] => Ok(Record::Update),
        [KEEPALIVE] => Ok(Record::Keepalive),
        [CONTROL, payload @ ..] if payload.len() <= MAX_CONTROL => {
            match Control::decode(payload).ok().and_then(|control| control.body) {
                Some(ControlBody::Status(status)) if status.code() != Code::Ok => {
                    Err(ChannelError::Peer(status))
                }
                Some(body) if has_streams || !matches!(body, ControlBody::Resume(_)) => {
                    Ok(Record::Control(body))
                }
                _ => Err(ChannelError::OutOfPlace("an unknown control message")),
            }
        }
        [DONE..=ACK, ..] if !has_streams => Err(UNKNOWN),
        [DONE] => Ok(Record::Done),
        [FLIGHT, piece @ ..] => Ok(Record::Flight(piece.into())),
        [RENEWED] => Ok(Record::Renewed),
        [ACK, count @ ..] => {
            count.try_into().map(u64::from_be_bytes).map(Record::Ack).or(Err(WRONG_SIZE))
        }
        [RESET, payload @ ..] if has_resets => {
            let status = Status::decode(payload).ok().filter(|_| payload.len() <= MAX_CONTROL);
            let status = status.filter(|status| status.code() != Code::Ok);
            status.map(Record::Reset).ok_or(ChannelError::Illegal("a reset with no failure in it"))
        }
        [DATA..=ACK, ..] => Err(WRONG_SIZE),
        _ => Err(UNKNOWN),
    }
}

/// One direction's traffic secret, and what follows from it.
pub(crate) struct Keys {
    secret: Secret,
    cipher: RecordCipher,
    iv: Zeroizing<Nonce>,
    pub counter: u64,
}

impl Keys {
    fn new(secret: Secret) -> Result<Self, ChannelError> {
        let cipher =
            RecordCipher::new(secret.derive("key", b"").bytes()).ok_or(ChannelError::Internal)?;
        let mut iv = Zeroizing::new([0; 12]);
        secret.expand("iv", b"", iv.as_mut_slice());
        Ok(Self { secret, cipher, iv, counter: 0 })
    }

    fn update(&mut self) -> Result<(), ChannelError> {
        *self = Self::new(self.secret.derive("update", b""))?;
        Ok(())
    }

    /// The old secret goes in too, which ties the fresh handshake to this channel.
    fn renew(&mut self, fresh: &Secret) -> Result<(), ChannelError> {
        let salt = self.secret.derive("renew", b"");
        *self = Self::new(Secret::extract(salt.bytes(), &[fresh.bytes()]))?;
        Ok(())
    }

    fn next_nonce(&mut self) -> Nonce {
        let mut nonce = *self.iv;
        for (byte, count) in nonce.iter_mut().rev().zip(self.counter.to_le_bytes()) {
            *byte ^= count;
        }
        self.counter += 1;
        nonce
    }
}
