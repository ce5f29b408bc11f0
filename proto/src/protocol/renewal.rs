//! Renewal: an ordinary handshake inside a channel, whose secrets are then mixed into the channel's.

use tercet_core::ParamSet;

use super::handshake::{AliceSuite, Handshake, Next, Step};
use super::record::{ChannelError, MAX_DATA};
use super::wire::FrameBody;
use super::{error::HandshakeError, frame, identity::Fingerprint, memory, schedule::Secret};

/// The identities that an end saw proved: the peer's, and Alice's.
pub type Parties = [Option<Fingerprint>; 2];

pub struct Renewal {
    parties: Parties,
    is_alice: bool,
    /// The pieces of a flight so far.
    heard: Vec<u8>,
    state: State,
}

enum State {
    Idle,
    Shaking(Handshake<'static>),
    /// We have renewed our direction, and hold the secret for the peer's.
    Finishing(Secret),
}

/// What an end must do next, in this order.
#[derive(Default)]
pub struct Reaction {
    pub flight: Vec<u8>,
    /// Send `RENEWED`, and renew the sealer with this.
    pub sending: Option<Secret>,
    /// The renewal is over, and the channel goes on under its old secrets.
    pub failure: Option<HandshakeError>,
}

/// The payloads that carry a flight. The last is the only one that is not full.
pub fn pieces(flight: &[u8]) -> impl Iterator<Item = &[u8]> {
    let whole = flight.chunks_exact(MAX_DATA);
    let last = (!flight.is_empty()).then_some(whole.remainder());
    whole.chain(last)
}

/// Alice's step for flight 1.
pub fn answer(
    suite: &AliceSuite,
    set: ParamSet,
    flight: &[u8],
) -> Result<Step<'static>, HandshakeError> {
    let Step { flight, next } = memory::deliver(Handshake::alice(suite, set).next, flight)?;
    let Next::Waiting(handshake) = next else { return Err(HandshakeError::OutOfOrder) };
    Ok(Step {
        flight,
        next: Next::Waiting(handshake.into_owned().ok_or(HandshakeError::OutOfOrder)?),
    })
}

impl Renewal {
    pub fn new(parties: Parties, is_alice: bool) -> Self {
        Self { parties, is_alice, heard: Vec::new(), state: State::Idle }
    }

    pub fn is_under_way(&self) -> bool {
        !matches!(self.state, State::Idle)
    }

    /// Takes Bob's first step.
    pub fn begin(&mut self, step: Result<Step<'static>, HandshakeError>) -> Reaction {
        self.follow(step, false)
    }

    /// Takes a piece of a flight. `answer` gives Alice's step for flight 1.
    pub fn receive(
        &mut self,
        piece: &[u8],
        answer: impl FnOnce(&[u8]) -> Result<Step<'static>, HandshakeError>,
    ) -> Result<Reaction, ChannelError> {
        let limit = if self.is_alice { frame::MAX_TOWARDS_ALICE } else { frame::MAX_TOWARDS_BOB };
        if self.heard.len() + piece.len() > 2 * limit {
            return Err(ChannelError::Illegal("a flight that is too long"));
        }
        self.heard.extend(piece);
        if piece.len() == MAX_DATA && matches!(self.state, State::Shaking(_)) {
            return Ok(Reaction::default());
        }
        let flight = std::mem::take(&mut self.heard);
        Ok(match (std::mem::replace(&mut self.state, State::Idle), frame::decode(&flight)) {
            (State::Shaking(_), Ok(FrameBody::Refusal(refusal))) => {
                self.follow(Err(HandshakeError::Refused(refusal.reason())), false)
            }
            // Nothing answers flight 3, since Bob has gone on without waiting.
            (State::Shaking(handshake), _) => {
                self.follow(memory::deliver(Next::Waiting(handshake), &flight), !self.is_alice)
            }
            (State::Idle, _) if self.is_alice => self.follow(answer(&flight), true),
            _ => return Err(ChannelError::OUT_OF_PLACE),
        })
    }

    /// Takes the peer's `RENEWED`, and gives the secret for the opener.
    pub fn finish(&mut self) -> Result<Secret, ChannelError> {
        match std::mem::replace(&mut self.state, State::Idle) {
            State::Finishing(receiving) => Ok(receiving),
            _ => Err(ChannelError::OUT_OF_PLACE),
        }
    }

    fn follow(
        &mut self,
        step: Result<Step<'static>, HandshakeError>,
        is_awaited: bool,
    ) -> Reaction {
        let error = match step {
            Ok(Step { flight, next: Next::Waiting(handshake) }) => {
                self.state = State::Shaking(handshake);
                return Reaction { flight, ..Reaction::default() };
            }
            Ok(Step { flight, next: Next::Finished(session) })
                if [session.peer, session.server] == self.parties =>
            {
                self.state = State::Finishing(session.receiving);
                return Reaction { flight, sending: Some(session.sending), failure: None };
            }
            Ok(_) => HandshakeError::OtherParties,
            Err(error) => error,
        };
        let flight = if is_awaited { frame::encode(error.refusal()) } else { Vec::new() };
        Reaction { flight, sending: None, failure: Some(error) }
    }
}
