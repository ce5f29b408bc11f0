//! Handshake frames: a 4-byte big-endian length, then a `Frame` message.

use bytes::BytesMut;
use prost::Message;

use super::error::{HandshakeError, Stage};
use super::wire::{Frame, FrameBody};

pub const PREFIX_LEN: usize = 4;
pub const MAX_TOWARDS_ALICE: usize = 8 << 10;
pub const MAX_TOWARDS_BOB: usize = 256 << 10;

/// Takes the frame for `stage` if it is whole, with its length, since the transcript covers that.
pub fn split(buffer: &mut BytesMut, stage: Stage) -> Result<Option<BytesMut>, HandshakeError> {
    Ok(whole_len(buffer, stage)?.map(|len| buffer.split_to(len)))
}

/// The size of the frame for `stage`, if it is whole. An oversized one is refused on its length
/// alone.
pub fn whole_len(buffer: &[u8], stage: Stage) -> Result<Option<usize>, HandshakeError> {
    let Some(prefix) = buffer.first_chunk() else { return Ok(None) };
    let len = u32::from_be_bytes(*prefix) as usize;
    if len > if stage.is_bobs() { MAX_TOWARDS_BOB } else { MAX_TOWARDS_ALICE } {
        return Err(HandshakeError::Oversized);
    }
    Ok((buffer.len() >= PREFIX_LEN + len).then_some(PREFIX_LEN + len))
}

pub fn encode(body: FrameBody) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(PREFIX_LEN + body.encoded_len());
    bytes.extend((body.encoded_len() as u32).to_be_bytes());
    body.encode(&mut bytes);
    bytes
}

pub fn decode(frame: &[u8]) -> Result<FrameBody, HandshakeError> {
    let message = frame.get(PREFIX_LEN..).and_then(|bytes| Frame::decode(bytes).ok());
    message.and_then(|frame| frame.body).ok_or(HandshakeError::Malformed)
}

/// A field that must be exactly `N` bytes long.
pub fn field<const N: usize>(name: &'static str, bytes: &[u8]) -> Result<[u8; N], HandshakeError> {
    bytes.try_into().or(Err(HandshakeError::BadField(name)))
}
