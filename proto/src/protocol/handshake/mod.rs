//! The handshake. Read `alice` and `bob` from top to bottom, beside `docs/protocol.md`.
//!
//! Each has one type for each frame that it waits for, consumed when that frame arrives. A and B
//! are their identities, a and b their ephemeral keys, and x the paper's secret.

mod alice;
mod bob;
mod step;
mod suite;

use tercet_core::ParamSet;

pub use self::step::Session;
pub use self::suite::{AliceSuite, BobSuite, Terms};
use super::error::{HandshakeError, Stage};

pub type Step<'a> = step::Step<Handshake<'a>>;
pub type Next<'a> = step::Next<Handshake<'a>>;

/// One end of a handshake, waiting for a frame.
pub enum Handshake<'a> {
    Alice(Box<alice::Awaiting<'a>>),
    Bob(Box<bob::Awaiting<'a>>),
}

impl<'a> Handshake<'a> {
    pub fn alice(suite: &'a AliceSuite, set: ParamSet) -> Step<'a> {
        alice::start(suite, set).map(|state| Self::Alice(state.into()))
    }

    pub fn bob(suite: &'a BobSuite) -> Result<Step<'a>, HandshakeError> {
        Self::publisher(suite, 0)
    }

    /// Bob, with the number by which Alice tells one publisher's channels from another's.
    pub fn publisher(suite: &'a BobSuite, number: u64) -> Result<Step<'a>, HandshakeError> {
        Ok(bob::start(suite, number)?.map(|state| Self::Bob(state.into())))
    }

    /// Takes one whole frame, with its length.
    pub fn receive(self, frame: &[u8]) -> Result<Step<'a>, HandshakeError> {
        Ok(match self {
            Self::Alice(state) => state.receive(frame)?.map(|state| Self::Alice(state.into())),
            Self::Bob(state) => state.receive(frame)?.map(|state| Self::Bob(state.into())),
        })
    }

    pub fn stage(&self) -> Stage {
        match self {
            Self::Alice(state) => state.stage(),
            Self::Bob(state) => state.stage(),
        }
    }
}
