//! Fetching the daemon's public identity by its fingerprint, in place of a handshake.

use super::identity::{Fingerprint, PublicIdentity};
use super::{error::HandshakeError, frame, handshake::AliceSuite, wire::FrameBody};

pub fn request(wanted: Fingerprint) -> Vec<u8> {
    frame::encode(FrameBody::Fetch(wanted.0.into()))
}

/// The daemon's answer to a connection's first frame, if that is a fetch.
pub fn answer(suite: &AliceSuite, first: &[u8]) -> Option<Result<Vec<u8>, HandshakeError>> {
    let Ok(FrameBody::Fetch(wanted)) = frame::decode(first) else { return None };
    let held = suite.identities().find(|held| held.fingerprint().0 == *wanted);
    let answer = held.map(|held| frame::encode(FrameBody::PublicKey(held.bytes.to_vec())));
    Some(answer.ok_or(match suite {
        AliceSuite::Hybrid { .. } => HandshakeError::UnknownServerKey,
        AliceSuite::InsecurePaperOnly => HandshakeError::Suite,
    }))
}

/// Checks the answer against the fingerprint, since nothing else vouches for it.
pub fn check(wanted: Fingerprint, answer: &[u8]) -> Result<PublicIdentity, HandshakeError> {
    match frame::decode(answer)? {
        FrameBody::PublicKey(bytes) => PublicIdentity::from_bytes(&bytes, None)
            .ok()
            .filter(|key| key.fingerprint() == wanted)
            .ok_or(HandshakeError::FalseKey),
        FrameBody::Refusal(refusal) => Err(HandshakeError::Refused(refusal.reason())),
        _ => Err(HandshakeError::OutOfOrder),
    }
}
