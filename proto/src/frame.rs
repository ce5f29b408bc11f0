//! Handshake frames: a 4-byte big-endian length, then a `Frame` message.

use bytes::BytesMut;
use prost::Message;
use tokio_util::codec::{Decoder, LengthDelimitedCodec};

use crate::{
    handshake::HandshakeError,
    wire::{Frame, FrameBody},
};

pub const PREFIX_LEN: usize = 4;
pub const MAX_TOWARDS_ALICE: usize = 8 << 10;
pub const MAX_TOWARDS_BOB: usize = 256 << 10;

/// Cuts a byte stream into frames, each still with its length, since the transcript covers that.
pub struct Splitter(LengthDelimitedCodec);

impl Splitter {
    pub fn new(max_len: usize) -> Self {
        let mut builder = LengthDelimitedCodec::builder();
        Self(
            builder
                .max_frame_length(max_len)
                .num_skip(0)
                .length_adjustment(PREFIX_LEN as isize)
                .new_codec(),
        )
    }

    /// Takes the next frame if it is whole. An oversized one is refused on its length alone.
    pub fn next(&mut self, buffer: &mut BytesMut) -> Result<Option<BytesMut>, HandshakeError> {
        self.0.decode(buffer).or(Err(HandshakeError::Oversized))
    }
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
