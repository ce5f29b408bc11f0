//! Both ends of a handshake joined in memory, for `tercet audit`, tests and benchmarks, and whole
//! flights for renewals.

use bytes::BytesMut;
use tercet_core::ParamSet;

use super::handshake::{AliceSuite, BobSuite, Handshake, Next, Session, Step};
use super::{error::HandshakeError, frame};

/// Runs a handshake, and gives Alice's session and Bob's. `wire` sees, and may change, flights 1
/// to 3 on their way. An end that is left waiting reports a closed connection.
pub fn handshake(
    alice: &AliceSuite,
    set: ParamSet,
    bob: &BobSuite,
    mut wire: impl FnMut(usize, &mut Vec<u8>),
) -> Result<(Session, Session), HandshakeError> {
    let mut carry = |number, mut flight: Vec<u8>, to| {
        wire(number, &mut flight);
        deliver(to, &flight)
    };
    let bob = Handshake::bob(bob)?;
    let alice = carry(1, bob.flight, Handshake::alice(alice, set).next)?;
    let bob = carry(2, alice.flight, bob.next)?;
    let alice = carry(3, bob.flight, alice.next)?;
    match (alice.next, bob.next) {
        (Next::Finished(alice), Next::Finished(bob)) => Ok((alice, bob)),
        _ => Err(HandshakeError::OutOfOrder),
    }
}

/// Feeds an end frames from `flight` until it answers or finishes.
pub fn deliver<'a>(mut end: Next<'a>, flight: &[u8]) -> Result<Step<'a>, HandshakeError> {
    let mut bytes = BytesMut::from(flight);
    while let Next::Waiting(handshake) = end {
        let stage = handshake.stage();
        let frame = frame::split(&mut bytes, stage)?;
        let step = handshake.receive(&frame.ok_or(HandshakeError::Closed(stage))?)?;
        if !step.flight.is_empty() || matches!(step.next, Next::Finished(_)) {
            return if bytes.is_empty() { Ok(step) } else { Err(HandshakeError::OutOfOrder) };
        }
        end = step.next;
    }
    Err(HandshakeError::OutOfOrder)
}
